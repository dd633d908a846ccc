from deftjax import geodesic_distance
