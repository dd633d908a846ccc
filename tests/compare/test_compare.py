"""Comparing two samples: against known ratios, and under equal truths."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import approx, metropolis, two_peaks
from scipy import stats

import deftjax
from deftjax import DataError, FitWarning, Status, compare

NULLS = {
    "few": lambda r: compare(r.gamma(2, size=10), r.gamma(2, size=10)),
    "unequal": lambda r: compare(r.standard_cauchy(20), r.standard_cauchy(1000)),
    "tied": lambda r: compare(r.poisson(2, 200), r.poisson(2, 300)),
    "weighted": lambda r: compare(
        *r.normal(size=(2, 300)), weights=(None, r.exponential(size=300))
    ),
    "chains": lambda r: compare(metropolis(r, 1000), metropolis(r, 1000), chain=True),
}


@pytest.fixture(scope="module")
def shifted():
    a, b = np.random.default_rng(0).normal(size=(2, 1000))
    return compare(a, b + 0.5)


@pytest.mark.parametrize("name", NULLS)
def test_equal_truths_are_seldom_told_apart(name, r):
    results = [NULLS[name](r) for _ in range(200)]
    p = np.array([c.p_value for c in results])
    assert stats.binomtest(np.sum(p < 0.05), 200, 0.05).pvalue > 0.01
    assert np.mean(p < 0.5) == approx(0.5, abs=0.13)
    assert np.mean([len(c.regions()) > 0 for c in results[:50]]) <= 0.12


def test_a_shift_has_a_straight_log_ratio(shifted):
    x, (points,), (lower, upper) = np.linspace(-1, 1.5, 6), shifted.points, shifted.band()
    np.testing.assert_allclose(shifted.log_ratio(x), x / 2 - 1 / 8, atol=0.15)
    assert np.all((lower < points / 2 - 1 / 8) & (points / 2 - 1 / 8 < upper))
    less, more = shifted.regions()
    assert less[0] < -1.5 < less[1] < 0.25 < more[0] < 2 < more[1]
    assert shifted.p_value < 1e-6 and shifted.log_bayes_factor > 30
    assert "they differ" in repr(shifted) and "more in b" in repr(shifted)


@pytest.mark.parametrize(
    ("kind", "truth"), [("js", 0.0303), ("kl", 0.125), ("hellinger", 0.0308), ("wasserstein", 0.5)]
)
def test_divergences(kind, truth, shifted):
    found = shifted.divergence(kind)
    assert abs(found.mean - truth) < 2.5 * found.std < truth / 2


def test_no_difference_is_said_so_and_its_divergence_reaches_zero():
    result = compare(two_peaks(), two_peaks(seed=1))
    assert "no difference is seen" in repr(result) and result.regions().shape == (0, 2)
    assert result.divergence().interval()[0] == 0 and result.log_bayes_factor < 0


def test_a_ripple_that_the_cdf_hides_is_found(r):
    a, b = r.normal(size=(2, 1000))
    b = b[r.random(1000) < 0.6 + 0.4 * np.sin(6 * b)]
    assert compare(a, b).p_value < 1e-3 < 0.01 < stats.ks_2samp(a, b).pvalue


def test_the_box_the_units_and_the_order_do_not_matter(precision):
    a, b = two_peaks(), 1.2 * two_peaks(seed=1)
    first = compare(a, b)
    for other in (compare(a, b, (-50, 50)), compare(b, a), compare(1e-6 * a + 1e3, 1e-6 * b + 1e3)):
        assert other.log_bayes_factor == approx(first.log_bayes_factor, abs=0.01)
    assert compare(b, a).log_ratio(1.0) == approx(-first.log_ratio(1.0), abs=1e-3)


def test_repeats_are_repeated_rows_and_weights_undo_a_tilt(r):
    (a, b), times = r.normal(size=(2, 300)), r.integers(1, 4, 300)
    repeated = compare(a, np.repeat(b, times)).log_bayes_factor
    assert compare(a, b, repeats=(None, times)).log_bayes_factor == approx(repeated, abs=1e-3)
    undone = compare(a, b + 0.5, weights=(None, np.exp(-b / 2)))
    assert undone.p_value > 0.05 > compare(a, b + 0.5).p_value and undone.sizes[1] < 260


def test_pairs_map_and_a_bad_one_harms_no_other(r):
    a, b = r.normal(size=(2, 3, 200))
    b[1] += 1
    a[2] = np.nan
    batch = jax.jit(jax.vmap(compare))(a, b)
    assert batch.ok.tolist() == [True, True, False] and batch[2].status == Status.NO_DATA
    alone = compare(a[1], b[1])
    assert batch.log_bayes_factor[1] == approx(alone.log_bayes_factor, rel=1e-3)
    np.testing.assert_allclose(batch.regions()[1], alone.regions(), atol=0.1)
    assert batch.log_ratio([0.0, 1.0]).shape == (3, 2) and np.isnan(batch.divergence().mean[2])
    assert "1 have p < 0.05" in repr(batch) and "1 failed" in repr(batch)


def test_gradients(r, x64):
    a, b = r.normal(size=(2, 200))

    @jax.jit
    @jax.value_and_grad
    def loss(shift):
        result = compare(a, b + shift, weights=(None, jnp.exp(shift * b)))
        return result.log_bayes_factor + result.log_ratio(1.0)

    assert loss(0.3)[1] == approx((loss(0.3 + 1e-6)[0] - loss(0.3 - 1e-6)[0]) / 2e-6, rel=1e-3)


def test_a_plane_by_name(r, tmp_path):
    a, b = r.normal(size=(2, 1000, 2))
    b = b @ [[1, 0.5], [0, 0.75**0.5]]
    result = compare(pd.DataFrame(a, columns=["x", "y"]), {"y": b[:, 1], "x": b[:, 0]})
    points = np.array([[1, 1], [1, -1], [0, 0]])
    truth = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(points)
    np.testing.assert_allclose(
        result.log_ratio(points), truth - stats.norm.logpdf(points).sum(1), atol=0.25
    )
    assert (
        result.p_value < 1e-6 and 0.05 < result.regions().mean() < 0.9 and "y from" in repr(result)
    )
    assert compare(a[:500], a[500:]).p_value > 0.05
    assert [ax.get_xlabel() for ax in result.plot()] == ["x", "x"]
    plt.close("all")


def test_the_plot_shows_both_densities(shifted):
    top, bottom = shifted.plot(labels=["old", "new"])
    for line, mean in zip(top.lines, (0, 0.5), strict=True):
        np.testing.assert_allclose(
            line.get_ydata(), stats.norm.pdf(line.get_xdata(), mean), atol=0.05
        )
    assert bottom.get_ylabel() == "ln(new / old)"
    plt.close("all")


def test_dates():
    a, b = (
        np.datetime64("2020-06-01") + (1e6 * x).astype("m8[s]")
        for x in (two_peaks(), two_peaks(seed=1) + 1)
    )
    result = compare(a, b)
    assert result.regions().dtype.kind == "M" and "2020-0" in repr(result)
    assert (
        result.log_ratio(np.datetime64("2020-05-01"))
        < 0
        < result.log_ratio(np.datetime64("2020-06-25"))
    )
    assert result.plot()[1].get_xlabel() == "x"
    plt.close("all")


def test_files_and_pickles(shifted, tmp_path):
    deftjax.save(tmp_path / "two.npz", shifted)
    for again in (deftjax.load(tmp_path / "two.npz"), pickle.loads(pickle.dumps(shifted))):
        assert repr(again) == repr(shifted)
        np.testing.assert_array_equal(again.band(), shifted.band())
    with np.load(tmp_path / "two.npz") as file:
        np.savez(tmp_path / "cut.npz", **dict(file) | {"counts": file["counts"][:, 1:]})
    with pytest.raises(deftjax.FormatError, match="damaged"):
        deftjax.load(tmp_path / "cut.npz")


def test_rows_outside_the_bounds_are_reported():
    with pytest.warns(FitWarning, match="2 samples were dropped"):
        result = compare(np.r_[two_peaks(), 99], np.r_[two_peaks(seed=1), np.nan], (-9, 9))
    np.testing.assert_allclose(result.sizes, 300, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: compare(x, x[:2]), DataError, "Too few"),
        (lambda x: compare(0 * x, 0 * x), DataError, "constant"),
        (lambda x: compare(x, x, weights=(None, x)), DataError, "negative"),
        (lambda x: compare(x, x, (1, 0)), DataError, "do not make a box"),
        (lambda x: compare(x, x, weights=np.abs(x)), ValueError, "must be a pair"),
        (lambda x: compare(x, np.c_[x, x]), ValueError, "got 1 and 2"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(two_peaks())


def test_a_missing_weight_drops_its_row_with_a_warning(r):
    a, b = r.normal(size=(2, 100))
    with pytest.warns(deftjax.FitWarning, match="1 samples were dropped"):
        result = deftjax.compare(a, b, weights=(None, np.r_[np.nan, np.ones(99)]))
    np.testing.assert_allclose(result.sizes, [100, 99], rtol=1e-4)


def test_repeated_rows_count_once():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    once = deftjax.compare(a, b)
    for repeated in (
        deftjax.compare(np.repeat(a, 5), np.repeat(b, 5)),
        deftjax.compare(a, b, repeats=(np.full(500, 5), None)),
    ):
        np.testing.assert_allclose(repeated.sizes, 500, rtol=1e-4)
        assert repeated.p_value == pytest.approx(float(once.p_value), abs=0.005)


@pytest.mark.parametrize(
    "draw",
    [
        lambda r: r.choice(r.normal(size=500), 500),
        lambda r: np.repeat(r.normal(size=15), 5),
        lambda r: np.repeat(r.normal(size=200).round(1), 5),
        lambda r: np.repeat(np.maximum(r.normal(size=200), 0), 5),
        lambda r: np.repeat(r.poisson(4, 200), 5),
    ],
)
def test_copies_raise_no_false_alarms(draw, r):
    assert np.mean([deftjax.compare(draw(r), draw(r)).p_value < 0.05 for _ in range(100)]) < 0.12


def test_levels_are_no_copies(r):
    levels = r.normal(size=25)
    for a, b in (r.choice(levels, (2, 500)), r.poisson(3, (2, 500)), ([1, 2, 3] * 50, [7, 8] * 75)):
        np.testing.assert_allclose(deftjax.compare(a, b).sizes, len(a), rtol=1e-4)


def test_a_fill_value_hides_nothing():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    found = deftjax.compare(np.r_[a, 1e20], b + 3)
    assert found.p_value < 1e-6 and found.divergence().mean == pytest.approx(0.53, abs=0.04)
    with_one, without = (deftjax.compare(x, b + 1).regions() for x in (np.r_[a, 9999], a))
    np.testing.assert_allclose(with_one, without, atol=0.15)


def test_a_constant_sample_differs_at_its_value(r):
    found = deftjax.compare(r.normal(size=500), np.full(300, 0.5))
    below, at, above = found.regions()
    assert at[0] < 0.5 < at[1] < 0.51 and below[0] < -1.5 and above[1] > 1.5
    np.testing.assert_array_equal(np.sign(found.log_ratio([0, 0.5, 1])), [-1, 1, -1])


@pytest.mark.parametrize("value", [3.3, -4.1, 9.0, 100.0, 1e4])
def test_a_constant_sample_beside_the_other_has_a_region(value, r):
    regions = deftjax.compare(r.normal(size=500), np.full(500, value)).regions()
    assert len(regions) == 2
    assert np.sum((regions[:, 0] < value) & (value < regions[:, 1])) == 1


def test_rounded_values_are_no_point_masses(r):
    a, b = r.normal(size=(2, 700))
    lower, upper = deftjax.compare(a.round(1), (b + 0.5).round(1)).band()
    assert np.abs(np.diff(upper - lower))[20:-20].max() < 0.2


def test_a_narrower_rounded_sample_is_no_copies(r):
    a, b = r.normal(size=(2, 700))
    whole = np.round([14 * a, 8 * b - 10])
    # Degrees Fahrenheit that were converted and rounded again lie on no lattice.
    for pair in (whole, np.round(whole / 1.8, 1)):
        np.testing.assert_allclose(deftjax.compare(*pair).sizes, 700, rtol=0.01)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(("shift", "scale"), [(2, 1), (4, 1), (8, 1), (0, 0.3), (2, 0.3)])
def test_rounded_samples_that_differ_are_no_copies(dim, shift, scale, r):
    a, b = r.normal(size=(2, 700, dim))
    found = deftjax.compare(a.round(1), (shift + scale * b).round(1))
    np.testing.assert_allclose(found.sizes, 700, rtol=0.01)


def test_samples_that_are_rounded_differently_are_no_copies(r):
    a, b = r.normal(size=(2, 700))
    for other in (b, (b / 0.18).round() * 0.18):
        np.testing.assert_allclose(deftjax.compare(a.round(1), other).sizes, 700, rtol=0.01)


def test_resampled_rows_count_by_half_however_far_apart(r):
    a, b = (r.choice(x, 700) for x in r.normal(size=(2, 700)))
    for shift in (0, 3, 50):
        np.testing.assert_allclose(deftjax.compare(a, b + shift).sizes, 350, rtol=0.15)


def test_few_rows_cannot_be_very_significant():
    assert deftjax.compare([1, 2, 3], [11, 12, 13]).p_value == pytest.approx(0.1, rel=1e-3)
