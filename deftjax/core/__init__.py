"""The field theory on a grid: pure functions and pytrees, in the paper's symbols.

Q = exp(−φ)/V is the density, R = counts/(N · cell volume) the raw one, and t = ln(N/ℓ^(2α−D)).
Lengths are in data units. Nothing here detects, warns, caches or reads data on the host.
"""

from ._likelihood import Likelihood
from ._prior import Prior
from ._solve import Draws, Solution, draw, flow, solve

__all__ = ["Draws", "Likelihood", "Prior", "Solution", "draw", "flow", "solve"]
