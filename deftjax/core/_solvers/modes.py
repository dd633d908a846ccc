"""The amplitudes of a spectral prior: a trend's polynomials, if any, then the Hartley modes."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .base import Field
from .dense import contract
from .hartley import Hartley, hartley

# Up to this many modes the block is all of H, and the evidence is exact.
_EXACT_UP_TO = 640
# Modes in the block otherwise, by dimension: about where a larger one stops paying for itself.
_BLOCK = {1: 256, 2: 256, 3: 512}


class Modes(eqx.Module):
    """The lowest of them form the *block*, between which H is written out.

    A trend adds every linear and quadratic term in the open (padded) axes, so that a Gaussian
    costs almost nothing, as it does under exact open edges.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    padded: tuple[int, ...] = eqx.field(static=True)
    trend: bool = eqx.field(static=True, default=False)

    @property
    def basis(self) -> Hartley:
        return hartley(self.shape, self.padded)

    @property
    def terms(self) -> list[tuple[int, ...]]:
        """The axes multiplied in each polynomial of the trend."""
        axes = [a for a, (n, p) in enumerate(zip(self.shape, self.padded)) if p > n and self.trend]
        return [c for d in (1, 2) for c in itertools.combinations_with_replacement(axes, d)]

    @property
    def low_modes(self) -> int:
        size = self.basis.size
        return size if size <= _EXACT_UP_TO else self.basis.whole_shells(_BLOCK[len(self.shape)])

    @property
    def block_size(self) -> int:
        return len(self.terms) + self.low_modes

    @property
    def whole(self) -> bool:
        """Whether the block holds all modes."""
        return self.low_modes == self.basis.size

    def _trend(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Where each term lies among the products of 1, x and x² of all axes, and those powers."""
        dim = len(self.shape)
        places = [sum(3 ** (dim - 1 - a) for a in term) for term in self.terms]
        powers = [np.vander(np.linspace(-1, 1, n), 3, increasing=True) for n in self.shape]
        return np.eye(3**dim)[places] * self.basis.size**-0.5, powers

    def _from_trend(self, sizes: Array) -> Float[Array, "*grid"]:
        chosen, powers = self._trend()
        products = contract(sizes, chosen).reshape((3,) * len(powers))
        return functools.reduce(contract, (p.T for p in powers), products)

    def polynomials(self, dtype: np.dtype) -> Float[Array, "terms *grid"]:
        return jax.vmap(self._from_trend)(jnp.eye(len(self.terms), dtype=dtype))

    def expand(self, amplitudes: Float[Array, " modes"]) -> Field:
        terms = len(self.terms)
        values = self.basis.synthesise(amplitudes[terms:])
        return Field(values + self._from_trend(amplitudes[:terms]) if terms else values, amplitudes)

    def project(
        self, values: Float[Array, "*grid"], count: int | None = None
    ) -> Float[Array, " modes"]:
        """The transpose of `expand`, for the trend and all modes or the `count` lowest."""
        if not self.terms:
            return self.basis.analyse(values, count)
        chosen, powers = self._trend()
        trend = contract(functools.reduce(contract, powers, values).ravel(), chosen.T)
        return jnp.concatenate([trend, self.basis.analyse(values, count)])

    def rows(self, cells: Int[Array, " n"], count: int, dtype: np.dtype) -> Float[Array, "n modes"]:
        """`expand` written out at some flat cells, for the trend and the `count` lowest modes."""
        waves = self.basis.rows(cells, count, dtype)
        if not self.terms:
            return waves
        return jnp.hstack([self.polynomials(dtype).reshape(len(self.terms), -1).T[cells], waves])

    def block(self, weights: Float[Array, "*grid"]) -> Float[Array, "block block"]:
        """diag(weights) between the amplitudes of the block."""
        block, terms = self.basis.block(weights, self.low_modes), len(self.terms)
        if not terms:
            return block
        border = weights * self.polynomials(weights.dtype)
        border = jax.vmap(lambda x: self.project(x, self.low_modes))(border)
        return jnp.block([[border], [border[:, terms:].T, block]])
