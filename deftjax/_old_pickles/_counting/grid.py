from deftjax import Grid
