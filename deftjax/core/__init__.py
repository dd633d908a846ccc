"""The field theory on a grid: pure functions and pytrees, in the paper's symbols.

Q = exp(−φ)/V is the density, R = counts/(N · cell volume) the raw one, and t = ln(N/ℓ^(2α−D)).
Lengths are in data units. Nothing here detects, warns, caches or reads data on the host.
"""

from ._prior import Prior
from ._solve import Solution, flow, solve

__all__ = ["Prior", "Solution", "flow", "solve"]
