"""The spectral solver's own rules."""

import numpy as np
from jax.test_util import check_grads

from deftjax._solvers.spectral import _qr


def test_derivative_of_qr(x64):
    a = np.random.default_rng(0).normal(size=(7, 4))
    check_grads(_qr, (a,), order=2)
