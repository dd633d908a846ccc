"""H under a spectral prior whose stiffness varies in space.

With L = (βΔ)^½, which is diagonal in the modes, the prior's precision is Lᵀ diag(profile) L.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax import if_needed, pytree, static
from .base import Field
from .dense import cholesky
from .hartley import Hartley, hartley


@pytree
class Varying(Field):
    """`amplitudes` holds L², but for the trend and the constant, which the profile leaves alone."""

    profile: Float[Array, "*padded"]
    terms: int = static()

    @property
    def basis(self) -> Hartley:
        return hartley(self.values.shape, self.profile.shape)

    @property
    def stiffening(self) -> Float[Array, "*padded"]:
        return self.profile

    @property
    def root(self) -> Float[Array, " modes"]:
        """L, over the Hartley modes."""
        return jnp.pad(jnp.sqrt(self.amplitudes[self.terms + 1 :]), (1, 0))

    @property
    def uneven(self) -> Bool[Array, ""]:
        """An even profile is exactly 1, and then costs nothing."""
        return self.profile.ravel()[0] != 1

    def _joined(self, even: Array, weights: Array, modes: Array) -> Float[Array, " modes"]:
        def varied() -> Array:
            modulated = self.basis.analyse(weights * self.basis.synthesise_padded(modes))
            return jnp.concatenate([even[: self.terms + 1], (self.root * modulated)[1:]])

        return if_needed(self.uneven, varied, lambda: even)

    def pull(self, amplitudes: Float[Array, " modes"]) -> Float[Array, " modes"]:
        even = self.amplitudes * amplitudes
        return self._joined(even, self.profile, self.root * amplitudes[self.terms :])

    def shake(self, noise: Float[Array, " modes"]) -> Float[Array, " modes"]:
        return self._joined(Field.shake(self, noise), jnp.sqrt(self.profile), noise[self.terms :])

    def coupling(self, count: int) -> Float[Array, "count count"]:
        """The profile between the lowest amplitudes. Their precision is L · this · L."""
        inner = self.basis.block(self.profile, count - self.terms)[1:, 1:]
        lone = jnp.arange(count) <= self.terms
        return jnp.pad(inner, (self.terms + 1, 0)) + jnp.diag(lone.astype(inner.dtype))

    def block(self, count: int) -> Float[Array, "count count"]:
        low = self.amplitudes[:count]
        roots = jnp.where(low > 0, jnp.sqrt(jnp.where(low > 0, low, 1)), 0)
        return if_needed(
            self.uneven,
            lambda: self.coupling(count) * roots * roots[:, None],
            lambda: Field.block(self, count),
        )

    def coupling_log_det(self, count: int) -> Float[Array, ""]:
        def general() -> Array:
            lower = cholesky(self.coupling(count).T)
            return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))

        return if_needed(self.uneven, general, lambda: jnp.zeros((), self.profile.dtype))
