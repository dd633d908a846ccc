"""`like=`: a fit that takes its choices from an earlier one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, approx, atoms_of, distance, eager, two_peaks

import deftjax

R = np.random.default_rng
Z = R(0).normal(size=1000)
COLUMNS = {
    "normal": Z,
    "rounded": Z.round(1),
    "zeros": np.maximum(Z, 0),
    "counts": R(0).poisson(2, 1000),
    "heavy": np.exp(2 * Z),
    "far from zero": 1.7e9 + 60 * Z,
    "a fill value": np.where(Z > 1.5, 9999, Z[::-1]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_its_own_rows_give_the_same_fit(name, tmp_path):
    first = deftjax.fit(COLUMNS[name])
    deftjax.save(tmp_path / "fit.npz", first)
    again = deftjax.fit(COLUMNS[name], like=deftjax.load(tmp_path / "fit.npz"))
    assert distance(first.density, again.density) < 1e-3
    assert again.log_evidence == approx(first.log_evidence, abs=0.05)
    assert jax.tree.structure(again) == jax.tree.structure(first)


def test_other_rows_keep_the_choices_and_get_their_own_density():
    first = deftjax.fit(np.maximum(Z, 0).round(1))
    x = np.where(Z[:400] < 1, np.abs(0.5 * two_peaks(400)), 0).round(1)
    fit = deftjax.fit(x, like=first)
    np.testing.assert_array_equal(fit.grid.edges, first.grid.edges)
    assert atoms_of(fit) == {0: approx(np.mean(x == 0))} and fit.status == deftjax.Status.OK
    assert fit.mean() == approx(x.mean(), abs=0.01) and fit.hard_edges[0, 0]


def test_heaps_and_repeats_are_not_taken_for_detail():
    heaped = 50 + np.where(Z[::-1] > 0, np.round(2 * Z) * 5, np.round(10 * Z))
    for x in (heaped, np.repeat(Z[:200], 5)):
        first = deftjax.fit(x)
        again = deftjax.fit(x, like=first)
        assert distance(first.density, again.density) < 0.05
        assert again.counts.sum() == approx(first.counts.sum(), rel=1e-4)


def test_rows_that_leave_the_box_fall_in_the_tails():
    first, x = deftjax.fit(Z), np.r_[Z[:900], 8 + Z[900:]]
    with pytest.warns(deftjax.FitWarning, match="10% of the rows lie past the box"):
        fit, end = deftjax.fit(x, like=first), first.grid.bounds[0, 1]
    assert deftjax.fit(x[:920], like=first).status == deftjax.Status.OK
    assert jax.jit(lambda x: deftjax.fit(x, like=first).status)(x) == deftjax.Status.POOR_FIT
    assert fit.num_dropped == 0 and fit.sf(end) == approx(0.1, abs=0.003)
    assert fit.pdf(end - 0.1) < 1e-3 and 0.02 < fit.sf(8) < 0.06
    assert fit.log_evidence < first.log_evidence - 500
    bounded = deftjax.fit(Z, (None, 5))
    with pytest.warns(deftjax.FitWarning, match="100 samples were dropped"):
        assert deftjax.fit(x, like=bounded).sf(5) == 0


def test_the_gradient_is_smooth_and_brings_strays_back(x64):
    first = deftjax.fit(Z)

    def loss(x):
        fit = deftjax.fit(x, like=first)
        return fit.entropy() - fit.log_evidence / 100

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    x, push = np.r_[9, 0.7 * two_peaks(299)], R(1).normal(size=300)
    values, slopes = both(x + np.array([[0], [1e-6], [-1e-6]]) * push)
    assert slopes[0] @ push == approx((values[1] - values[2]) / 2e-6, rel=1e-3) and slopes[0, 0] > 0
    ends = np.abs(slopes[0, [x[1:].argmin() + 1, x[1:].argmax() + 1]])
    assert np.all(ends < 10 * np.abs(slopes[0]).mean())


def test_an_estimate_may_be_traced_and_carried():
    first = deftjax.fit(1e3 + Z.round(1), **LINE)

    def step(last, x):
        fit = deftjax.fit(x, like=last)
        return fit, fit.mean()

    x = 1e3 + np.array([Z, 0.5 * Z + 1]).round(1)
    last, means = jax.lax.scan(step, first, jnp.asarray(x))
    np.testing.assert_allclose(means, x.mean(axis=1), atol=0.01)
    assert last.alpha == 3 and last.grid.shape == (40,)


@pytest.mark.parametrize("count", [2, 70])
def test_a_batch_takes_one_estimate_or_one_for_each(count):
    x = 0.5 * R(1).normal(size=(count, 200)) + np.linspace(-1, 1, count)[:, None]
    first = deftjax.fit(Z, **LINE)
    fits = deftjax.fit_many(x, like=first)
    assert np.all(fits.grid.bounds == first.grid.bounds)
    assert distance(fits.density[1], deftjax.fit(x[1], like=first).density) < 1e-3
    own = deftjax.fit_many(x, **LINE)
    again = deftjax.fit_many([*x], like=own)
    np.testing.assert_allclose(again.density, own.density, atol=1e-3)


def test_many_rows_and_the_model(r):
    first, x = deftjax.fit(Z, alpha=3, length_scale=2.0, grid_size=40), r.normal(size=100_000)
    fit = deftjax.fit(np.r_[x, 30], like=first)
    assert fit.length_scale == 2 and fit.std() == approx(1, abs=0.02) and fit.num_dropped == 0
    assert fit.sf(10) > 1e-6 and deftjax.fit(Z, like=first, alpha=3).length_scale != 2


def test_columns_are_matched_by_name(r):
    table = pd.DataFrame(r.normal(size=(300, 2)) * [1, 50], columns=["a", "b"])
    first = eager(table, alpha=3, grid_size=16)
    again = eager(table[["b", "a"]], like=first)
    assert again.names == ("a", "b") and distance(again.density, first.density) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (-9, 9)}, "has chosen `bounds`"),
        ({"rounding": 0.1}, "has chosen `rounding`"),
        ({"errors": 0.1}, "for direct data"),
        ({"samples": Z.reshape(-1, 2)}, "has 1 columns"),
        ({"samples": Z + 50}, "outside `bounds` or the box of `like`"),
        ({"like": Z}, "takes an Estimate"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        deftjax.fit(**{"samples": Z, "like": deftjax.fit(Z)} | options)
