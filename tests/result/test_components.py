"""Every kind of component keeps the protocol: all its answers are of one density."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import PLANE, eager, two_blobs, two_peaks

import deftjax
from deftjax._columns import Axis
from deftjax._result import distribution_of
from deftjax._result.components import Aligned, ClusterDensity, Framed, Inset, Spikes, Strokes, onto

KEY = jax.random.key(0)


def of_kind(kind):
    """One component, and the grid that users see."""
    if kind is Spikes:
        fit = eager(np.r_[two_peaks(), np.full(60, 3.0), np.full(30, -1.0)])
    elif kind in (Inset, Strokes):
        fit = eager(np.where(np.arange(400)[:, None] < [100, 0], -5, two_blobs()), **PLANE)
    else:
        fit = eager(two_blobs() @ [[1, 1], [0, 0.4]], alpha=3 if kind is Aligned else None, **PLANE)
    return distribution_of(fit), fit.grid


@pytest.mark.parametrize("kind", [Aligned, Framed, ClusterDensity, Spikes, Inset, Strokes])
def test_density_cells_nodes_draws_and_marginal_agree(kind):
    whole, grid = of_kind(kind)
    edges = [np.asarray(e, float) for e in grid.edges]
    steps = [np.interp(np.arange(0.5, 16 * len(e) - 16) / 16, range(len(e)), e) for e in edges]

    @jax.jit
    def ask(whole):
        one = next(part.component for part in whole.blend.parts if type(part.component) is kind)
        x, mass, *_ = one.nodes()
        fine = one.log_density(np.meshgrid(*steps, indexing="ij"))
        along = one.project([0]).log_density(steps[:1])
        return one.cells(), (mass * x[0]).sum(), mass.sum(), fine, along, one.draw(KEY, 20_000)

    cells, moment, total, fine, along, drawn = jax.device_get(ask(whole))
    split = [n for size in grid.shape for n in (size, 16)]
    integrated = np.exp(fine).reshape(split).mean(tuple(range(1, len(split), 2))) * grid.volumes
    counted = np.histogramdd(np.transpose(drawn), edges)[0] / 20_000 * total
    assert total == pytest.approx(90 / 390 if kind is Spikes else 1, abs=5e-3)
    # An aligned field's cells hold its values at their centres, which a coarse grid shows.
    assert np.abs(integrated - cells).sum() < (0.1 if kind is Aligned else 0.02)
    assert np.abs(integrated - counted).sum() < 0.06
    assert moment / total == pytest.approx(drawn[0].mean(), abs=0.04)
    marginal = np.exp(along).reshape(-1, 16).mean(1) * np.diff(edges[0])
    assert np.abs(marginal - integrated.reshape(len(marginal), -1).sum(1)).sum() < 0.03


def test_masses_are_kept_where_two_sets_of_cells_share_edges(r):
    """There an index and its fraction must not be rounded apart."""
    move = jax.jit(lambda masses, own, other: onto(masses, 0, own, other))
    for low, length in r.uniform(1, 30, (20, 2)).astype("f"):
        own = Axis(low, low + length, low, 0 * low, np.False_, 192, False, "asinh")
        masses = r.uniform(1, 2, 192).astype("f")
        found = move(masses, own, dataclasses.replace(own, size=512))
        thirds = np.reshape(found, (64, 8)).sum(1)
        np.testing.assert_allclose(thirds, masses.reshape(64, 3).sum(1), rtol=1e-3)


def test_the_covariance_of_many_nodes_under_jit(r):
    x = r.normal(size=(1000, 2)) * [1, -5] + [0, 3]
    fit = deftjax.fit(x + 4 * (np.arange(1000) < 300)[:, None], **PLANE)
    found = jax.jit(deftjax.Estimate.covariance)(fit)
    np.testing.assert_allclose(np.diag(found), fit.variance(), rtol=1e-3)
