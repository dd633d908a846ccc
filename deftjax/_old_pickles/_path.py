from deftjax import Path
