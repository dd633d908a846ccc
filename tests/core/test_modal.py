"""The field in modes, against the same model written out in dense NumPy."""

import jax
import numpy as np
import pytest
from helpers import approx
from scipy import optimize, special

from deftjax.core._modal import Prior, Search, detail_of, fit_modes, parameters, refit
from deftjax.core._solvers import basis_for
from deftjax.core._theory import Counts

CASES = {
    "line": ((40,), (False,)),
    "cylinder": ((12, 16), (True, False)),
    "cube": ((8,) * 3, (False,) * 3),
}


def counts_on(shape, size=2000):
    u = np.indices(shape).T.reshape(-1, len(shape)) / shape
    log_density = np.sin(2 * np.pi * u[:, 0] + 3 * u[:, -1]) - 8 * (u[:, -1] - 0.4) ** 2
    drawn = np.random.default_rng(0).multinomial(size, special.softmax(log_density))
    return drawn.reshape(shape[::-1]).T.astype(float)


def dense(counts, field):
    """The modes as columns, and a function from a prior to the best amplitudes, H and evidence."""
    basis, n = field.basis, counts.ravel()
    orders = basis.spectrum.orders
    modes = np.prod(
        [
            np.asarray(axis, float)[cells][:, orders[:, a]]
            for a, (axis, cells) in enumerate(
                zip(basis.axes, np.indices(counts.shape).reshape(counts.ndim, -1))
            )
        ],
        axis=0,
    )[:, 1:]

    def solve(prior):
        precision = np.exp(np.asarray(prior.log_precision(basis.spectrum)[0], float))[1:]

        def action(c):
            return precision @ c**2 / 2 - n @ special.log_softmax(modes @ c)

        def hessian(c):
            p = special.softmax(modes @ c)
            centred = modes - p @ modes
            return n.sum() * (centred.T * p) @ centred + np.diag(precision)

        def slope(c):
            return precision * c - modes.T @ (n - n.sum() * special.softmax(modes @ c))

        best = optimize.minimize(
            action, 0 * precision, jac=slope, hess=hessian, method="trust-exact"
        )
        volume = np.log(precision).sum() - np.linalg.slogdet(hessian(best.x))[1]
        return special.softmax(modes @ best.x), volume / 2 - best.fun

    return solve


@pytest.mark.parametrize("case", CASES)
def test_the_field_and_its_evidence(case, precision):
    shape, periodic = CASES[case]
    counts = counts_on(shape)

    @jax.jit
    def both(counts):
        data = Counts(counts)
        field = fit_modes(
            data, basis_for(counts, periodic, 40), Search(parameters(counts.ndim, counts.dtype), 20)
        )
        others = [refit(data, field, field.prior.stretched(x), 8) for x in (0.0, 0.7, -0.7)]
        return others, [one.evidence(data) for one in others], field.values

    fields, evidences, values = both(counts)
    masses, truths = zip(*(dense(counts, one)(one.prior) for one in fields))
    np.testing.assert_allclose(special.softmax(np.ravel(values)), masses[0], rtol=0.01)
    np.testing.assert_allclose(np.diff(evidences), np.diff(truths), rtol=0.05)
    assert np.argmax(truths) == 0


def test_the_slopes_of_the_precisions(x64):
    spectrum = basis_for(counts_on((12, 16)), (True, False), 40).spectrum
    x = np.array([1.0, 3.0, 2.0, 0.5, -0.5, -1.0, 4.0])
    by_jax = jax.jacfwd(lambda x: Prior(x).log_precision(spectrum)[0])(x)
    np.testing.assert_allclose(Prior(x).log_precision(spectrum)[1], by_jax, atol=1e-12)


def test_faint_stripes_all_over_a_plane_are_detail(r):
    expected = np.full((64, 64), 0.5, "f")
    truth = expected * (1 + 0.6 * np.cos(2 * np.pi * np.arange(64) / 5))
    detail = jax.jit(lambda counts: detail_of(counts, expected, (False, False)).log_factor)
    found = expected * np.exp(detail(r.poisson(truth).astype("f")))
    assert np.std(found - truth) < 0.75 * np.std(truth)
    assert np.std(detail(r.poisson(expected).astype("f"))) < 0.02


def test_detail_is_taken_only_beyond_doubt(r):
    expected = np.full((32, 32), 50.0, "f")
    counts = r.poisson(expected).astype("f")
    detail = jax.jit(lambda counts: detail_of(counts, expected, (False, True)).log_factor)
    assert np.std(detail(counts)) < np.std(np.log(counts)) / 10
    counts[9, 0] = 2000
    assert 50 * np.exp(detail(counts)[9, 0]) == approx(2000, rel=0.4)
