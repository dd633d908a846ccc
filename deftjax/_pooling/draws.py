"""A member's posterior: its mean, and draws from it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax import Scalar, if_needed, product
from ..core._solvers import solve_lower
from .borrowed import Borrowed
from .member import Cells, Laplace, Member
from .modes import Basis, Vector

Many = Float[Array, "n cells"]

# Each draw is the end of its own chain of so many of Hamilton's paths, of so many steps.
_PATHS, _LEAPS = 10, 4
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


def draw_laplace(counts: Cells, basis: Basis, prior: Borrowed, key: PRNGKeyArray, n: int) -> Many:
    """The two cases share their noise and are averaged, so nothing jumps."""
    noise = jax.random.normal(key, (n, basis.size), counts.dtype)
    return _blend(prior.share, _each(*prior.settled(counts, basis), noise))


def _chain(member: Member, found: Laplace, key: PRNGKeyArray) -> Cells:
    """Hamilton's motion is exact for Laplace's Gaussian, and is kicked by what that leaves out."""
    inverse = solve_lower(found.lower, jnp.eye(len(found.z), dtype=found.z.dtype))
    log_mass, table = member.log_mass(found.z), product(member.table, inverse.T)

    @jax.value_and_grad
    def rest(y: Vector) -> Scalar:
        return (
            -member.gain(found.z, log_mass, product(y, inverse), product(table, y))
            - jnp.sum(y * y) / 2
        )

    def path(y: Vector, key: PRNGKeyArray) -> tuple[Vector, None]:
        first, second = jax.random.split(key)
        push, (u, chance) = (
            jax.random.normal(first, y.shape, y.dtype),
            jax.random.uniform(second, (2,), y.dtype),
        )
        angle, (before, force) = 0.08 + 0.4 * u, rest(y)

        def leap(_: int, state: tuple) -> tuple:
            x, p = state[0], state[1] - angle / 2 * state[3]
            x, p = x * jnp.cos(angle) + p * jnp.sin(angle), p * jnp.cos(angle) - x * jnp.sin(angle)
            value, force = rest(x)
            return x, p - angle / 2 * force, value, force

        x, p, after, _ = lax.fori_loop(0, _LEAPS, leap, (y, push, before, force))
        rise = after - before + jnp.sum(x * x + p * p - y * y - push * push) / 2
        return jnp.where(jnp.log(chance) < -rise, x, y), None

    keys = jax.random.split(key, _PATHS + 1)
    noise = jax.random.normal(keys[0], found.z.shape, found.z.dtype)
    y = lax.scan(path, _shortened(member, found, noise)[0] * noise, keys[1:])[0]
    return jax.nn.log_softmax(log_mass + product(table, y))


def draw_exactly(counts: Cells, basis: Basis, prior: Borrowed, key: PRNGKeyArray, n: int) -> Many:
    keys = jax.random.split(key, n + 1)
    alike = jax.random.uniform(keys[0], (n,), counts.dtype) < prior.share

    def case(drawn: Many, inputs: tuple) -> tuple[Many, None]:
        member, found, chosen = inputs

        def run() -> Many:
            own = jax.vmap(_chain, (None, None, 0))(member, found, keys[1:])
            return jnp.where(chosen[:, None], own, drawn)

        return if_needed(jnp.any(chosen), run, lambda: drawn), None

    cases = *prior.settled(counts, basis), jnp.stack([alike, ~alike])
    return lax.scan(case, jnp.zeros((n, len(counts)), counts.dtype), cases)[0]
