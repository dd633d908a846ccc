"""`deftjax.core` against a dense solve, with lineax's and diffrax's own parts."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import Dense, approx, distance, two_blobs, two_peaks
from scipy import stats

import deftjax
from deftjax import core

# Shape, α, periodic, and the periodic grid that holds it.
GRIDS = {
    "open": ((40,), 3, False, None),
    "ring": ((33,), 2, True, (33,)),
    "cylinder": ((10, 9), 2, (False, True), (15, 9)),
    "cube": ((4, 6, 4), 2, (False, False, True), (6, 9, 4)),
}
SIDE, LENGTH = 8.0, 0.8
every_grid = pytest.mark.parametrize("name", GRIDS)


def case(name):
    """A prior on a box of side 8, its counts, and the dense problem on a unit box."""
    shape, alpha, periodic, padded = GRIDS[name]
    prior = core.Prior(shape, (-4, 4), alpha, periodic)
    counts = prior.count(two_peaks() if len(shape) == 1 else two_blobs(dim=len(shape)) - 1)
    return prior, counts, Dense(np.asarray(counts, float), alpha, padded)


def dense_operator(dense, length):
    """e⁻ᵗΔ + Q at the best field, with the padding eliminated; and Q and t."""
    dim, inside = len(dense.shape), dense.inside
    hessian = dense.solve(length / SIDE)[1]
    across = hessian[inside][:, ~inside]
    reduced = hessian[inside][:, inside]
    reduced = reduced - across @ np.linalg.solve(hessian[~inside][:, ~inside], across.T)
    cell = SIDE**dim / inside.sum()
    t = np.log(dense.total / length ** (2 * dense.alpha - dim))
    return reduced / (dense.total * cell), dense.mass(length / SIDE) / cell, t


@every_grid
def test_operator_and_solver(x64, r, name):
    prior, counts, dense = case(name)
    matrix, density, t = dense_operator(dense, LENGTH)
    operator, b = prior.operator(t, density), r.normal(size=counts.shape)
    np.testing.assert_allclose(operator.as_matrix(), matrix, atol=1e-7 * matrix.max())
    expected = np.linalg.solve(matrix, b.ravel())
    for solver in (prior.solver(), lx.Cholesky()):
        found = lx.linear_solve(operator, b, solver).value
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["open", "cylinder"])
def test_linear_solve_under_vmap_and_grad(x64, r, name):
    prior, counts, dense = case(name)
    matrix, density, t = dense_operator(dense, LENGTH)

    def energy(t, density, b):
        return jnp.vdot(b, lx.linear_solve(prior.operator(t, density), b, prior.solver()).value)

    b = r.normal(size=(2, *counts.shape))
    gradient = jax.jit(jax.vmap(jax.grad(energy, (0, 1, 2)), (None, None, 0)))
    by_t, by_density, by_b = (g.reshape(2, -1) for g in gradient(t, density, b))
    x = np.linalg.solve(matrix, b.reshape(2, -1).T).T
    np.testing.assert_allclose(by_b, 2 * x, atol=1e-6 * np.abs(x).max())
    np.testing.assert_allclose(by_density, -(x**2), atol=1e-6 * np.max(x**2))
    penalty = matrix - np.diag(density.ravel())
    np.testing.assert_allclose(by_t[:, 0], np.sum(x @ penalty * x, axis=1), rtol=1e-5)


STOCK = {
    "LU": lx.LU(),
    "QR": lx.QR(),
    "SVD": lx.SVD(),
    "Cholesky": lx.Cholesky(),
    "automatic": lx.AutoLinearSolver(well_posed=None),
    "CG": lx.CG(1e-10, 1e-10),
    "GMRES": lx.GMRES(1e-10, 1e-10),
    "BiCGStab": lx.BiCGStab(1e-10, 1e-10),
    "LSMR": lx.LSMR(1e-12, 1e-12),
}


@pytest.mark.parametrize("name", STOCK)
def test_every_stock_solver_on_a_ring_alone_and_under_vmap_and_grad(x64, r, name):
    prior, t = core.Prior(48, (0, 1), 2, periodic=True), 14.0
    difference = 48 * (np.roll(np.eye(48), 1, axis=0) - np.eye(48))
    penalty = np.exp(-t) * np.linalg.matrix_power(difference.T @ difference, 2)
    densities, b = r.random((3, 48)) + 0.5, r.normal(size=48)
    expected = np.array([np.linalg.solve(penalty + np.diag(q), b) for q in densities])

    def solved(density):
        return lx.linear_solve(prior.operator(t, density), b, STOCK[name]).value

    np.testing.assert_allclose(solved(densities[0]), expected[0], atol=1e-7)
    slopes = jax.jit(jax.vmap(jax.grad(lambda density: b @ solved(density))))(densities)
    np.testing.assert_allclose(slopes, -(expected**2), atol=1e-7)


def test_lineax_can_ask_about_the_operator(x64, r):
    prior, _, dense = case("ring")
    matrix, density, t = dense_operator(dense, LENGTH)
    operator, b = prior.operator(t, density), r.normal(size=33)
    assert lx.is_symmetric(operator) and lx.is_positive_semidefinite(operator)
    np.testing.assert_allclose(lx.diagonal(operator), np.diag(matrix))
    np.testing.assert_allclose(lx.materialise(2 * operator.T).mv(b), 2 * matrix @ b)
    found = lx.linear_solve(operator, b, lx.CG(1e-10, 1e-10)).value
    np.testing.assert_allclose(found, np.linalg.solve(matrix, b), rtol=1e-6)
    with pytest.raises(ValueError, match="lineax's own"):
        lx.linear_solve(lx.MatrixLinearOperator(matrix), b, prior.solver())


def follow(prior, counts, start, end, solver, tolerance):
    steps = diffrax.PIDController(tolerance, tolerance)
    path = diffrax.diffeqsolve(
        core.flow(prior, counts), solver, start.t, end, None, start.field, stepsize_controller=steps
    )
    return path.ys[0]


@every_grid
def test_the_flow_leads_from_one_best_field_to_another(precision, name):
    prior, counts, dense = case(name)
    start, (_, density, t) = core.solve(prior, counts, 3.0), dense_operator(dense, LENGTH)
    assert distance(start.density, dense.mass(3.0 / SIDE)) < 1e-4
    solver, tolerance = (
        (diffrax.Bosh3(), 1e-4) if precision == "float32" else (diffrax.Tsit5(), 1e-8)
    )
    field = follow(prior, counts, start, t, solver, tolerance)
    assert distance(np.exp(-field), density) < 10 * tolerance
    assert np.mean(np.exp(-field)) == approx(1, abs=10 * tolerance)


def test_gradients_through_the_flow_are_those_of_the_best_field(x64):
    prior, counts, _ = case("open")

    def by_flow(counts):
        start = core.solve(prior, counts, 2.0)
        return follow(prior, counts, start, start.t + 5 * np.log(2), diffrax.Bosh3(), 1e-7)[20]

    expected = jax.grad(lambda counts: core.solve(prior, counts, 1.0).field[20])(counts)
    np.testing.assert_allclose(jax.jit(jax.grad(by_flow))(counts), expected, atol=1e-5)


@every_grid
def test_the_peak_of_the_evidence(precision, name):
    prior, counts, dense = case(name)
    best, dim = core.solve(prior, counts), counts.ndim
    length = float(best.length_scale)
    below, at, above = (dense.log_evidence(length / SIDE * f) for f in (0.995, 1, 1.005))
    assert best.converged and at > max(below, above)
    assert distance(best.density, dense.mass(length / SIDE)) < 1e-4
    assert best.t == approx(np.log(dense.total / length ** (2 * dense.alpha - dim)), abs=1e-4)
    np.testing.assert_allclose(best.density, np.exp(-best.field) / SIDE**dim, rtol=1e-5)
    drop = best.log_evidence - core.solve(prior, counts, 3.0).log_evidence
    assert drop == approx(at - dense.log_evidence(3.0 / SIDE), abs=0.01)


def test_it_is_what_fit_gives():
    prior, counts, _ = case("open")
    x = two_peaks()
    best, fit = (
        core.solve(prior, counts),
        deftjax.fit(x[abs(x) < 4], (-4, 4), alpha=3, grid_size=40),
    )
    np.testing.assert_allclose(counts, fit.counts, atol=1e-4)
    np.testing.assert_allclose(prior.centers, fit.grid.centers, atol=1e-6)
    np.testing.assert_allclose(best.density, fit.density, atol=1e-5)
    assert best.log_evidence == approx(fit.log_evidence, abs=1e-3)


def test_lengths_are_in_data_units_on_a_long_box(x64, r):
    """A wave has the same eigenvalue of Δ along either axis, but for the stencil's error."""
    prior = core.Prior((8, 24), [(0, 1), (0, 6)], alpha=2, periodic=True)
    for x, width in zip(np.meshgrid(*prior.centers, indexing="ij"), (1 / 8, 1 / 4)):
        wave = np.sin(2 * np.pi * x)
        expected = np.exp(-1.5) * (2 / width * np.sin(np.pi * width)) ** 4 * wave
        np.testing.assert_allclose(prior.operator(1.5, 0 * x).mv(wave), expected, atol=1e-8)
    counts = prior.count(r.normal([0.5, 3], [0.2, 0.6], (500, 2)))
    best = core.solve(prior, counts)
    pull = prior.operator(best.t, 0 * x).mv(best.field)
    np.testing.assert_allclose(pull, best.density - counts / 500 / prior.cell_volume, atol=1e-6)


