"""Draws from the posterior over the length scale and the field.

The posterior over t is held on a ladder of rungs. On each, φ = φ* + P z with P Pᵀ ≈ H⁻¹, so that
Laplace's approximation is white noise in z. It is wrong wherever there are few data: the true
posterior forbids φ to fall where the Gaussian lets spikes of mass grow.

In 1D, importance resampling usually corrects that. Where its weights collapse, and always in more
dimensions, Hamiltonian Monte Carlo does: it moves z exactly under the Gaussian, and kicks it with
the remainder. Metropolis jumps between rungs, at fixed z, correct the Laplace evidence too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._jax import Scalar, by_platform, log_sum, select, take
from .._solvers import Field
from . import implicit
from .newton import walk
from .peak import Optimum
from .problem import Problem

# Rungs per prior. They span ±3.7 standard deviations of t, so this is 0.6 of one apart.
RUNGS = 12
# Newton's decrement at a rung, before a last step that leaves about its square.
_RUNG_TOLERANCE = 1e-2
# Gaussian proposals per draw. They are resampled if they are worth as many draws as were asked for.
_POOL = 8
CHAINS = 8
# The chains make so many draws each, even if fewer are used, to tell how well they mix.
_FEWEST_ROUNDS = 6
# Trajectories before the first draw, and from each draw to the next.
_WARM_UP, _THINNING = 24, 2
# A quarter turn gives an independent draw under the Gaussian. Hard posteriors get less.
_TURN, _MAX_LEAPS = 1.57, 32
_TARGET_ACCEPTANCE = 0.7


class Ladder(Protocol):
    """What the chains need: posteriors in a white noise z, each at one length scale."""

    @property
    def log_weight(self) -> Any: ...

    @property
    def white_shape(self) -> tuple[int, ...]: ...

    @property
    def batches_well(self) -> bool:
        """Whether a CPU does well to move all chains at once."""
        ...

    def at(self, index: Any, /) -> Any:
        """One rung, which has an `energy`, and a `correction` if there are others."""


class _Rung(NamedTuple):
    problem: Problem
    t: Scalar
    field: Field
    hessian: Field
    factor: Any
    lengths: Float[Array, "*dim"]
    log_weight: Scalar  # by Laplace's evidence
    correction: Scalar  # to it, for the determinant of P in place of the approximate one of H

    def at(self, index: Any) -> "_Rung":
        """One of a ladder. Its rungs may share one problem, which is then not copied."""
        if self.problem.t_end.ndim:
            return take(self, index)
        return take(self._replace(problem=None), index)._replace(problem=self.problem)

    @property
    def white_shape(self) -> tuple[int, ...]:
        first = self.at(0)
        return jax.eval_shape(first.problem.solver.root_transpose, first.factor, first.field).shape

    @property
    def batches_well(self) -> bool:
        """Not if each has the dense factor of its own rung, which would be copied at every leap."""
        return self.problem.solver.direct.fusable

    def perturb(self, z: Array) -> Field:
        return self.problem.solver.root(self.factor, z)

    def reported(self, step: Field) -> Array:
        """−ln of the density up to a constant, where the field has taken this `step`."""
        return self.problem.likelihood.with_base(self.field.values + step.values)

    def excess(self, z: Array, step: Field) -> Scalar:
        """The action above z²/2, where `step` is ±P z."""
        if not self.problem.solver.exact_root:
            gaussian = jnp.sum(z * self.problem.solver.effective(self.factor, z)) / 2
            return self.problem.rise(self.hessian, self.field, step) - gaussian
        m, x = self.hessian.values, step.values
        remainder, _ = self.problem.beyond_linear(self.hessian, self.field, step)
        return jnp.sum(remainder - m * x * x / 2)

    def energy(self, z: Array) -> tuple[Scalar, Array]:
        """The excess at z, and its gradient."""
        solver, step, m = self.problem.solver, self.perturb(z), self.hessian.values
        _, push = self.problem.beyond_linear(self.hessian, self.field, step)
        if solver.exact_root:
            pull = Field(-push - m * step.values, 0 * step.amplitudes)
            return self.excess(z, step), solver.root_transpose(self.factor, pull)
        pull = Field(-push, self.hessian.pull(step.amplitudes))
        return self.excess(z, step), solver.root_transpose(self.factor, pull) - solver.effective(
            self.factor, z
        )


class Leaning(NamedTuple):
    """Two log priors on t, of which the second leans far towards rough fields."""

    slopes: tuple[float, float]
    further: float  # than the evidence alone would, the ladder reaches for the second
    price: float  # the second loses weight unless it lifts the evidence by so many nats more


def rungs_of(
    problem: Problem,
    solution: Optimum,
    log_weights: Float[Array, " slopes"],
    count: int,
    lengths_at: Callable[[Scalar], Array],
    leaning: Leaning | None = None,
) -> _Rung:
    """A ladder across the posterior of t, whose rungs share `log_weights` by their evidence."""
    solver, (low, high) = problem.solver, solution.span
    if leaning is not None:
        further = jnp.where(log_weights[1] > -1e29, leaning.further, 0)
        high = jnp.maximum(jnp.minimum(high + further, problem.t_end), high)
    ts = low + (high - low) * (jnp.arange(count) + 0.5) / count
    points = walk(problem, solution.t, solution.field, ts, _RUNG_TOLERANCE)
    slopes = np.array(leaning.slopes if leaning else [0], ts.dtype)[:, None]
    evidence = jnp.where(points.converged, points.evidence + slopes * (ts - solution.t), -1e30)
    totals = log_sum(evidence, (1,))
    if leaning is not None:
        log_weights += 2 * jnp.minimum(totals - totals[0] - np.array([0, leaning.price]), 0)
    weights = log_sum(jax.nn.log_softmax(evidence) + log_weights[:, None], (0,))

    def rung(t: Scalar, field: Field, factor: Any, weight: Scalar) -> _Rung:
        factor = solver.rooted(factor)
        correction = (solver.log_det(factor) - solver.root_log_det(factor)) / 2
        hessian = problem.hessian(t, field)
        return _Rung(problem, t, field, hessian, factor, lengths_at(t), weight, correction)

    return jax.vmap(rung)(ts, points.field, points.factor, weights)


def _pick(ladder: Ladder, u: Array) -> Int[Array, "*n"]:
    table = jnp.cumsum(jax.nn.softmax(ladder.log_weight))
    return jnp.sum(table[:-1] <= u[..., None] * table[-1], axis=-1)


def gaussian_step(
    problem: Problem, t: Scalar, field: Field, factor: Any, key: PRNGKeyArray
) -> Field:
    """A draw with covariance H⁻¹, which moves with H. `factor` is a constant, and `rooted`.

    The paper's draw is H⁻¹(√m η₁ + √βΔ η₂). Where data couple the cells it is P z instead.
    """
    keys, hessian, solver = jax.random.split(key, 3), problem.hessian(t, field), problem.solver
    if problem.convex:
        root = jnp.exp(problem.likelihood.log_curvature(field.values) / 2)
        noise = jax.random.normal(keys[2], field.amplitudes.shape)
        noise = Field(root * jax.random.normal(keys[1], root.shape), hessian.prior_noise(noise))
        return implicit.solve(solver, factor, hessian, noise)
    z = jax.random.normal(keys[1], jax.eval_shape(solver.root_transpose, factor, field).shape)
    return implicit.perturbation(solver, factor, hessian, lax.stop_gradient(solver).root(factor, z))


def draw_laplace(ladder: _Rung, key: PRNGKeyArray) -> tuple[Array, Array]:
    rung = ladder.at(_pick(ladder, jax.random.uniform(jax.random.split(key, 3)[0])))
    step = gaussian_step(rung.problem, rung.t, rung.field, rung.factor, key)
    return rung.reported(step), rung.lengths


def resample(ladder: _Rung, key: PRNGKeyArray, n: int) -> tuple[Array, Array, Scalar, Array]:
    """Importance resampling: values, length scales, their worth, and whether weights collapsed."""
    for_pool, for_rungs, for_comb = jax.random.split(key, 3)
    size, shape = _POOL * max(n, 64), ladder.white_shape
    # Each perturbation is proposed with both signs, which halves the cost.
    keys = jax.random.split(for_pool, size // 2)
    rungs = _pick(ladder, jax.random.uniform(for_rungs, (size // 2,)))

    def propose(pair: Array) -> tuple[_Rung, Array, Field]:
        rung, z = ladder.at(rungs[pair]), jax.random.normal(keys[pair], shape)
        return rung, z, rung.perturb(z)

    def weigh(pair: Array) -> Array:
        rung, z, step = propose(pair)
        return rung.correction - jnp.stack([rung.excess(z, step.scale(s)) for s in (1, -1)])

    def rebuild(member: Array) -> tuple[Array, Array]:
        rung, _, step = propose(member % len(keys))
        sign = jnp.where(member < len(keys), 1, -1)
        return rung.reported(step.scale(sign)), rung.lengths

    log_weights = lax.map(weigh, jnp.arange(len(keys)), batch_size=_POOL // 2).T.ravel()
    weights = jax.nn.softmax(jnp.nan_to_num(log_weights, nan=-jnp.inf))
    comb, table = (jnp.arange(n) + jax.random.uniform(for_comb)) / n, jnp.cumsum(weights)
    chosen = jnp.searchsorted(table, comb * table[-1])
    pool_worth = 1 / jnp.sum(weights**2)
    worth = jnp.minimum(pool_worth, n * n / jnp.sum(jnp.zeros(size).at[chosen].add(1) ** 2))
    return *jax.vmap(rebuild)(chosen), worth, ~(pool_worth >= size / _POOL)


class _Chain(NamedTuple):
    rung: Int[Array, ""]
    z: Float[Array, " white"]
    excess: Scalar
    gradient: Float[Array, " white"]


def _transition(
    ladder: Ladder, angle: Scalar, leaps: Int[Array, ""], chain: _Chain, before: Array, u: Array
) -> tuple[_Chain, Scalar]:
    """One trajectory from the momentum `before`, and one jump. Also the trajectory's chance."""
    here = ladder.at(chain.rung)
    # Varying the step lets a chain get past a wall that the usual one cannot resolve.
    angle = angle * (0.25 + u[0])

    def leap(_: Any, state: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
        old, momentum = state
        momentum = momentum - angle / 2 * old.gradient
        z = jnp.cos(angle) * old.z + jnp.sin(angle) * momentum
        momentum = jnp.cos(angle) * momentum - jnp.sin(angle) * old.z
        excess, gradient = here.energy(z)
        return _Chain(old.rung, z, excess, gradient), momentum - angle / 2 * gradient

    moved, after = lax.fori_loop(0, leaps, leap, (chain, before))
    gaussian = jnp.sum(moved.z**2 - chain.z**2 + after**2 - before**2) / 2
    chance = jnp.nan_to_num(jnp.minimum(jnp.exp(chain.excess - moved.excess - gaussian), 1))
    chain = select(u[1] < chance, moved, chain)
    if ladder.log_weight.size == 1:
        return chain, chance

    index = _pick(ladder, u[2])
    there = ladder.at(index)
    jumped = _Chain(index, chain.z, *there.energy(chain.z))
    gain = chain.excess - jumped.excess + there.correction - here.correction
    return select(jnp.log(u[3]) < gain, jumped, chain), chance


def _noise(key: PRNGKeyArray, size: int) -> tuple[Float[Array, "chains white"], Array]:
    """Each chain's momentum, and its four choices.

    Normal numbers cost as much as a trajectory, so the chains share them, each in other places.
    """
    for_momenta, for_choices = jax.random.split(key)
    shift = size // CHAINS + 1
    normals = jax.random.normal(for_momenta, (size + CHAINS * shift,))
    momenta = jnp.stack([normals[i * shift : i * shift + size] for i in range(CHAINS)])
    return momenta, jax.random.uniform(for_choices, (CHAINS, 4))


Report = Callable[[Any, Array], tuple[Array, Array]]


def _hamiltonian(
    ladder: Ladder, key: PRNGKeyArray, rounds: int, report: Report, needed: Any
) -> tuple[Array, Array]:
    """The reports, with leading axes (rounds, chains).

    The chains stand still after the rounds that are `needed`.
    """
    for_start, for_steps = jax.random.split(key)
    rungs = _pick(ladder, (jnp.arange(CHAINS) + jax.random.uniform(for_start)) / CHAINS)
    zeros = jnp.zeros((CHAINS, *ladder.white_shape))

    def each(function: Callable[[Any], Any], chains: Any) -> Any:
        if ladder.batches_well:
            return jax.vmap(function)(chains)
        return by_platform(functools.partial(lax.map, function), jax.vmap(function), chains)

    def step(i: Array, state: tuple[_Chain, Scalar]) -> tuple[_Chain, Scalar]:
        chains, angle = state
        leaps = jnp.clip(jnp.round(_TURN / (0.75 * angle)), 1, _MAX_LEAPS).astype(jnp.int32)
        noise = _noise(jax.random.fold_in(for_steps, i), zeros.shape[1])
        chains, chances = each(lambda x: _transition(ladder, angle, leaps, *x), (chains, *noise))
        rate = jnp.where(i < _WARM_UP, 3 / jnp.sqrt(1 + i / 2), 0)
        angle = angle * jnp.exp(rate * (jnp.mean(chances) - _TARGET_ACCEPTANCE))
        return chains, jnp.minimum(angle, _TURN / 1.5)

    def record(state: tuple[_Chain, Scalar], i: Array) -> Any:
        end = _WARM_UP + (i + 1) * _THINNING
        last = end if needed is None else jnp.where(i < needed, end, 0)
        state = lax.fori_loop(jnp.where(i == 0, 0, end - _THINNING), last, step, state)
        return state, each(lambda chain: report(ladder.at(chain.rung), chain.z), state[0])

    start = _Chain(rungs, zeros, zeros[:, 0], zeros), jnp.asarray(0.4, zeros.dtype)
    return lax.scan(record, start, jnp.arange(rounds))[1]


def _effective_share(log_mass: Float[Array, "rounds chains *grid"], needed: Any) -> Scalar:
    """From how much more the chains' means of √Q differ than independent draws' would."""
    root = jnp.exp(log_mass / 2).reshape(*log_mass.shape[:2], -1)
    rounds = len(root) if needed is None else needed
    moving = (jnp.arange(len(root)) < rounds)[:, None, None]
    overall = jnp.sum(jnp.var(root, axis=(0, 1), ddof=1, where=moving))
    between = jnp.sum(jnp.var(jnp.mean(root, axis=0, where=moving), axis=0, ddof=1))
    return jnp.minimum(overall / (rounds * between), 1)


def by_chains(
    ladder: Ladder, key: PRNGKeyArray, n: int, report: Report, others: Float[Array, " n"] | None
) -> tuple[Array, Array, Scalar]:
    """n log masses and length scales, as `report` makes them of a rung and z, and their worth.

    `others` is 1 for each draw that will not be used, and so need not be a new one.
    """
    rounds, needed, places, count = -(-n // CHAINS), None, slice(n), n
    if others is not None:
        count = jnp.sum(others < 1)
        needed = jnp.clip(-(-count // CHAINS), min(rounds, _FEWEST_ROUNDS), rounds)
        places = jnp.where(
            others < 1, jnp.cumsum(others < 1) - 1, jnp.arange(n) % (needed * CHAINS)
        )
    found = _hamiltonian(ladder, key, rounds, report, needed)
    log_mass, lengths = (x.reshape(-1, *x.shape[2:])[places] for x in found)
    return log_mass, lengths, count * _effective_share(found[0], needed) + (n - count)
