import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, approx, two_blobs, two_peaks

import deftjax
from deftjax import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_curve_uses_the_given_axes_and_keeps_names_as_text():
    name = r"cost in $\nonsense{$"
    fit, (_, ax) = deftjax.fit(pd.Series(two_peaks(), name=name)), plt.subplots()
    assert fit.plot(ax) is ax
    assert ax.get_xlabel() == name
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.density)
    heights, edges, _ = ax.patches[0].get_data()
    assert np.sum(heights * np.diff(edges)) == approx(1)
    ax.figure.canvas.draw()
    assert name in repr(fit)


def test_contours_enclose_their_masses():
    fit = deftjax.fit(pd.DataFrame(two_blobs(), columns=["a", "b"]), alpha=3, **PLANE)
    ax = fit.plot(masses=(0.5, 0.9))
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.child_axes)) == ("a", "b", 2)
    np.testing.assert_allclose(
        np.exp(ax.collections[1].levels), fit.contour_levels([0.9, 0.5]), rtol=1e-4
    )


def test_flow_evidence_and_ridge():
    fit = deftjax.fit(two_peaks())
    assert plot.flow(fit).lines[0].get_ydata()[0] == approx(fit.length_scale)
    assert np.max(plot.evidence(fit).lines[0].get_ydata()) == approx(0, abs=0.01)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit)
    assert [t.get_text() for t in batch.plot(labels="ab").get_yticklabels()] == ["a", "b"]
    with pytest.raises(ValueError, match="one estimate"):
        plot.curve(batch)


def test_point_masses_are_stems_beside_the_density(r):
    x = np.r_[np.zeros(300), np.full(100, -999), r.exponential(size=600)]
    ax = deftjax.fit(x).plot()
    assert [text.get_text() for text in ax.texts] == ["10% at -999", "30% at 0"]
    assert ax.get_xlim()[0] > -2
    assert np.trapezoid(ax.lines[0].get_ydata(), ax.lines[0].get_xdata()) == approx(0.6, rel=0.05)
    ax.figure.canvas.draw()
