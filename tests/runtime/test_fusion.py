"""Long loops, which run in blocks, against NumPy's running sums."""

import jax
import numpy as np
import pytest

from deftjax._jax import fused_scan


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [2**14, 20_001])
def test_blocks_give_the_whole_scan_and_its_gradient(size, reverse, r):
    def running(x):
        return fused_scan(lambda s, a: (s + a, s + a), np.float32(0), x, reverse=reverse)

    x = r.integers(-3, 4, (2, size)).astype(np.float32)
    order = slice(None, None, -1 if reverse else 1)
    last, sums = jax.jit(jax.vmap(running))(x)
    np.testing.assert_array_equal(last, x.sum(1))
    np.testing.assert_array_equal(sums, x[:, order].cumsum(1)[:, order])
    gradient = jax.grad(lambda x: running(x)[1].sum())(x[0])
    np.testing.assert_array_equal(gradient, np.arange(size, 0, -1)[order])