def test_counting(r):
    prior = core.Prior((4, 5), [(0, 4), (0, 10)], alpha=2, periodic=(True, False))
    x = np.array([[-0.25, 3], [1.5, 10], [2, 10.1], [np.nan, 1], [np.inf, 1]])
    expected = np.zeros((4, 5))
    expected[[3, 0, 1], [1, 1, 4]] = 1.5, 0.5, 3
    weights = np.array([2.0, 3, 1, 1, 1])
    np.testing.assert_allclose(prior.count(x, weights), expected)
    by_x = jax.grad(lambda x: prior.count(x, weights)[0, 1])(x)
    assert by_x[0, 0] == 2 and not by_x[1:].any()


def test_derivatives_in_samples_bounds_length_and_base(x64, r):
    def loss(inputs):
        x, bounds, length, tilt = inputs
        prior = core.Prior(40, bounds, alpha=2)
        counts, base = prior.count(x), lambda x: tilt * jnp.sin(x)
        best, given = core.solve(prior, counts, base=base), core.solve(prior, counts, length)
        return best.t + best.field[9] + best.log_evidence / 10 + given.density[20]

    inputs = [two_peaks(), np.array([-5.0, 5.3]), np.array(0.7), np.array(0.3)]
    both = jax.jit(jax.value_and_grad(loss))
    for i, gradient in enumerate(both(inputs)[1]):
        step = 1e-6 * r.normal(size=gradient.shape)
        up, down = (both([*inputs[:i], inputs[i] + s, *inputs[i + 1 :]])[0] for s in (step, -step))
        assert np.sum(gradient * step) == approx((up - down) / 2, rel=1e-4)


