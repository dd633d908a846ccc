"""A member's posterior: its mean, and draws from it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax import Scalar, if_needed, product, select
from ..core._solvers import solve_lower
from ..core._theory import by_chains
from .borrowed import Borrowed
from .member import Cells, Laplace, Member
from .modes import Basis, Square, Vector

Many = Float[Array, "n cells"]

# With fewer rows than this, the estimate leans to the mean.
_FEW = 12


def _shortened(member: Member, found: Laplace, noise: Vector) -> tuple[Scalar, Cells]:
    """The share of Laplace's step for this noise at which the posterior falls as a Gaussian would.

    Where there are no rows, a whole step can raise a spike that they rule out. Also the log masses.
    """
    step = solve_lower(found.lower, noise, transposed=True)
    log_mass, change = member.log_mass(found.z), product(member.table, step)
    wanted = jnp.sum(noise * noise) / 2

    def cut(_: int, s: Scalar) -> Scalar:
        now, rate = jax.jvp(
            lambda s: -member.gain(found.z, log_mass, s * step, s * change), (s,), (1 + 0 * s,)
        )
        # Newton's step on the logarithms, where a parabola has the slope 2.
        now = jnp.maximum(now, wanted)
        return s * (wanted / now) ** (1 / jnp.maximum(s * rate / now, 1))

    s = lax.fori_loop(0, 3, cut, jnp.ones((), noise.dtype))
    return s, jax.nn.log_softmax(log_mass + s * change)


def _each(members: Member, found: Laplace, noise: Float[Array, "n modes"]) -> Array:
    """For both cases, and each noise."""
    return jax.vmap(jax.vmap(_shortened, (None, None, 0)), (0, 0, None))(members, found, noise)[1]


def _blend(share: Scalar, log_masses: Array) -> Array:
    tiny = jnp.finfo(share.dtype).tiny
    return jnp.logaddexp(*(jnp.log(w + tiny) + x for w, x in zip((share, 1 - share), log_masses)))


def _even_noise(size: int) -> np.ndarray:
    """Opposite pairs whose covariance is exactly the identity."""
    rows = np.linalg.qr(np.random.default_rng(0).normal(size=(size + 8, size)))[0]
    return np.concatenate([rows, -rows]) * np.sqrt(len(rows))


def estimate(
    share: Scalar, members: Member, found: Laplace, always: bool, wanted: Array
) -> tuple[Cells, Scalar]:
    """The log masses: the posterior's mode, which gives way to its mean as the rows run out.

    If the mean is `always` taken, also the size of a sample that would leave them as uncertain.
    What only fills a chunk is not `wanted`.
    """
    mode, rows = (
        _blend(share, jax.vmap(Member.log_mass)(members, found.z)),
        jnp.sum(members.counts[0]),
    )
    weight = jnp.ones_like(rows) if always else jnp.maximum(1 - rows / _FEW, 0) ** 2

    def with_mean() -> tuple[Cells, Scalar]:
        draws = _each(members, found, jnp.asarray(_even_noise(found.z.shape[-1]), mode.dtype))
        mean = _blend(share, jax.nn.logsumexp(draws, axis=1) - math.log(draws.shape[1]))
        if not always:
            return jnp.where(weight > 0, _blend(weight, jnp.stack([mean, mode])), mode), rows
        mass = jnp.exp(mean)
        own, other = jnp.sum(jnp.mean((jnp.exp(draws) - mass) ** 2, axis=1), axis=1)
        variance = share * own + (1 - share) * other + 1e-15
        return mean, jnp.maximum(jnp.sum(mass * (1 - mass)) / variance - 1, 0.1)

    return if_needed(wanted & (weight > 0), with_mean, lambda: (mode, rows))


def draw_laplace(
    counts: Cells, basis: Basis, prior: Borrowed, key: PRNGKeyArray, n: int
) -> tuple[Many, Scalar]:
    """The two cases share their noise and are averaged, so nothing jumps."""
    noise = jax.random.normal(key, (n, basis.size), counts.dtype)
    drawn = _blend(prior.share, _each(*prior.settled(counts, basis), noise))
    return drawn, jnp.asarray(n, noise.dtype)


class _Whitened(NamedTuple):
    """A member's posterior in the white noise of Laplace's Gaussian: a ladder of one rung."""

    member: Member
    mode: Vector
    log_mass: Cells  # at the mode
    inverse: Square  # of the factor of H
    table: Float[Array, "cells modes"]  # from the noise to the change in ln Q

    @property
    def log_weight(self) -> np.ndarray:
        return np.zeros(1, self.mode.dtype)

    @property
    def white_shape(self) -> tuple[int, ...]:
        return self.mode.shape

    @property
    def batches_well(self) -> bool:
        return True

    def at(self, _: Any) -> "_Whitened":
        return self

    def _excess(self, y: Vector) -> Scalar:
        step, change = product(y, self.inverse), product(self.table, y)
        return -self.member.gain(self.mode, self.log_mass, step, change) - jnp.sum(y * y) / 2

    def energy(self, y: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self._excess)(y)

    def report(self, y: Vector) -> tuple[Cells, Scalar]:
        """The log masses. There is no length scale."""
        return jax.nn.log_softmax(self.log_mass + product(self.table, y)), jnp.zeros((), y.dtype)


def _whitened(member: Member, found: Laplace) -> _Whitened:
    inverse = solve_lower(found.lower, jnp.eye(len(found.z), dtype=found.z.dtype))
    table = product(member.table, inverse.T)
    return _Whitened(member, found.z, member.log_mass(found.z), inverse, table)


def draw_exactly(
    counts: Cells, basis: Basis, prior: Borrowed, key: PRNGKeyArray, n: int
) -> tuple[Many, Scalar]:
    """The log masses, and how many independent draws they are worth."""
    keys = jax.random.split(key, 3)
    alike = jax.random.uniform(keys[0], (n,), counts.dtype) < prior.share

    def case(old: tuple[Many, Scalar], inputs: tuple) -> tuple[tuple[Many, Scalar], None]:
        member, found, chosen, key = inputs

        def run() -> tuple[Many, Scalar]:
            others = (~chosen).astype(counts.dtype)
            own, _, worth = by_chains(_whitened(member, found), key, n, _Whitened.report, others)
            new = jnp.where(chosen[:, None], own, old[0]), old[1] + (worth - n)
            return select(jnp.any(chosen), new, old)

        return if_needed(jnp.any(chosen), run, lambda: old), None

    cases = *prior.settled(counts, basis), jnp.stack([alike, ~alike]), keys[1:]
    none = jnp.zeros((n, len(counts)), counts.dtype), jnp.asarray(n, counts.dtype)
    return lax.scan(case, none, cases)[0]
