from deftjax import use_cache
