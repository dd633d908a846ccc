"""Lines of point masses in 2D, against the distributions that the data were drawn from."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, approx, atoms_of, check_the_whole_space, distance, eager, rain, two_blobs
from scipy import special, stats

import deftjax
from deftjax import Status


@functools.cache
def weather():
    x = rain(3000)
    return x, x[:, 0] == 0, deftjax.fit(x)


def chance_of_dry(temperature):
    return special.expit((temperature - 15) / 5)


def test_no_rain_is_negative_and_each_marginal_has_its_point_mass():
    x, dry, fit = weather()
    assert fit.status == Status.OK and fit.pdf([-0.01, 10]) < 1e-6
    assert atoms_of(fit.project(0)) == {0: approx(dry.mean())}
    assert not atoms_of(fit.project(1)) and not atoms_of(fit)
    for a in range(2):
        places = np.quantile(x[:, a], [0.2, 0.5, 0.7, 0.9, 0.99])
        seen = np.mean(x[:, a, None] <= places, axis=0)
        np.testing.assert_allclose(fit.project(a).cdf(places), seen, atol=0.012)
        assert fit.project(a).counts.sum() == approx(len(x))
    np.testing.assert_allclose(fit.mean(), x.mean(axis=0), rtol=0.005)
    np.testing.assert_allclose(fit.covariance(), np.cov(x.T), rtol=0.03)
    assert np.sum(fit.density * fit.grid.volumes) == approx(1) and fit.counts.sum() == approx(3000)
    assert fit.mode()[0] == 0 and f"has point masses: {100 * dry.mean():.3g} ±" in repr(fit)
    printed = repr(fit).split("correlation")[1].split()[0]
    assert float(printed) == approx(np.corrcoef(x.T)[0, 1], abs=0.015)


def test_conditionals_cross_the_line_or_run_along_it():
    x, dry, fit = weather()
    temperatures = np.array([5.0, 12, 20])
    atoms = fit.given({1: temperatures}).atoms
    assert not atoms.locations[:, 0].any()
    assert np.all(np.abs(atoms.masses[:, 0] - chance_of_dry(temperatures)) < 3 * atoms.errors[:, 0])
    along, wet = fit.given({0: 0}), fit.given({0: 0.5})
    assert along.mean() == approx(x[dry, 1].mean(), abs=0.02) and not atoms_of(along)
    assert wet.mean() == approx(x[~dry, 1].mean(), abs=0.7)
    swapped = fit.project(1, 0)
    assert swapped.given({1: 0}).mean() == approx(along.mean())
    assert swapped.pdf([15, 0]) == approx(fit.pdf([0, 15]), rel=1e-5)


def test_samples_lie_on_the_line():
    x, dry, fit = weather()
    drawn = np.asarray(fit.sample(0, 20_000))
    on_line = drawn[:, 0] == 0
    assert drawn[:, 0].min() == 0 and on_line.mean() == approx(dry.mean(), abs=0.01)
    assert stats.ks_2samp(drawn[on_line, 1], x[dry, 1]).pvalue > 0.05


def test_information_entropy_and_evidence_are_those_of_the_mixed_distribution():
    x, dry, fit = weather()
    t, p = x[:, 1], chance_of_dry(x[:, 1])
    # The temperature tells only whether it rains.
    information = np.mean(np.log(np.where(dry, p / p.mean(), (1 - p) / (1 - p.mean()))))
    assert fit.mutual_information() == approx(information, abs=0.01)
    own = np.where(dry, np.log(p), np.log1p(-p) + stats.gamma.logpdf(x[:, 0] + dry, 2, scale=2))
    truth = own + stats.norm.logpdf(t, 12, 6)
    cell = np.diff(fit.grid.edges[0])[0]
    assert fit.entropy() == approx(dry.mean() * np.log(cell) - truth.mean(), abs=0.02)
    assert -150 < fit.log_evidence - truth.sum() < 0


def test_error_bars_cover_the_shares_and_the_lines():
    x, dry, fit = weather()
    share = fit.project(0).posterior(0).cdf(0.0)
    assert share.std == approx(np.sqrt(dry.var() / len(x)), rel=0.15)
    along = fit.given({0: 0}).posterior(0).mean()
    assert along.std == approx(stats.sem(x[dry, 1]), rel=0.2)
    cut = fit.given({1: 12})
    assert cut.posterior(0).atoms.errors[0] == approx(cut.atoms.errors[0], rel=0.35)


def test_two_lines_cross_and_one_may_lie_far_off(r):
    x = np.maximum(r.multivariate_normal([0.5, 0.5], [[1, 0.6], [0.6, 1]], 3000), 0)
    x[:150, 1] = -999
    fit, dry = deftjax.fit(x), x[:, 0] == 0
    assert atoms_of(fit.project(1)) == {-999: approx(0.05), 0: approx(np.mean(x[:, 1] == 0))}
    expected = {y: approx(np.mean(x[dry, 1] == y)) for y in (-999, 0)}
    assert atoms_of(fit.given({0: 0})) == expected
    assert fit.grid.bounds[1, 0] == -999 and fit.pdf([1, -500]) < 1e-24  # only a tail lies there
    assert np.sum(fit.density * fit.grid.volumes) == approx(1)
    np.testing.assert_allclose(fit.std(), x.std(axis=0), rtol=0.01)


def test_a_discrete_column_has_only_lines(r):
    level = r.integers(3, size=3000)
    level[:2] = 3
    x = np.c_[level, r.normal(4.0 * level, 1 + level / 2)]
    fit = deftjax.fit(x)
    assert "column 0      is discrete" in repr(fit) and fit.status == Status.OK
    for k in range(3):
        assert fit.given({0: k}).std() == approx(x[level == k, 1].std(), rel=0.02)
    odds = stats.norm.pdf(6, [0, 4, 8], [1, 1.5, 2])
    np.testing.assert_allclose(fit.given({1: 6}).atoms.masses[:3], odds / odds.sum(), atol=0.05)
    with pytest.raises(deftjax.DataError, match="discrete column"):
        fit.given({0: 0.5})


def test_two_discrete_columns_are_their_table(r):
    first = r.integers(4, size=3000)
    x = np.c_[first, r.binomial(first, 0.5)]
    fit, table = deftjax.fit(x), stats.contingency.crosstab(*x.T).count / len(x)
    information = stats.entropy(table.sum(0)) + stats.entropy(table.sum(1))
    assert fit.mutual_information() == approx(information - stats.entropy(table.ravel()))
    assert fit.log_evidence == approx(-len(x) * stats.entropy(table.ravel()))
    np.testing.assert_array_equal(fit.mode(), [0, 0])


def test_in_blocks_with_weights_and_rounded():
    x = rain(70_000).round(0)
    weights = np.where(x[:, 1] > 12, 2.0, 1)
    x[:, 0] = rain(70_000)[:, 0]
    fit, dry = eager(x, weights=weights, **PLANE), x[:, 0] == 0
    assert atoms_of(fit.project(0)) == {0: approx(np.average(dry, weights=weights))}
    along = fit.given({0: 0})
    assert along.mean() == approx(np.average(x[dry, 1], weights=weights[dry]), abs=0.03)
    assert along.pdf(18.5) == approx(along.pdf(np.array([18, 19])).mean(), rel=0.05)


def test_files_and_pickles_keep_them(tmp_path):
    fit = weather()[2]
    deftjax.save(tmp_path / "cut", fit.given({1: 12}))
    deftjax.save(tmp_path / "fit", fit)
    assert atoms_of(deftjax.load(tmp_path / "cut")) == atoms_of(fit.given({1: 12}))
    for again in (deftjax.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit) and again.pdf([0, 15]) == fit.pdf([0, 15])
    posterior = fit.posterior(0)
    again = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(again._draws.atoms.curves, posterior._draws.atoms.curves)


def test_they_can_be_turned_off_and_a_pool_has_none():
    x = rain(500)
    with pytest.warns(deftjax.FitWarning, match="of column 0 equal 0. Pass `atoms=True`"):
        assert not atoms_of(deftjax.fit(x, atoms=False).project(0))
    with pytest.raises(ValueError, match="1D only"):
        deftjax.fit_many([x, x], pool=True, atoms=True)


def test_under_jit_vmap_and_grad(x64):
    """The plain model has the same lines, in a smaller program."""
    options = {"alpha": 3, "atoms": True, "rounding": 0, **PLANE}

    def loss(x):
        fit = deftjax.fit(x, **options)
        return fit.logpdf(jnp.array([x[0, 0], 15])) + fit.mean()[0] + fit.log_evidence / 100

    x = rain(400)
    x = x[np.argsort(x[:, 0])]
    stack = np.stack([x, x + [1, 0] * np.random.default_rng(1).random(x.shape)])
    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    values, gradients = both(stack)
    assert values[0] == approx(loss(x))
    direction = np.random.default_rng(0).normal(size=stack.shape)
    direction[0, x[:, 0] == 0, 0] = 0.7
    up, down = (both(stack + step * direction)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose((gradients * direction).sum((1, 2)), (up - down) / 2e-6, rtol=1e-4)
    stack[0, :, 0], stack[1] = np.arange(400) % 3, np.sign(two_blobs())
    assert np.isfinite(both(stack)[1]).all()


def test_in_a_batch():
    datasets = [rain(400), two_blobs()]
    options = {"alpha": 3, "atoms": True, **PLANE}
    fits = deftjax.fit_many(datasets, **options)
    for x, mean, masses in zip(datasets, fits.mean(), fits.project(0).atoms.masses):
        np.testing.assert_allclose(mean, eager(x, **options).mean(), rtol=1e-3)
        assert masses.sum() == approx(np.mean(x[:, 0] == 0))


def test_nothing_is_impossible_beside_lines(r):
    x = np.c_[r.poisson(2, 200), r.normal(size=200)]
    fit = eager(x, **PLANE)
    values = fit.logpdf([[2, 0], [x[:, 0].max() + 1, 0], [2, 9], [50, -50]])
    assert np.isfinite(values).all() and np.all(values[1:] < values[0] - 3)
    drawn = np.asarray(fit.sample(0, 50_000))
    assert np.all(drawn[:, 0] % 1 == 0) and 0 < np.mean(~np.isin(drawn[:, 0], x[:, 0])) < 1 / 200


@pytest.mark.parametrize("x", [rain(400), two_blobs() @ [[1, 1], [0, 0.05]]], ids=["lines", "thin"])
def test_a_plane_takes_its_frame_and_its_lines_from_another(x):
    first = eager(x, **PLANE)
    assert distance(eager(x, like=first).density, first.density) < 0.01
    half = eager(x[::2], like=first)
    assert (
        np.all(half.grid.bounds == first.grid.bounds)
        and distance(half.density, first.density) < 0.3
    )


def test_far_points_of_the_default_plane_fall_with_their_distance(r):
    fit = eager(r.normal(size=(1000, 2)), **PLANE)
    assert np.all(np.diff(fit.logpdf([[0, 5], [5, 5], [0, 20], [-300, 1]])) < 0)
    check_the_whole_space(fit, 200, 2e-3)
