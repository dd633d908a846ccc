"""The operations that a user's `jit` has to compile. They are counts, not times."""

import re

import jax
import pytest

from bench.build import lowered, operations_of

# For the value, and with its gradient: about 3% above the larger of jax 0.10.2 and 0.12.2.
MOST = {
    "core 1D": (3_020, 4_730),
    "plain 1D": (3_570, 6_320),
    "plain 32²": (4_640, 8_500),
    "entropy 1D": (2_230, 3_610),
    "entropy 2D": (3_100, 5_440),
    "like 1D": (3_920, 7_820),
    "default 1D": (9_880, 17_670),
    "default 2D": (31_600, 70_600),
}
# The oldest JAX traces the same gradients into more operations.
MOST_ON_0_10_0 = {
    "core 1D": 4_910,
    "plain 1D": 6_560,
    "plain 32²": 9_120,
    "entropy 1D": 4_000,
    "entropy 2D": 6_030,
    "like 1D": 8_500,
    "default 1D": 18_500,
    "default 2D": 76_400,
}


@pytest.fixture(scope="module")
def counts():
    return dict(zip(MOST, operations_of(MOST), strict=True))


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", MOST)
def test_no_program_grows(counts, name, gradient):
    oldest = gradient and jax.__version_info__ == (0, 10, 0)
    assert counts[name][gradient] <= (MOST_ON_0_10_0[name] if oldest else MOST[name][gradient])


def test_the_search_factors_in_one_place():
    """Once more at the end, where the evidence and the derivatives share the factor."""
    text = lowered("plain 32²", False).as_text()
    assert len(re.findall(r"call @_factorise", text)) == 2


def test_a_loss_that_never_reads_the_status_has_no_self_check():
    assert "stablehlo.sort" not in lowered("plain 1D", True).as_text()
