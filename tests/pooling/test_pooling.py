"""Related datasets, against their true densities. One grid size lets them share programs."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import distance
from scipy import stats

import deftjax
from deftjax import FitWarning, Status

X, LINE = np.linspace(-8, 8, 801), {"grid_size": 64}


def peaks(share, shift=0.0):
    return share * stats.norm.pdf(X, shift - 1.5, 0.6) + (1 - share) * stats.norm.pdf(
        X, shift + 1.5, 0.8
    )


def drawn(truths, rows, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([np.interp(rng.random(rows), p.cumsum() / p.sum(), X + 0.01) for p in truths])


def errors(fits, truths):
    """D_geo."""
    q, p = np.asarray(fits.pdf(X), float), np.asarray(truths)
    overlap = np.sqrt(p * q).sum(-1) / np.sqrt(p.sum(-1) * q.sum(-1))
    return 2 * np.arccos(np.minimum(overlap, 1))


def pool(datasets, *bounds, **options):
    return deftjax.fit_many(datasets, *bounds, pool=True, **LINE | options)


SHARES = np.random.default_rng(0).beta(3, 3, 40)
TRUTHS = [peaks(share) for share in SHARES]
SAMPLES = drawn(TRUTHS, 20)
PLACES = np.linspace(0, 1, 40)


@pytest.fixture(scope="module")
def fits():
    return pool(SAMPLES)


@pytest.fixture(scope="module")
def drifting():
    days = np.datetime64("2024-01-01") + np.arange(0, 400, 10)
    return deftjax.fit_many(drawn([peaks(0.5, 2 * s - 1) for s in PLACES], 20), along=days, **LINE)


def test_members_beat_their_own_fits_and_the_joint_one(fits):
    pooled = errors(fits, TRUTHS).mean()
    assert pooled < 0.55 * errors(deftjax.fit_many(SAMPLES, **LINE), TRUTHS).mean()
    assert pooled < 0.75 * errors(deftjax.fit(SAMPLES.ravel(), **LINE), TRUTHS).mean()
    assert np.ptp(fits.grid.bounds, axis=0).max() == 0 and "40 pooled" in str(fits)
    np.testing.assert_allclose(np.sum(fits.density * fits.grid.volumes, axis=1), 1, rtol=1e-4)
    np.testing.assert_allclose(fits.to_frame()["samples"], 20, rtol=1e-4)


def test_identical_members_are_as_good_as_one_fit_of_all(precision):
    truths = [peaks(0.4)] * 40
    x = drawn(truths, 20)
    assert errors(pool(x), truths).mean() < 1.3 * errors(deftjax.fit(x.ravel(), **LINE), truths[0])


def test_an_odd_member_is_fitted_alone_and_harms_no_other():
    truths = [stats.norm.pdf(X, 0, 0.4), *[peaks(0.5)] * 39]
    x = drawn(truths, 100)
    fits = pool(x)
    assert "unlike the others" in str(fits[0]) and "  like the others" in str(fits[1])
    assert errors(fits[0], truths[0]) < 1.2 * errors(deftjax.fit(x[0], **LINE), truths[0])
    assert errors(fits[1:], truths[1:]).mean() < 1.25 * errors(pool(x[1:]), truths[1:]).mean()


def test_bands_hold_the_truth(fits):
    x, (lower, upper) = np.asarray(fits.grid.centers[0][0]), fits.band(0, n=100)
    true = np.array([np.interp(x, X, p) for p in TRUTHS])
    assert 0.83 < np.average((lower <= true) & (true <= upper), weights=true) < 0.97


def test_draws_say_what_they_are_worth(fits):
    worth = np.asarray(fits.posterior(0, n=100).effective_sample_size)
    assert np.all((worth > 20) & (worth <= 100)) and np.median(worth) > 70 and worth.min() < 100


def test_bands_hold_the_doubt_about_what_is_shared():
    """Identical members leave no other doubt. Their share below 0 is that of all the rows."""
    spread = pool(drawn([peaks(0.5)] * 40, 20))[0].posterior(0).cdf(0.0).std
    assert 0.8 < spread / np.sqrt(0.25 / 800) < 2.2


def test_members_with_no_rows_or_one_get_wide_answers():
    fits = pool([*SAMPLES, [], [-1.5]])
    assert fits.ok.all() and "no rows of its own" in str(fits[40])
    empty, single, full = (fits[i].posterior(0).cdf(0.0) for i in (40, 41, 0))
    assert empty.std == pytest.approx(SHARES.std(), rel=0.35) and full.std < 0.7 * single.std
    assert empty.mean == pytest.approx(SHARES.mean(), abs=0.06) and single.mean > empty.mean + 0.02
    assert distance(np.exp(fits[40].logpdf(X, tails=False)), np.mean(TRUTHS, axis=0)) < 0.15


def test_unusable_members_are_flagged_and_change_no_other(fits):
    weights = [np.ones(20)] * 41 + [-np.ones(20)]
    with pytest.warns(FitWarning, match="1 CONSTANT, 1 BAD_WEIGHTS"):
        more = pool([*SAMPLES, np.full(20, -9999.0), 100 + SAMPLES[0]], weights=weights)
    assert np.isnan(more.density[40:]).all()
    np.testing.assert_allclose(more.density[:40], fits.density, atol=2e-3)


def test_the_order_and_the_chunks_do_not_matter(fits):
    np.testing.assert_allclose(
        pool(SAMPLES[::-1], chunk_size=16).density[::-1], fits.density, atol=2e-3
    )


def test_weights_count_for_their_effective_size():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1.5, (40, 100))
    weights = (
        stats.norm.pdf(x, 0.5) / stats.norm.pdf(x, 0, 1.5) * 10.0 ** rng.integers(-9, 9, (40, 1))
    )
    fits = pool(x, weights=weights)
    assert errors(fits, stats.norm.pdf(X, 0.5)).mean() < 0.07
    kish = weights.sum(1) ** 2 / (weights**2).sum(1)
    np.testing.assert_allclose(fits.counts.sum(1), kish, rtol=1e-3)


def test_bounds_warps_and_far_origins(r):
    scales = r.lognormal(0, 0.3, 40)
    x = r.lognormal(0, 1.5, (40, 30)) * scales[:, None]
    fits = pool(x, (0, None), warp="log")
    assert np.abs(np.log(fits.median() / scales)).mean() < 0.25 and fits.grid.warped.all()
    far = pool(SAMPLES + 1.7e9)
    np.testing.assert_allclose(far.mean() - 1.7e9, pool(SAMPLES).mean(), atol=0.01)
    assert far.update(SAMPLES[0] + 1.7e9).mean() == pytest.approx(far.mean()[0], abs=0.1, rel=0)


def test_a_periodic_axis(r):
    places = r.normal(np.pi, 0.3, 40)
    fits = pool(r.vonmises(places[:, None], 3, (40, 30)), (-np.pi, np.pi), periodic=True)
    x = np.linspace(-np.pi, np.pi, 200)
    true = stats.vonmises.pdf(x, 3, places[:, None])
    assert np.abs(fits.pdf(x) - true).mean() < 0.15 * true.mean()


def test_rounding_that_one_member_could_not_show():
    samples = np.array([drawn(TRUTHS, 10, seed) for seed in range(4)])
    exact, rounded = (
        np.mean([errors(pool(x), TRUTHS) for x in each])
        for each in (samples, np.round(samples * 2) / 2)
    )
    assert rounded < 1.1 * exact


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    dry = rng.beta(6, 6, 40)
    x = rng.gamma(3, size=(40, 20)) * (rng.random((40, 20)) > dry[:, None])
    return dry, x, pool(x)


def test_shared_point_masses_are_pooled_too(rain):
    dry, x, fits = rain
    places, masses, spreads = (np.asarray(one)[:, 0] for one in fits.atoms)
    assert not places.any() and np.std(masses - dry) < 0.9 * np.std(np.mean(x == 0, axis=1) - dry)
    assert 0.7 < np.std((masses - dry) / spreads) < 1.4
    assert fits.typical.atoms.masses[0] == pytest.approx(np.mean(x == 0), abs=0.02)
    assert 0.5 < fits.update([0, 0, 0, 0]).atoms.masses[0] < 0.8


def test_a_discrete_column(r):
    chances = r.dirichlet([20, 10, 5, 3], 40)
    x = np.array([r.choice([1.0, 2, 3, 5], 15, p=p) for p in chances])
    fits, own = pool(x), np.mean(x[..., None] == [1, 2, 3, 5], axis=1)
    assert np.abs(fits.atoms.masses[:, :4] - chances).mean() < 0.7 * np.abs(own - chances).mean()
    assert "discrete, on 4 values" in str(fits[0])
    with pytest.warns(FitWarning, match="1 samples were dropped"):
        assert fits.update([1, 4]).mean() < fits.typical.mean()


def test_typical_and_new_members(fits):
    assert errors(fits.typical, np.mean(TRUTHS, axis=0)) < 0.12
    truths = [peaks(share) for share in np.linspace(0.2, 0.8, 6)]
    new = [errors(fits.update(x), p) for x, p in zip(drawn(truths, 20, 1), truths)]
    assert np.mean(new) < 1.3 * errors(fits, TRUTHS).mean()
    twice = fits.update(SAMPLES[0], repeats=np.full(20, 2))
    np.testing.assert_allclose(
        twice.density, fits.update(np.tile(SAMPLES[0], 2)).density, atol=1e-3
    )
    assert fits[5:].typical is fits.typical
    with pytest.warns(FitWarning, match="wider `bounds`"):
        fits.update([0, 1, 99])


def test_a_drift_is_followed_between_dates(drifting):
    truths = [peaks(0.5, 2 * s - 1) for s in PLACES]
    assert errors(drifting, truths).mean() < 0.75 * errors(pool(drawn(truths, 20)), truths).mean()
    between = drifting.at(["2024-02-15", "2024-12-01"])
    assert errors(between, [peaks(0.5, 2 * day / 390 - 1) for day in (45, 335)]).max() < 0.25
    assert drifting.update([-1.0], along="2024-02-15").mean() < -0.4
    assert errors(drifting.typical, np.mean(truths, axis=0)) < 0.12
    with pytest.warns(FitWarning, match="far beyond"):
        drifting.at("2030-01-01")


def test_along_by_label(drifting):
    x, days = drawn([peaks(0.5, 2 * s - 1) for s in PLACES], 20), np.arange(0, 400, 10)
    table = pd.DataFrame({"x": x.ravel(), "day": np.repeat(days, 20)})
    shuffled = pd.Series(days, days).sample(frac=1, random_state=0)
    for along in ("labels", shuffled, shuffled.to_dict()):
        fits = deftjax.fit_many(table.groupby("day"), along=along, **LINE)
        np.testing.assert_allclose(fits.density, drifting.density, atol=2e-3)


@pytest.mark.parametrize("name", ["fits", "drifting", "rain"])
def test_files_and_pickles_keep_all(name, request, tmp_path):
    before = request.getfixturevalue(name)
    before, where = before[2] if name == "rain" else before, {"drifting": "2024-03-01"}.get(name)
    deftjax.save(tmp_path / "pool.npz", before)
    for after in (deftjax.load(tmp_path / "pool.npz"), pickle.loads(pickle.dumps(before))):
        for ask in (
            lambda f: f.typical.density,
            lambda f: f.update([0, 1, 2], along=where).density,
            lambda f: f[3].posterior(0).densities,
        ):
            np.testing.assert_array_equal(ask(after), ask(before))


def test_a_batch_of_them_passes_through_transforms(fits):
    np.testing.assert_allclose(jax.vmap(lambda one: one.mean())(fits), fits.mean(), atol=1e-5)
    with pytest.raises(ValueError, match="transforms drop it"):
        jax.tree.map(lambda x: x, fits).typical  # noqa: B018


def test_strict_settings_and_transfer_guards(rain):
    with (
        jax.transfer_guard("disallow"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        fits = deftjax.fit_many(rain[1], along=PLACES, **LINE)
        answers = fits.at(0.5).density, fits.update([1], along=0).band()[0], fits.typical.density
    assert np.isfinite(answers).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 3}, "do not take `alpha`"),
        ({"errors": 0.1}, "do not take `errors`"),
        ({"upper": SAMPLES + 1}, "do not take intervals"),
        ({"bounds": [(-9 - i, 9) for i in range(40)]}, "share one grid"),
        ({"along": [1, 2]}, "one value for each of 40"),
        ({"along": np.r_[np.nan, PLACES[1:]]}, "missing or infinite"),
        ({"along": "labels"}, "mapping or a groupby"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pool(SAMPLES, **options)


def test_questions_that_have_no_answer(fits, drifting):
    for ask, message in (
        (lambda: fits.at(1), "follows no covariate"),
        (lambda: drifting.update([1]), "as `along=`"),
        (lambda: fits[0].path(), "no flow"),
        (lambda: deftjax.fit(SAMPLES[0], **LINE).typical, "pool=True"),
        (lambda: pool(np.zeros((3, 9, 3))), "one column or two"),
    ):
        with pytest.raises(ValueError, match=message):
            ask()


def test_one_member_and_none_that_can_be_used():
    x = drawn(TRUTHS[:1], 500)
    assert errors(pool(x), TRUTHS[0]) < 1.3 * errors(deftjax.fit(x[0], **LINE), TRUTHS[0])
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        assert list(pool([[], [np.nan]]).status) == [Status.NO_DATA] * 2


@pytest.mark.parametrize("strays", [[9999], [-1e20], [15], [9999] * 6, [500, 900, 2e3, 3e3, 9e3]])
def test_strays_in_one_member_reach_no_other(strays):
    x = np.random.default_rng(0).normal(size=(21, 30))
    x[-1, -len(strays) :] = strays
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = pool(x)
    np.testing.assert_allclose(fits.mean()[:-1], 0, atol=0.1)
    np.testing.assert_allclose([*fits.std()[:-1], fits.typical.std()], 1, atol=0.1)
    assert fits.std()[-1] == pytest.approx(x[-1].std(), rel=0.3) and not fits.num_dropped.any()


@pytest.mark.parametrize("step", [2, 10, 1e6])
def test_members_that_lie_far_apart_keep_their_own_spread(step, tmp_path):
    x = np.random.default_rng(0).normal(size=(22, 30))
    places = step * np.arange(22)
    deftjax.save(tmp_path / "pool.npz", pool((x + places[:, None])[1:]))
    fits = deftjax.load(tmp_path / "pool.npz")
    np.testing.assert_allclose(fits.std(), x[1:].std(axis=1), rtol=0.1)
    np.testing.assert_allclose(fits.mean() - places[1:], x[1:].mean(axis=1), atol=0.05)
    assert fits[3].posterior(0).mean().std == pytest.approx(x[4].std() / 30**0.5, rel=0.3)
    assert fits.update(x[0] + 5.5 * step).std() == pytest.approx(x[0].std(), rel=0.1)


def test_a_later_member_past_the_box_is_fitted_alone(fits):
    x = SAMPLES[0] + 20
    assert fits.update(x).mean() == pytest.approx(x.mean(), abs=0.1)
    assert fits.update(np.r_[SAMPLES[0], x]).cdf(10.0) == pytest.approx(0.5, abs=0.03)


def test_a_member_is_charged_for_rows_past_the_bounds():
    x = SAMPLES.copy()
    x[0, :10] += 50
    with pytest.warns(FitWarning, match="dropped from 1"):
        assert pool(x, (-6, 6)).log_evidence[0] < pool(SAMPLES, (-6, 6)).log_evidence[0] - 50


def test_a_pool_past_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="limit of 65,536 cells"):
        pool(SAMPLES, grid_size=2_000_000)
