"""The posterior of a field's departures from its estimate, in the form that the sampler takes.

The white noise z has one entry for each mode, and a last one that stretches the length scales.
The modes that the prior decides grow with it, which leaves the two nearly independent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax import Scalar, product
from .._theory import Counts
from .field import Field, levelled, root_of
from .prior import Amplitudes

Values = Float[Array, "*grid"]
White = Float[Array, " modes+1"]

# The width of the prior on ln of the precisions, about their best values.
_WIDTH = 1.5
# The evidence chose the prior on the same data, and a field has finer detail than it shows. The
# draws' prior is softer by this factor.
_SOFTER = 2.0
# For each parameter of a frame, so many modes get this much more prior variance.
_FREED, _LOOSE = 2.0, 0.01


def _waves(field: Field) -> np.ndarray:
    """1 for each mode that is neither the constant nor the trend."""
    spectrum = field.basis.spectrum
    return (np.any(spectrum.orders > 0, axis=1) & ~spectrum.trend).astype(field.root.dtype)


class Departures(NamedTuple):
    likelihood: Counts
    field: Field  # with the draws' own root
    centre: Values  # φ of the estimate
    precision: Amplitudes
    decided: Amplitudes  # the prior's share in what is known of each wave
    spread: Scalar  # of ln of the precisions

    @property
    def log_weight(self) -> np.ndarray:
        """As a ladder, it has one rung."""
        return np.zeros(1, self.centre.dtype)

    @property
    def white_shape(self) -> tuple[int, ...]:
        return (self.precision.size + 1,)

    @property
    def batches_well(self) -> bool:
        return True

    def at(self, _: Any) -> "Departures":
        return self

    def _moved(self, z: White) -> tuple[Amplitudes, Scalar]:
        """The step of the amplitudes, and the fall in ln of the precisions."""
        fall = z[-1] * self.spread
        return product(z[:-1], self.field.root) * jnp.exp(self.decided * (fall / 2)), fall

    def draw(self, z: White) -> tuple[Values, Scalar]:
        """What is added to ln Q, and to ln ℓ."""
        step, fall = self._moved(z)
        power = jnp.maximum(2 * self.field.prior.alpha - self.centre.ndim, 1)
        return self.field.basis.expand(step), -fall / power

    def _excess(self, z: White) -> Scalar:
        (step, fall), best = self._moved(z), self.field.amplitudes
        data = self.likelihood.remainder(self.centre, -self.field.basis.expand(step))
        softened = jnp.expm1(-fall * _waves(self.field)) * (best + step) ** 2
        prior = jnp.sum(self.precision * (step * step + softened)) / 2
        # The level of the evidence in `fall` is taken off, as if its prior leaned to the estimate.
        known = jnp.sum(self.precision * _waves(self.field) * best * best) / 2
        return data + prior + fall * known + ((fall / _WIDTH) ** 2 - jnp.sum(z * z)) / 2

    def energy(self, z: White) -> tuple[Scalar, White]:
        """The action above z²/2, and its gradient."""
        return jax.value_and_grad(self._excess)(z)


def departures_of(likelihood: Counts, field: Field, values: Values, free: Scalar) -> Departures:
    """About the estimate whose ln Q over the base has these `values`.

    The smoothest modes stand in for the doubt about a frame with so many `free` parameters.
    """
    basis, centre = field.basis, levelled(likelihood, values)
    precision = jnp.exp(field.prior.log_precision(basis.spectrum)[0]) / _SOFTER
    numbers = basis.spectrum.numbers
    rank = np.argsort(np.argsort(np.sum(numbers**2, axis=1) + 1e6 * basis.spectrum.trend))
    loose = jnp.exp(-jnp.maximum(rank.astype(centre.dtype) - _FREED * free, 0))
    precision = 1 / (1 / precision + loose * _LOOSE)
    gram, _ = likelihood.information(basis, basis.paired(), likelihood.log_curvature(centre))
    root = root_of(gram, precision)
    decided = jnp.minimum(precision * jnp.sum(root * root, axis=0), 1) * _waves(field)
    spread = (jnp.sum((_waves(field) - decided) ** 2) / 2 + _WIDTH**-2) ** -0.5
    return Departures(likelihood, field._replace(root=root), centre, precision, decided, spread)
