"""Pickles. Those in `formats/` were written by the first release, and `1-answers.json` too."""

import copy
import json
import pickle
import pickletools

import equinox as eqx
import jax
import joblib
import numpy as np
import pytest
from helpers import FORMATS, LINE, approx, distance, two_peaks

import deftjax

KEY, Q = jax.random.key(0), np.linspace(-3, 2, 6)
ANSWERS = json.loads((FORMATS / "1-answers.json").read_text())


def old(name):
    return pickle.loads((FORMATS / f"1-{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_old_models():
    line, plane = old("line"), joblib.load(FORMATS / "1-plane.joblib")
    for name, model, points in (("line", line, Q[:, None]), ("plane", plane, np.c_[Q, Q] / 2 + 1)):
        in_box = model.estimate_.logpdf(points.squeeze(), tails=False)
        np.testing.assert_allclose(in_box, ANSWERS[name], atol=1e-4)
        # The tails take the same share everywhere, of less than one sample.
        taken = in_box - model.score_samples(points)
        assert np.ptp(taken) < 1e-5 and 0 < taken[0] < 1 / model.estimate_.counts.sum()
    estimate = line.estimate_
    assert type(estimate) is deftjax.Estimate and type(estimate.grid) is deftjax.Grid
    lower, upper = estimate.band(KEY)
    assert np.all((lower < estimate.density) & (estimate.density < upper))
    assert line.fit(two_peaks()[:, None]).estimate_.pdf(0.0) == approx(estimate.pdf(0.0), rel=0.05)


def test_old_batch(tmp_path):
    fits = old("batch")
    assert fits.ok.tolist() == [True, False, True] and fits.names == ("x",)
    # On these 40 cells the first release's curve missed their masses by up to 1.1%.
    np.testing.assert_allclose(fits[2].logpdf(Q), ANSWERS["batch"], atol=0.012)
    assert fits[0].mean() == approx(1.7e9 + two_peaks().mean(), abs=1e-2, rel=0)
    deftjax.save(tmp_path / "fits", fits)
    assert repr(deftjax.load(tmp_path / "fits")) == repr(fits)


def test_all_else_that_was_pickled():
    others, fit = old("others"), deftjax.fit(two_peaks(), **LINE)
    np.testing.assert_allclose(others["grid"].centers, fit.grid.centers, atol=1e-5)
    assert others["posterior"].entropy().mean == approx(ANSWERS["entropy"], rel=0.01)
    assert others["summary"].mean == approx(ANSWERS["mean"], rel=1e-5)
    assert distance(others["path"].densities[0], fit.path(4).densities[0]) < 1e-3
    assert others["accumulator"].add(two_peaks()).fit(alpha=3).counts.sum() == approx(600)
    assert others["status"] is deftjax.Status.OK and "constant" in str(others["error"])


@pytest.mark.parametrize("protocol", [0, pickle.HIGHEST_PROTOCOL])
def test_new_pickles_name_no_private_class(protocol):
    fit = deftjax.fit(two_peaks() + 1.7e9, **LINE)
    posterior = fit.posterior(KEY)
    odd = jax.device_get(fit), eqx.filter(fit, eqx.is_inexact_array)
    results = fit, fit.grid, posterior, posterior.mean(), fit.path(4), *odd
    data = pickle.dumps(results, protocol)
    texts = {
        text.split()[0] for _, text, _ in pickletools.genops(data) if str(text)[:8] == "deftjax."
    }
    assert texts == {"deftjax._storage.pickles"}
    for copies in (pickle.loads(data), copy.deepcopy(results)):
        jax.tree.map(np.testing.assert_array_equal, copies, results)
        assert isinstance(copies[0].density, jax.Array)
        assert isinstance(copies[-2].density, np.ndarray)
    counts = pickle.loads(pickle.dumps(deftjax.Accumulator((-6, 6), grid_size=40).add(Q), protocol))
    assert counts.add(Q).counts.sum() == approx(12)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_fit", "tune"),
        ("_batch.many", "fit_many"),
        ("_streaming", "Accumulator"),
        ("_distance", "geodesic_distance"),
        ("_counting.grid", "Grid"),
        ("_eager.cache", "use_cache"),
        ("_eager.threads", "one_blas_thread"),
    ],
)
def test_public_names_open_under_the_modules_of_earlier_releases(module, name):
    assert pickle.loads(f"cdeftjax.{module}\n{name}\n.".encode()) is getattr(deftjax, name)


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("deftjax._storage.record.FORMAT_VERSION", 99)
        data = pickle.dumps(deftjax.fit(two_peaks(), **LINE))
    with pytest.raises(deftjax.FormatError, match="version 99"):
        pickle.loads(data)


def test_format_5_of_draws_and_of_derived_estimates():
    """From normal quantiles: rounded about 3; cut off at 0; and beside themselves plus noise."""
    stored = pickle.loads((FORMATS / "5-others.pickle").read_bytes())
    assert stored["counts"].pdf(3.0) == approx(0.383, abs=0.01) and stored["counts"].sf(6.0) > 0
    assert stored["posterior"].cdf(0.0).mean == approx(0.5, abs=0.04)
    assert stored["marginal"].std() == approx(2**0.5, rel=0.1)
    assert stored["conditional"].posterior(KEY).mean().mean == approx(1, abs=0.2)


@pytest.mark.parametrize("version", [3, 5])
def test_functions_that_earlier_releases_exported(version):
    """Each returns some results, and the entropies that its release found for them."""
    stored = jax.export.deserialize(bytearray((FORMATS / f"{version}-export.bin").read_bytes()))
    for call in (stored.call, jax.jit(stored.call)):
        found = call()
        for name in found.keys() & {"plane", "draws", "marginal"}:
            entropy = found[name].entropy()
            assert np.allclose(
                getattr(entropy, "draws", entropy), found["entropies"][name], 0, 1e-3
            )
        assert found["line"].atoms.masses[0] == approx(1 / 6, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_an_old_model_still_scores_past_its_box():
    assert np.isfinite(old("line").score_samples([[100.0]])).all()
