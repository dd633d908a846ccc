from deftjax import one_blas_thread
