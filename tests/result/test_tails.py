"""One normalised distribution with tails, against quadrature and the true laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, approx, check_the_whole_space, eager, mesh
from scipy import stats

import deftjax
from deftjax.sklearn import DeftDensity

R = np.random.default_rng
Z = R(0).normal(size=1000)
LINES = {
    "normal": (Z, None),
    "hard edge": (R(0).exponential(size=100), None),
    "one bound": (R(0).exponential(size=100), (0, None)),
    "heavy": (R(0).standard_t(2, 500), None),
    "zeros": (np.maximum(Z, 0), None),
    "outliers": (np.r_[12, 14, -11, Z[:200]], None),
    "counts": (R(0).poisson(2, 300), None),
    "counts from a bound": (R(0).poisson(2, 300), (0, None)),
    "levels between bounds": (R(0).choice([2, 4, 5], 30), (1, 7)),
    "uneven levels": (R(0).choice([1, 2.3, 7.1, 20], 40), None),
}


@pytest.mark.parametrize("name", LINES)
def test_all_answers_see_one_distribution(name, precision):
    x, bounds = LINES[name]
    fit = eager(x, bounds)
    edges = mesh(*np.asarray(fit.grid.bounds, float)[0], 200_000, 20_000)
    masses = np.asarray(fit.pdf((edges[1:] + edges[:-1]) / 2), float) * np.diff(edges)
    assert masses.sum() == approx(1, abs=2e-3)
    q = np.array([1e-4, 0.003, 0.2, 0.5, 0.9, 0.997, 1 - 1e-4])
    places, step = np.asarray(fit.ppf(q), float), 1e-4 * np.std(x)
    assert np.all(fit.cdf(places - step) <= q + 1e-6) and np.all(fit.cdf(places + step) >= q - 1e-6)
    np.testing.assert_allclose(fit.cdf(places) + fit.sf(places), 1, atol=1e-5)
    drawn, below = np.asarray(fit.sample(0, 100_000)), np.asarray(fit.cdf(places + step))
    seen = np.mean(drawn[:, None] <= places + step, axis=0)
    assert np.all(np.abs(seen - below) <= 4.5 * np.sqrt(below * (1 - below) / 1e5) + 1e-6)
    far = x.max() + 0.6 * np.ptp(x)
    if not np.any(fit.atoms.masses) and fit.sf(far) > 1e-20:
        beyond = np.interp(far, edges[:-1], np.cumsum(masses[::-1])[::-1])
        assert fit.sf(far) == approx(beyond, rel=0.01)


@pytest.mark.parametrize("name", LINES)
def test_the_density_falls_past_an_automatic_end_and_is_zero_past_a_bound(name):
    x, bounds = LINES[name]
    fit, far = eager(x, bounds), np.ptp(x) * np.geomspace(1e-3, 1e9, 50)
    for side, end, bound in zip((-1, 1), np.asarray(fit.grid.bounds)[0], bounds or (None, None)):
        values = np.asarray(fit.logpdf(end + side * far))
        if bound is None:
            assert np.isfinite(values).all() and np.all(np.diff(values) < 1e-5)
            assert fit.ppf((1 + side) / 2) == side * np.inf and values[-1] < values[0] - 50
        else:
            assert np.all(values == -np.inf) and not np.any(fit.p_value(end + side * far))
        assert np.all(fit.logpdf(end + side * far, tails=False) == -np.inf)
    assert np.sum(fit.density * fit.grid.volumes) == approx(1, abs=1e-4)


def test_a_tail_joins_the_field_and_holds_half_a_sample_at_a_hard_edge():
    fit = deftjax.fit(R(0).uniform(-1, 2, 500))
    (low, high), step = fit.grid.bounds[0], 1e-6
    np.testing.assert_allclose(fit.pdf([low - step, high + step]), fit.pdf([low, high]), rtol=0.01)
    np.testing.assert_allclose([fit.cdf(low), fit.sf(high)], 0.5 / 502, rtol=0.01)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    "x",
    [
        R(0).exponential(size=40),
        np.maximum(Z[:100], 0),
        R(0).poisson(2.5, 30),
        np.r_[np.zeros(10), 1000 + Z[:200], np.full(9, 2000)],
    ],
    ids=["an edge", "zeros", "counts", "far from the origin"],
)
def test_data_that_stop_at_zero_seldom_pass_it(x, side):
    """In real columns a new row does so about once in 100 N, where other edges have 1 in 2 N."""
    fit, past = deftjax.fit(side * x), -side * 1e-6 * x.max()
    assert (fit.cdf if side > 0 else fit.sf)(past) < 0.02 / len(x)
    assert np.isfinite(fit.logpdf(-side * x.max()))


def test_a_plane_that_stops_at_zero_seldom_passes_it():
    x = np.c_[R(0).exponential(size=200), Z[:200]]
    assert np.mean(np.asarray(deftjax.fit(x, **PLANE).sample(0, 100_000))[:, 0] < 0) < 0.05 / 200


def test_a_logarithmic_axis_has_a_tail_down_to_zero():
    fit = deftjax.fit(np.exp(Z), (0, None), warp="log")
    values = np.asarray(fit.logpdf(fit.grid.bounds[0, 0] * np.array([0.99, 0.5, 0.01, -1])))
    assert np.all(np.diff(values) < 0) and np.isfinite(values[:3]).all() and fit.ppf(0.0) == 0


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.lognorm(1), stats.t(3)])
def test_the_last_quantile_is_calibrated(law):
    places = [deftjax.fit(law.rvs(300, R(seed))).ppf(1 - 1 / 300) for seed in range(40)]
    assert 0.5 < 300 * np.mean(law.sf(places)) < 2


def test_a_datum_past_the_box_moves_a_posterior():
    theta = np.linspace(0, 9, 1000)
    weights = deftjax.fit(Z).pdf(theta) * stats.norm.pdf(6, theta, 0.3)
    assert 5.2 < np.average(theta, weights=weights) < 6.1


@pytest.mark.parametrize("x", [Z, LINES["counts"][0], LINES["outliers"][0]])
def test_a_record_has_a_chance_near_one_in_n(x):
    assert 0.3 < len(x) * deftjax.fit(x).sf(x.max()) < 2


def test_levels_that_were_not_seen():
    fit = deftjax.fit(x := R(0).lognormal(-2.5, 1.5, 100).round(1))
    before, unseen, after = fit.logpdf([0.4, 0.5, 0.6])
    assert 0.5 not in x and min(before, after) - 2 < unseen < min(before, after)
    drawn = 10 * np.asarray(fit.sample(0, 100_000))
    np.testing.assert_allclose(drawn, np.round(drawn), atol=1e-3)
    assert np.mean(np.round(drawn) == 5) == approx(0.1 * np.exp(unseen), rel=0.15)


@pytest.mark.parametrize("options", [{}, {"grid_size": 64}, {"bounds": (0, None)}])
def test_the_score_of_counts_is_their_log_probability(options):
    x = LINES["counts"][0]
    shares = np.bincount(x)[x] / len(x)
    scores = DeftDensity(**options).fit(x[:, None]).score_samples(x[:, None])
    np.testing.assert_allclose(scores, np.log(shares), atol=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("bounded", [False, True])
def test_outliers_score_lowest(unit, bounded):
    x = unit * LINES["outliers"][0][:, None]
    model = DeftDensity(bounds=(-20 * unit, 20 * unit) if bounded else None).fit(x)
    assert {*np.argsort(model.score_samples(x))[:3]} == {0, 1, 2}
    assert np.all(model.estimate_.p_value(x[:3, 0]) < 0.03)


def test_an_impossible_value_scores_lowest():
    x = R(0).lognormal(0, 1.5, (1000, 1))
    model = DeftDensity().fit(x)
    assert -np.inf < model.score_samples([[-10]])[0] < model.score_samples(x).min()


def test_p_values_are_those_of_the_true_law_in_any_unit():
    x, fit = np.array([0.5, 1, 2, 2.5]), deftjax.fit(R(1).normal(size=50_000))
    np.testing.assert_allclose(fit.p_value(x), 2 * stats.norm.sf(x), rtol=0.08)
    assert np.all(np.diff(np.log(np.asarray(fit.p_value([3, 5, 10, 30]), float))) < 0)
    np.testing.assert_allclose(
        deftjax.fit(1e-20 * Z).p_value(1e-20 * x), deftjax.fit(Z).p_value(x), rtol=0.01
    )
    counts = LINES["counts"][0]
    shares = np.bincount(counts) / len(counts)
    expected = [shares[shares <= share].sum() for share in shares[:6]]
    np.testing.assert_allclose(deftjax.fit(counts).p_value(np.arange(6)), expected, atol=0.01)


def test_tails_under_transforms(x64):
    def answers(x):
        fit = deftjax.fit(x, (None, None), alpha=3, grid_size=40, rounding=0)
        far = jnp.array([-7.0, 6.0])
        return jnp.hstack([fit.logpdf(far), fit.p_value(far) ** 0.1, fit.ppf(1 - 1e-9)])

    x, push = Z[:300].reshape(2, -1), R(1).normal(size=(2, 150))
    both = jax.jit(jax.vmap(lambda x, push: jax.jvp(answers, (x,), (push,))))
    value, slope = both(x, push)
    np.testing.assert_allclose(value[1], answers(x[1]), rtol=1e-5)
    steps = (both(x + 1e-6 * push, push)[0] - both(x - 1e-6 * push, push)[0]) / 2e-6
    np.testing.assert_allclose(slope, steps, rtol=2e-3)


def _all_answers(fit, x):
    values = fit.logpdf(x) + fit.cdf(x) + fit.p_value(x) + fit.ppf(jnp.linspace(1e-6, 0.99, 5))
    return jnp.sum(jnp.where(jnp.isfinite(values), values, 0))


_slopes = jax.jit(jax.grad(_all_answers, (0, 1), allow_int=True))


@pytest.mark.parametrize("name", LINES)
def test_gradients_are_finite_everywhere(name):
    slopes = _slopes(eager(*LINES[name]), jnp.array([-1e6, -0.5, 0, 2, 1e6]))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes) if x.dtype != jax.float0)


@pytest.mark.parametrize("bounds", [None, [(0, None), (None, 1)]])
def test_a_full_plane_has_tails(bounds):
    fit = eager(R(0).random((40, 2)) ** 0.5, bounds, alpha=3, **PLANE)
    check_the_whole_space(fit, 200, 2e-3)
    assert np.isfinite(fit.logpdf([[-0.1, 0.5], [0.5, 1.1]])).all() == (bounds is None)
    assert np.isfinite(fit.logpdf([[9, 0.5], [0.5, -9], [9, -9]])).all()


def test_a_cube_has_tails():
    check_the_whole_space(eager(R(0).random((60, 3)), alpha=3, grid_size=8), 40, 5e-3)


@pytest.mark.parametrize("lean", [0, 0.9])
def test_a_plane_falls_along_every_ray(lean):
    x = R(0).normal(size=(1000, 2)) @ np.linalg.cholesky([[1, lean], [lean, 1]]).T
    fit, turns = eager(x, alpha=3, **PLANE), np.linspace(0, 2 * np.pi, 72)
    points = np.geomspace(8, 1e4, 30)[:, None, None] * np.c_[np.cos(turns), np.sin(turns)]
    values = np.asarray(fit.logpdf(points))
    assert np.isfinite(values).all() and np.all(np.diff(values, axis=0) < 0)


def test_a_value_between_two_levels_counts_for_one():
    fit = deftjax.fit(np.repeat([0, 1], [700, 300]))
    np.testing.assert_allclose(fit.pdf(np.array([0.49, 0.5, 0.51])), [0.7, 0.3, 0.3], atol=1e-3)


@pytest.mark.parametrize("zeros", [0, 0.6])
def test_a_heavy_tail_in_a_plane_keeps_the_spread_of_its_samples(zeros):
    for seed in range(4):
        x = R(seed).lognormal(0, 2.5, (1000, 2)) * (R(seed).random((1000, 2)) >= zeros)
        ratios = deftjax.fit(x).std() / x.std(0)
        assert np.all((ratios > 0.7) & (ratios < 1.25))


def test_samples_in_one_cell_have_no_spread_to_keep():
    with pytest.warns(deftjax.FitWarning):
        fit = deftjax.fit(np.exp(Z / 100), (1e-9, 1e5), binning="nearest", warp="log", grid_size=8)
    assert fit.ok and np.sum(fit.density * fit.grid.volumes) == approx(1, abs=1e-4)
