"""Point masses are found, are exact in every answer, and leave the density beside them alone."""

import jax
import numpy as np
import pytest
from helpers import LINE, approx, atoms_of, distance, eager, metropolis
from scipy import stats
from vega_datasets import local_data

import deftjax
from deftjax import Status

KEY = jax.random.key(0)


def inflated(r, zeros=1000):
    return np.r_[np.zeros(zeros), r.exponential(6, 2000 - zeros)]


@pytest.mark.parametrize("bounds", [(None, None), (0, None)])
def test_rain(fit, bounds):
    rain = local_data.seattle_weather().precipitation.to_numpy()
    estimate = fit(rain, bounds)
    assert estimate.status == Status.OK
    assert atoms_of(estimate) == {0: approx(np.mean(rain == 0))}
    assert estimate.cdf(-1e-6) <= (0.5 / len(rain) if bounds[0] is None else 0)
    assert estimate.cdf(0.15) == approx(0.574, abs=0.02)
    assert estimate.mean() == approx(rain.mean(), rel=0.01)


def test_a_pile_on_a_bound(fit, r):
    estimate = fit(np.r_[r.normal(50, 12, 1900), np.full(100, 100.0)], (0, 100))
    assert 1 - estimate.cdf(99.0) == approx(0.05, rel=0.01)
    assert estimate.pdf(50.0) == approx(0.95 * stats.norm.pdf(0, 0, 12), rel=0.05)


@pytest.mark.parametrize("fill", [-1, -999, 1e9])
@pytest.mark.parametrize("step", [1e-9, 1])
def test_a_fill_value_leaves_the_density_as_it_is(fit, r, fill, step):
    rest = np.round((20 + r.exponential(6, 1800)) / step) * step
    alone, both = fit(rest), fit(np.r_[rest, np.full(200, fill)])
    assert atoms_of(both) == {fill: approx(0.1)}
    x = np.linspace(21, 40, 20)
    np.testing.assert_allclose(both.pdf(x), 0.9 * alone.pdf(x), rtol=0.01)
    assert both.mean() == approx(0.9 * rest.mean() + 0.1 * fill, rel=1e-3)
    assert both.counts.sum() == approx(2000, rel=1e-4)


def test_answers_are_exact(r):
    x = np.r_[inflated(r, 600), np.full(400, 7.5)]
    estimate = deftjax.fit(x)
    assert atoms_of(estimate) == {0: approx(1 / 4), 7.5: approx(1 / 6)}
    before, after = estimate.cdf(np.array([7.5 - 1e-5, 7.5]))
    in_box = 1 - estimate.cdf(-1e-9) - estimate.sf(estimate.grid.bounds[0, 1])
    assert after - before == approx(in_box / 6, abs=1e-5)
    levels = np.array([0.01, 0.249, before + 1e-4, after - 1e-4])
    np.testing.assert_array_equal(estimate.ppf(levels), [0, 0, 7.5, 7.5])
    drawn = np.asarray(estimate.sample(KEY, 20_000))
    assert np.mean(drawn == 7.5) == approx(1 / 6, abs=0.01)
    assert estimate.variance() == approx(x.var(), rel=0.03)
    assert "16.7 ± 0.76% at 7.5" in repr(estimate)


def test_error_bars_are_those_of_a_beta(r):
    estimate, law = deftjax.fit(inflated(r, 300)), stats.beta(300, 1700)
    assert estimate.atoms.errors[0] == approx(law.std(), rel=1e-4)
    posterior = estimate.posterior(KEY)
    assert stats.kstest(np.asarray(posterior.atoms.masses.draws)[:, 0], law.cdf).pvalue > 0.01
    lower, upper = posterior.band()
    assert lower[0] < estimate.density[0] < upper[0]
    assert posterior.mean().std == approx(inflated(r, 300).std() / 2000**0.5, rel=0.15)
    np.testing.assert_allclose(
        np.sum(estimate.path(4).densities * estimate.grid.volumes, 1), 1, 1e-4
    )


@pytest.mark.parametrize(
    "fit", ["eager", pytest.param("jitted", marks=pytest.mark.slow)], indirect=True
)
def test_on_a_lattice_only_the_excess_is_a_point_mass(fit, r):
    estimate = fit(np.where(r.random(8000) < 0.3, 40, np.round(r.normal(42, 9, 8000))))
    assert atoms_of(estimate) == {40: approx(0.3, abs=0.015)}
    assert estimate.pdf(41.0) == approx(0.7 * stats.norm.pdf(41, 42, 9), rel=0.05)
    counts = fit(r.poisson(8, 2000) * (r.random(2000) < 0.7))
    assert atoms_of(counts) == {0: approx(0.3, abs=0.03)}


@pytest.mark.parametrize(
    "make",
    [
        lambda r: r.poisson(7, 3000),
        lambda r: r.geometric(0.15, 3000),
        lambda r: r.zipf(2.2, 3000),
        lambda r: np.round(r.normal(0, 3, 3000)),
        lambda r: r.integers(1, 21, 3000),
        lambda r: metropolis(r, 3000),
        lambda r: np.repeat(r.normal(size=100), 30),
    ],
)
def test_rounded_and_repeated_values_are_none(fit, r, make):
    assert not atoms_of(fit(make(r)))


def test_nothing_but_point_masses(fit, r):
    x = np.where(r.random(500) < 0.3, 5.0, 2.0)
    estimate, share = fit(x), np.mean(x == 5)
    assert estimate.status == Status.OK
    assert atoms_of(estimate) == {2: approx(1 - share), 5: approx(share)}
    assert estimate.variance() == approx(x.var(), rel=1e-5)
    assert estimate.cdf(4.9) == estimate.cdf(2.0)
    assert np.sum(~np.isin(estimate.sample(KEY, 20_000), [2, 5])) <= 2
    assert atoms_of(fit(np.r_[np.zeros(300), 1.0, 7.0])).keys() == {0, 1, 7}


