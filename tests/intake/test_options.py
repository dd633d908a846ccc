"""The table of options, the signatures and the docstrings say the same."""

import inspect

import pytest

import deftjax
from deftjax._intake.options import MEANINGS, OPTIONS
from deftjax.sklearn import DeftDensity

# Each call, with the options that it leaves out or gives another default.
CALLS = {
    deftjax.fit: "",
    deftjax.fit_many: "",
    deftjax.fit_intervals: "correlation",
    DeftDensity: "weights repeats",
    deftjax.tune: "alpha length_scale correlation solver",
    deftjax.fit_counts: "bounds binning grid_size weights repeats rounding warp atoms chain",
    deftjax.Accumulator: "bounds alpha length_scale correlation weights repeats warp solver "
    "atoms chain",
}


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_signatures_follow_the_table(call):
    defaults = {name: p.default for name, p in inspect.signature(call).parameters.items()}
    different = {name for name, o in OPTIONS.items() if defaults.get(name, ...) != o.default}
    assert different == set(CALLS[call].split())


def test_the_docstrings_follow_the_table():
    only_in = {"entry": deftjax.fit_intervals, "response": deftjax.fit_counts}
    for name, meaning in MEANINGS.items():
        assert f"{name}: {meaning}" in " ".join(only_in.get(name, deftjax.fit).__doc__.split())
