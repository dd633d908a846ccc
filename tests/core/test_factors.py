"""The dense block's own rules for derivatives and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from deftjax.core._solvers.dense import cholesky, solve_lower


def solve(a, b):
    lower = cholesky(a.T @ a)
    return solve_lower(lower, solve_lower(lower, b), transposed=True)


def test_derivatives(x64, r):
    a, b = r.normal(size=(7, 4)), r.normal(size=4)
    check_grads(jax.jit(solve), (a, b), order=2)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_batches(x64, r, axes):
    a, b = r.normal(size=(3, 7, 4)), r.normal(size=(3, 4))
    a, b = (x[0] if axis is None else x for x, axis in zip((a, b), axes))
    expected = np.linalg.solve(a.swapaxes(-1, -2) @ a, b[..., None])[..., 0]
    twice = jax.vmap(jax.vmap(solve, axes), (None, 0))
    np.testing.assert_allclose(jax.jit(twice)(a, np.stack([b, 2 * b])), [expected, 2 * expected])


def test_many_batches_at_once_do_not_wait_for_each_other():
    @jax.jit
    @jax.vmap
    def corners(scale):
        return [cholesky(scale * k * jnp.eye(400))[-1, -1] for k in range(1, 9)]

    np.testing.assert_allclose(corners(np.arange(1.0, 5))[3], 2 * np.sqrt(np.arange(1, 5)), 1e-6)