def test_they_can_be_stated_or_turned_off(r):
    x = np.r_[r.normal(size=500), 0.25, 0.25]
    assert not atoms_of(deftjax.fit(x))
    assert atoms_of(deftjax.fit(x, atoms=[0.25, 9], **LINE)) == {0.25: approx(2 / 502)}
    far = deftjax.fit(x + 1.7e9, atoms=[1.7e9 + 0.25, 9], **LINE)
    assert atoms_of(far) == {1.7e9 + 0.25: approx(2 / 502)}
    with pytest.warns(deftjax.FitWarning, match="50% of the values equal 0. Pass `atoms=True`"):
        plain = deftjax.fit(np.r_[np.zeros(500), r.exponential(size=500)], **LINE)
    assert not atoms_of(plain) and not plain.hard_edges.any()
    off = eager(inflated(r), atoms=False)
    assert not atoms_of(off) and off.counts.sum() == approx(2000)
    with pytest.raises(ValueError, match="is for 1D samples"):
        deftjax.fit(np.c_[x, x], atoms=[0.25])
    with pytest.raises(ValueError, match="is for 1D and 2D samples"):
        deftjax.fit(np.c_[x, x, x], atoms=True)
    with pytest.raises(ValueError, match="finite"):
        deftjax.fit(x, atoms=[np.nan])


def test_weights_set_the_masses(r):
    x = inflated(r)
    assert atoms_of(deftjax.fit(x, weights=np.where(x == 0, 3, 1))) == {0: approx(0.75)}


def test_in_a_batch_and_a_file(r, tmp_path):
    columns = [inflated(r)[::2], r.normal(size=900), np.r_[r.normal(size=900), [-99] * 50], []]
    with pytest.warns(deftjax.FitWarning):
        fits = deftjax.fit_many(columns)
    deftjax.save(tmp_path / "fits", fits)
    fits = deftjax.load(tmp_path / "fits")
    assert np.isnan(fits.atoms.masses[3]).all()
    for x, member, mean in zip(columns[:3], fits, fits.mean()):
        alone = deftjax.fit(x)
        assert atoms_of(member) == pytest.approx(atoms_of(alone))
        assert distance(member.density, alone.density) < 1e-3
        assert mean == approx(x.mean(), abs=0.01)


def test_gradients_reach_locations_and_masses(r):
    x = np.r_[r.normal(size=400), np.full(100, -30.0)].astype("f")

    def mean(x, weights):
        return deftjax.fit(x, weights=weights, atoms=True, **LINE).mean()

    by_x, by_weight = jax.jit(jax.grad(mean, (0, 1)))(x, np.ones(500, "f"))
    np.testing.assert_allclose(by_x, 1 / 500, atol=2e-4)
    np.testing.assert_allclose(by_weight, (x - x.mean()) / 500, atol=2e-4)


def test_a_few_zeros_in_a_rounded_column(fit):
    columns = (np.random.default_rng(seed).exponential(7, 218).round(1) for seed in range(20))
    shares = [fit(np.r_[np.zeros(16), x]).cdf(0.0) for x in columns]
    assert np.sum(np.abs(np.array(shares) - 0.075) < 0.02) >= 19


def test_heaps_beside_a_cap(fit, r):
    x, step = r.lognormal(10.5, 0.7, 5000), r.choice([1e4, 1e3, 1e2], 5000, p=[0.4, 0.4, 0.2])
    estimate = fit(np.minimum(np.round(x / step) * step, 150_000))
    assert estimate.status == Status.OK
    places = np.arange(500, 149_000, 1000)
    truth = stats.lognorm.pdf(places, 0.7, scale=np.exp(10.5))
    assert np.sum(np.abs(estimate.pdf(places) - truth)) * 1000 / 2 < 0.03
    assert atoms_of(estimate) == {150_000: approx(0.022, abs=0.002)}
    assert estimate.counts.sum() == approx(5000, rel=1e-4)


@pytest.mark.parametrize("far", [[1000.0], [-1e9], [-50, 800, 900]])
def test_outliers_leave_the_rest_as_it_is(fit, r, far):
    rest, x = r.normal(size=200), np.linspace(-3, 3, 25)
    both, share = fit(np.r_[rest, far]), 1 / (200 + len(far))
    assert both.status == Status.OK and atoms_of(both) == dict.fromkeys(far, approx(share))
    np.testing.assert_allclose(both.pdf(x), 200 * share * fit(rest).pdf(x), rtol=0.01)


def test_a_heavy_tail_has_no_outliers(r):
    draws = [r.standard_cauchy, lambda n: r.lognormal(0, 2, n), lambda n: r.standard_t(3, n)] * 30
    assert sum(bool(atoms_of(eager(draw(300)))) for draw in draws) <= 3


@pytest.mark.parametrize("place", [10.5, 10.3])
def test_an_imputed_value_off_the_lattice_sets_no_step(fit, r, place):
    rest, x = np.round(r.normal(10, 4, 4000)), np.linspace(4, 16, 25) + 0.2
    both = fit(np.r_[rest, np.full(1000, place)])
    assert list(atoms_of(both).items()) == [(approx(place), approx(0.2))]
    x = x[abs(x - place) > 0.3]
    np.testing.assert_allclose(both.pdf(x), 0.8 * fit(rest).pdf(x), rtol=0.02)
