from deftjax import Accumulator
