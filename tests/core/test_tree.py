"""The solver of logarithmic depth, against a dense solve and against the banded one."""

import jax
import numpy as np
import pytest
from helpers import LINE, distance, eager, two_peaks

import deftjax
from deftjax._jax import for_cpu
from deftjax.core._solvers import Cyclic, Field
from deftjax.core._solvers.tree import OPEN_SOLVERS


@pytest.mark.parametrize(("order", "alpha", "free"), [(1, 1, 1), (3, 2, 2), (3, 2, 3), (4, 4, 4)])
def test_against_a_dense_solve(x64, r, order, alpha, free):
    size, degrees = 13, np.arange(1, order + 1)
    solver = OPEN_SOLVERS["tree"](1.0 * (degrees == alpha), 1.0 * (degrees <= free), size)
    hessian, rhs = Field(*np.exp(2 * r.normal(size=(2, size)))), Field(*r.normal(size=(2, size)))
    # Each cell's value, from the first state and the amplitudes.
    state, rows = np.eye(order, order + size), []
    for cell in range(size):
        rows.append(state[0])
        state = state + solver.unit * np.eye(order, k=1) @ state
        state[alpha - 1, order + cell] += 1
    used = np.r_[:free, order : order + size]
    values, amplitudes = np.array(rows)[:, used], np.eye(order + size)[order:, used]
    dense = values.T * hessian.values @ values + amplitudes.T * hessian.amplitudes @ amplitudes
    expected = np.linalg.solve(dense, rhs.values @ values + rhs.amplitudes @ amplitudes)

    factor = solver.factor(hessian)
    found, _ = solver.solve(factor, rhs, 0)
    np.testing.assert_allclose(found.values, values @ expected, atol=1e-9)
    np.testing.assert_allclose(found.amplitudes, amplitudes @ expected, atol=1e-9)
    units = np.log(hessian.amplitudes).sum() + np.arange(free).sum() * np.log(size)
    assert solver.log_det(factor) == pytest.approx(np.linalg.slogdet(dense)[1] - units, abs=1e-9)


@pytest.mark.parametrize("cpu", [True, False])
def test_a_closed_axis_against_a_dense_solve(x64, r, cpu):
    size, alpha = 16, 3
    solver = Cyclic(np.eye(alpha)[-1], np.ones(alpha), size)
    hessian = Field(np.exp(2 * r.normal(size=size)), np.full(size, 0.3))
    rhs, step = Field(*r.normal(size=(2, size))), np.roll(np.eye(size), 1, axis=1) - np.eye(size)
    amplitudes = np.linalg.matrix_power(step, alpha) / solver.unit ** (alpha - 1)
    prior = 0.3 * amplitudes.T @ amplitudes
    dense = np.diag(hessian.values) + prior
    with for_cpu(cpu):
        factor = solver.factor(hessian)
        found, log_det = solver.solve(factor, rhs)[0], solver.log_det(factor)
    expected = np.linalg.solve(dense, rhs.values + rhs.amplitudes @ amplitudes)
    np.testing.assert_allclose(found.values, expected, atol=1e-9)
    np.testing.assert_allclose(found.amplitudes, amplitudes @ expected, atol=1e-9)
    units = np.log(np.linalg.eigvalsh(prior)[1:]).sum() - np.log(size)
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1] - units, abs=1e-9)


@pytest.mark.filterwarnings("ignore::deftjax.FitWarning")
def test_float32_holds_in_nearly_empty_boxes(r):
    x = np.linspace(0, 1, LINE["grid_size"])
    for _ in range(12):
        z = (x - r.uniform(0.1, 0.9)) / 10 ** r.uniform(-1.5, -0.5)
        mass = np.exp(-(np.abs(z) ** r.choice([1, 2])))
        counts = r.multinomial(int(10 ** r.uniform(1, 6)), mass / mass.sum())
        tree, banded = (
            deftjax.fit_counts(counts, (0, 1), alpha=3, solver=solver)
            for solver in ("tree", "banded")
        )
        assert tree.ok and distance(tree.density, banded.density) < 1e-3
        assert tree.log_evidence == pytest.approx(float(banded.log_evidence), rel=1e-5, abs=0.01)


def test_draws_are_the_same_for_a_key():
    tree, banded = (
        eager(two_peaks(), alpha=2, grid_size=16, length_scale=0.3, solver=solver).sample_densities(
            jax.random.key(0), 8, method="laplace"
        )
        for solver in ("tree", "banded")
    )
    np.testing.assert_allclose(tree, banded, atol=1e-4)


@pytest.mark.parametrize("alpha", [2, pytest.param(None, marks=pytest.mark.slow)])
def test_gradients_are_the_same(alpha):
    def loss(counts, solver):
        fit = deftjax.fit_counts(counts, (0, 1), alpha=alpha, solver=solver)
        return fit.density[5] + fit.length_scale

    counts = np.histogram(two_peaks(), 16)[0] + 0.5
    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    tree, banded = gradient(counts, "tree"), gradient(counts, "banded")
    np.testing.assert_allclose(tree, banded, atol=2e-3 * np.abs(banded).max())