def test_a_base_is_what_an_infinite_length_scale_leaves():
    prior = core.Prior(33, (-4, 4), alpha=2, periodic=True)
    counts = prior.count(two_peaks())
    limit = core.solve(prior, counts, np.inf, base=lambda x: 7 - x**2 / 4)
    expected = stats.norm.pdf(prior.centers[0], scale=2**0.5)
    assert distance(limit.density, expected) < 1e-4
    expected /= expected.sum() * prior.cell_volume
    assert limit.log_evidence == approx(counts @ np.log(expected), abs=0.01)


def test_a_batch_in_lanes_equals_its_members_and_keeps_failures_apart(r):
    prior = core.Prior(40, (-4, 4))
    counts = np.stack([prior.count(two_peaks(seed=seed)) for seed in range(70)])
    counts[1], counts[2, 0], counts[3, 0], counts[4] = 0, -1, np.nan, counts[4] * 1e4

    def loss(counts):
        fits = jax.vmap(core.solve, (None, 0))(prior, counts)
        return jnp.sum(jnp.where(fits.converged, fits.t, 0)), fits

    gradient, fits = jax.jit(jax.grad(loss, has_aux=True))(counts)
    assert np.flatnonzero(~fits.converged).tolist() == [1, 2, 3]
    assert np.isnan(fits.density[1:4]).all() and not gradient[1:4].any()
    assert np.isfinite(gradient).all() and gradient[0].all()
    for i in (0, 4, 34, 35, 69):
        assert distance(fits.density[i], core.solve(prior, counts[i]).density) < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.Prior(9, [(0, 1)] * 4), "up to 3 axes"),
        (lambda: core.Prior((9, 9), [(0, 1)] * 3), "each of the 3 axes"),
        (lambda: core.Prior(9.5, (0, 1)), "whole number"),
        (lambda: core.Prior((9, 9), (0, 1), alpha=1), "from 2"),
        (lambda: core.Prior(3, (0, 1)), "at least 4"),
        (lambda: core.Prior(9, (0, 1)).count(np.ones((5, 2))), r"\(N, 1\)"),
        (lambda: core.solve(core.Prior(9, (0, 1)), np.ones(100)), "prior.count"),
    ],
)
def test_a_wrong_shape_or_option_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bounds_that_make_no_box_and_a_negative_length_do_not_converge():
    assert not core.solve(core.Prior(40, (4, -4)), np.ones(40)).converged
    assert not core.solve(core.Prior(40, (-4, 4)), np.ones(40), -1.0).converged
