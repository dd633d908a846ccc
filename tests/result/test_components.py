"""Every kind of component keeps the protocol: all its answers are of one density."""

import jax
import numpy as np
import pytest
from helpers import PLANE, eager, two_blobs, two_peaks

from deftjax._result import distribution_of
from deftjax._result.components import Aligned, ClusterDensity, Framed, Inset, Spikes, Strokes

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
