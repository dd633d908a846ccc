"""Saving and loading. Each file in `formats/` was written by the release that defined it."""

import json
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import FORMATS, approx, two_peaks

import deftjax

KEY = jax.random.key(0)


@pytest.fixture
def saved(tmp_path):
    fit = deftjax.fit(pd.Series(two_peaks() + 1.7e9, name="time"))
    deftjax.save(tmp_path / "fit.npz", fit)
    return fit, tmp_path / "fit.npz"


def test_a_loaded_estimate_does_all_that_the_original_did(saved):
    fit, path = saved
    loaded = deftjax.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    assert repr(loaded) == repr(fit)
    np.testing.assert_array_equal(loaded.pdf(1.7e9 + 0.5), fit.pdf(1.7e9 + 0.5))
    np.testing.assert_array_equal(loaded.band(KEY), fit.band(KEY))


def test_a_periodic_fit_keeps_its_solver(tmp_path):
    fit = deftjax.fit_counts(np.arange(41.0) % 9, (0, 1), alpha=2, periodic=True)
    deftjax.save(tmp_path / "fit", fit)
    assert jax.tree.structure(deftjax.load(tmp_path / "fit")) == jax.tree.structure(fit)


def test_format_1(tmp_path):
    """A batch of three by `fit_many`: shifted normal quantiles, a constant, Cauchy quantiles."""
    fits = deftjax.load(FORMATS / "1.npz")
    assert fits.ok.tolist() == [True, False, True]
    assert fits.names == ("x",)
    assert fits[0].pdf(1.7e9) == approx((2 * np.pi) ** -0.5, rel=0.01)
    assert fits[2].pdf(0.0) == approx(1 / np.pi, rel=0.05)
    lower, upper = fits[2].band(KEY)
    assert np.all((lower < fits[2].density) & (fits[2].density < upper))
    deftjax.save(tmp_path / "again", fits)
    np.testing.assert_array_equal(deftjax.load(tmp_path / "again").density, fits.density)


def test_damaged_files(saved):
    _, path = saved
    data = path.read_bytes()
    flipped = data[:2000] + bytes([data[2000] ^ 1]) + data[2001:]
    for damaged in (b"", b"text", data[: len(data) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(deftjax.FormatError, match="damaged"):
            deftjax.load(path)


def test_newer_and_foreign_files(saved):
    _, path = saved
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"header": json.dumps({"format": "deftjax", "version": 99})})
    with pytest.raises(deftjax.FormatError, match="version 99.*Upgrade"):
        deftjax.load(path)
    for foreign in ({"x": np.ones(3)}, arrays | {"counts": np.ones(3)}):
        np.savez(path, **foreign)
        with pytest.raises(deftjax.FormatError, match="damaged"):
            deftjax.load(path)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    fit, path = saved
    before = path.read_bytes()

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        deftjax.save(path, fit)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_float64_that_float32_cannot_hold_is_refused(tmp_path):
    with jax.enable_x64(True):
        deftjax.save(tmp_path / "fit.npz", deftjax.fit(two_peaks() + 1.7e9))
    with pytest.raises(deftjax.FormatError, match="float64"):
        deftjax.load(tmp_path / "fit.npz")


def test_no_flipped_bit_gives_another_error_or_other_numbers(tmp_path, r):
    fit, path = deftjax.fit(two_peaks(), alpha=3, grid_size=5000), tmp_path / "fit.npz"
    deftjax.save(path, fit)
    data, refused = path.read_bytes(), 0
    header = data.index(b"NUMPY", data.index(b"density.npy"))
    places = [*range(header - 60, header + 90), *r.integers(len(data) - 1200, len(data), 150)]
    for place in places:
        flipped = bytes([data[place] ^ 1 << r.integers(8)])
        path.write_bytes(data[:place] + flipped + data[place + 1 :])
        try:
            loaded = deftjax.load(path)
        except deftjax.FormatError:
            refused += 1
        else:
            jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    assert refused > 120


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(saved, mode):
    fit, path = saved
    path.chmod(mode)
    deftjax.save(path, fit)
    assert path.stat().st_mode & 0o777 == mode


