import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, approx, two_blobs, two_peaks
from matplotlib import dates
from matplotlib.collections import PathCollection
from scipy import stats

import deftjax
from deftjax import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def area(line):
    """Under a curve, in units of its axis: decades, if that is not linear."""
    x, y = line.get_data()
    transform = line.axes.xaxis.get_transform()
    unit = np.log(10) * transform.linear_width if hasattr(transform, "linear_width") else 1
    return np.trapezoid(y, transform.transform(x) / unit)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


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
    assert area(ax.lines[0]) == approx(0.6, rel=0.05)
    ax.figure.canvas.draw()


def test_a_discrete_distribution_is_stems_as_high_as_its_probabilities(r):
    x = r.choice([-999, 1, 2, 4], 400)
    ax = plot.overlay([deftjax.fit(x[x > 0]), deftjax.fit(r.integers(3, size=100))])
    assert ax.get_ylabel() == "probability" and ax.get_xticks().tolist() == [0, 1, 2, 4]
    ax = deftjax.fit(x).plot()
    (values, counts), (heads,) = np.unique(x, return_counts=True), ax.lines
    np.testing.assert_allclose(heads.get_data(), [values, counts / 400], rtol=1e-6)
    bars = np.array(ax.collections[-1].get_segments())[..., 1]
    np.testing.assert_allclose(bars.T, stats.beta(counts, 400 - counts).interval(0.9), rtol=1e-5)
    assert ax.get_xscale() == "asinh" and legend_of(ax) == ["90% credible interval"]


@pytest.mark.parametrize("scale", [None, "log", "asinh"])
def test_area_is_mass_on_any_scale(r, scale):
    ax = deftjax.fit(r.lognormal(0, 2, 1000)).plot(scale=scale, band=None)
    x, y = ax.lines[0].get_data()
    assert ax.get_ylabel() == "density per decade" and area(ax.lines[0]) == approx(1, abs=0.02)
    assert 0.4 < x[np.argmax(y)] < 2.5
    assert y.max() == approx(np.log(10) / 2 / np.sqrt(2 * np.pi), rel=0.15)


def test_contours_on_log_axes_are_those_of_the_logarithms(r):
    fit = deftjax.fit(np.exp(r.normal(0, 1.5, (2000, 2))), alpha=3, warp="log", **PLANE)
    (ring,) = fit.plot(masses=[0.5]).collections[1].get_paths()
    np.testing.assert_allclose(
        np.hypot(*np.log(ring.vertices).T), 1.5 * np.sqrt(np.log(4)), rtol=0.15
    )


def test_curves_overlay():
    fits = {"_near": deftjax.fit(two_peaks()), "$far": deftjax.fit(two_peaks() + 50)}
    ax = plot.overlay(fits, colors=["red", "blue"], ls="--", lw=3)
    assert legend_of(ax) == ["_near", "$far", "90% credible band"]
    assert ax.get_xlim()[0] < -3 and ax.get_xlim()[1] > 53
    assert [(x.get_color(), x.get_ls(), x.get_lw()) for x in ax.lines] == [
        ("red", "--", 3),
        ("blue", "--", 3),
    ]
    again = fits["$far"].plot(fits["_near"].plot(label="_near"), label="$far")
    assert again.get_xlim() == ax.get_xlim() and legend_of(again)[:2] == list(fits)
    ax.figure.canvas.draw()


def test_planes_overlay_with_their_axes_matched_by_name():
    frame = pd.DataFrame(two_blobs(), columns=["a", "b"])
    fits = [deftjax.fit(x, alpha=3, **PLANE) for x in (frame, (frame + [0, 50])[["b", "a"]])]
    ax, axes = plot.overlay(fits, labels="pq"), plot.corner(fits, labels="pq", filled=False)
    assert legend_of(ax)[:2] == legend_of(axes[0, 1])[:2] == ["p", "q"] and len(ax.child_axes) == 2
    for one in (ax, axes[1, 0]):
        assert one.get_xlim()[1] < 20 and one.get_ylim()[0] < 0 < 50 < one.get_ylim()[1]
        assert one.collections[-1].get_paths()[0].vertices[:, 1].min() > 40
    assert [area(line) for line in axes[1, 1].lines] == [approx(1, abs=0.01)] * 2


def test_dates_on_an_axis(r):
    days = 20 * two_peaks()
    when = pd.Timestamp("2024-03-31", tz="Asia/Tokyo") + pd.to_timedelta(days, "D")
    frame = pd.DataFrame({"when": when, "y": r.normal(size=days.size)})
    line, plane = (
        deftjax.fit(frame.when).plot(band=None),
        deftjax.fit(frame, alpha=3, **PLANE).plot(),
    )
    for ax, x in (
        (line, line.lines[0].get_xdata()),
        (plane, plane.collections[1].get_paths()[0].vertices[:, 0]),
    ):
        ax.figure.canvas.draw()
        assert {"Mar", "May"} <= {text.get_text() for text in ax.get_xticklabels()}
        assert dates.num2date(np.median(x)).year == 2024 and "Asia/Tokyo" in ax.get_xlabel()


def test_a_periodic_axis_can_be_polar(r):
    fit = deftjax.fit(r.normal(18, 2, 500), (0, 24), periodic=True, alpha=3, grid_size=48)
    angles, heights = fit.plot(polar=True, band=None).lines[0].get_data()
    assert angles[np.argmax(heights)] == approx(1.5 * np.pi, abs=0.2) and heights[0] == heights[-1]
    with pytest.raises(ValueError, match="periodic"):
        deftjax.fit(two_peaks()).plot(polar=True)


def test_lines_of_point_masses_and_their_crossings(r):
    x = np.maximum(r.normal(0.5, size=(1000, 2)), 0)
    ax = deftjax.fit(x).plot()
    bars = [s for one in ax.collections if hasattr(one, "get_segments") for s in one.get_segments()]
    assert [sum(not bar[:, a].any() for bar in bars) for a in range(2)] == [3, 3]
    dots = [one.get_offsets().tolist() for one in ax.collections if type(one) is PathCollection]
    assert dots == [[[0, 0]]] and ax.get_xlim()[0] < 0 and "50% of each part" in legend_of(ax)
    notes = [text.get_text() for strip in ax.child_axes for text in strip.texts]
    np.testing.assert_allclose([int(n[:-1]) for n in notes], 100 * np.mean(x == 0, 0), atol=0.51)
    plt.close("all")
    assert legend_of(deftjax.fit(r.integers(3, size=(1000, 2))).plot()) == ["area: probability"]
