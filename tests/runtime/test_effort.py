"""The options that an eager call gives XLA."""

import jax
import numpy as np
import pytest

from deftjax._runtime import effort

LEVEL = "xla_backend_optimization_level"


@pytest.mark.parametrize(
    ("wanted", "size", "flags", "level"),
    [
        ("low", 10, "", 0),
        ("medium", 10, "", 1),
        ("low", effort.SMALL, "", 1),
        ("full", 10, "", None),
        ("low", effort.SMALL + 1, "", None),
        ("low", 10, f"--{LEVEL}=2", None),
    ],
)
def test_large_arrays_and_the_users_flags_come_first(wanted, size, flags, level, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    options = effort.compiler_options(wanted, [np.ones(size)])
    assert options.get(LEVEL) == level
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2


def test_an_option_that_xla_does_not_know_is_left_out():
    assert effort._is_known(LEVEL, 1) and not effort._is_known("xla_no_such_option", True)