def test_format_2():
    """Two columns in km, by `fit_many`: exponential quantiles with a fill value; a far cluster."""
    fits = deftjax.load(FORMATS / "2.npz")
    assert fits.ok.all() and fits.units == ("km",)
    assert (fits.atoms.locations[0, 0], fits.atoms.masses[0, 0]) == (-999, approx(0.1))
    assert fits.hard_edges[:, 0].tolist() == [[True, False], [False, False]]
    assert fits[0].cdf(1.0) == approx(1 - 0.9 / np.e, abs=0.005)
    assert fits[1].pdf(1000.0) == approx(0.1 * (2 * np.pi) ** -0.5, rel=0.1)
    lower, upper = fits[0].posterior(KEY).atoms.masses.interval()
    assert lower[0] < 0.1 < upper[0]


def test_format_3():
    """900 samples with correlation 0.999, a third of them in a cluster at (1, 1) of width 0.02."""
    fit = deftjax.load(FORMATS / "3.npz")
    assert "sheared" in repr(fit) and "clusters" in repr(fit)
    ridge, cluster = (2 / 3) / (2 * np.pi * 0.002**0.5), (1 / 3) / (2 * np.pi * 0.02**2)
    np.testing.assert_allclose(fit.pdf([[0, 0], [1, 1]]), [ridge, cluster], rtol=0.2)


def test_format_1_as_an_older_numpy_wrote_it(tmp_path):
    path = tmp_path / "old.npz"
    path.write_bytes((FORMATS / "1.npz").read_bytes())
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as entry:
        np.save(entry, False)
    np.testing.assert_array_equal(
        deftjax.load(path).density, deftjax.load(FORMATS / "1.npz").density
    )


def test_format_5_of_a_pool():
    """Four members along 0 to 3. Each has normal quantiles around its place, and a fifth at 9."""
    fits = deftjax.load(FORMATS / "5-pool.npz")
    np.testing.assert_allclose(fits.mean(), 0.8 * np.arange(4) + 1.8, atol=0.1)
    assert fits.at(1.5).ppf(0.4) == approx(1.5, abs=0.15)
    assert fits.update([9, 0.5], along=0).atoms.masses[0] == approx(0.2, abs=0.05)
    assert fits[2].posterior(KEY).cdf(2.0).mean == approx(0.4, abs=0.03)


def test_format_5_of_a_comparison():
    """Normal quantiles, and the same shifted by 0.5."""
    result = deftjax.load(FORMATS / "5-comparison.npz")
    np.testing.assert_allclose(result.log_ratio([-1, 1]), [-0.625, 0.375], atol=0.08)
    assert result.p_value < 1e-4 and len(result.regions()) == 2


@pytest.mark.parametrize("name", ["5-plane.npz", "5-plane.pickle"])
def test_format_5_of_a_thin_cloud_keeps_its_answers_and_its_band(name):
    """It has a frame whose cells are warped, and clusters. The answers are that release's."""
    path, old = FORMATS / name, json.loads((FORMATS / "5-plane-answers.json").read_text())
    if path.suffix == ".npz":
        fit = deftjax.load(path)
    else:
        fit, posterior, marginal = pickle.loads(path.read_bytes()).values()
        np.testing.assert_allclose(posterior.mean().mean, fit.mean(), atol=0.1)
        assert marginal.mean() == approx(fit.mean()[1], abs=0.01)
    np.testing.assert_allclose(fit.logpdf(old["points"]), old["logpdf"], atol=1e-3)
    assert fit.entropy() == approx(old["entropy"], abs=1e-3)
    lower, density, upper = np.reshape([*fit.band(KEY), fit.density], (3, -1))[[0, 2, 1]][
        :, old["cells"]
    ]
    assert np.all((lower < density) & (density < upper))
    assert np.median((upper - lower) / old["width"]) == approx(1, abs=0.25)


def test_format_6():
    """Normal quantiles cut off at 0 and rounded to 0.1; and ten rows at 7, past their box."""
    fit = deftjax.load(FORMATS / "6.npz")
    assert fit.sf(4.5) > 0.015 and fit.pdf(0.0) == approx(fit.cdf(0.0) / 0.05, rel=0.05)
    again = deftjax.fit(np.maximum(two_peaks(), 0).round(1), like=fit)
    assert again.status == deftjax.Status.OK and again.atoms.masses[0] > 0.5
