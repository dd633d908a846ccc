"""The operations that a user's `jit` has to compile. They are counts, not times."""

import re

import jax
import pytest

from bench.build import lowered, operations_of

# For the value, and with its gradient: up to 3% above the larger of jax 0.10.2 and 0.12.2.
MOST = {
    "core 1D": (2_120, 3_510),
    "plain 1D": (2_580, 4_530),
    "plain 32²": (3_500, 6_440),
    "entropy 1D": (1_750, 3_380),
    "entropy 2D": (2_850, 6_500),
    "like 1D": (2_780, 5_000),
    "default 1D": (7_500, 13_150),
    "like 2D": (1_940, 4_450),
    "default 2D": (20_100, 42_900),
}
# The oldest JAX traces the same programs into more operations.
MOST_ON_0_10_0 = {
    "core 1D": (2_150, 3_680),
    "plain 1D": (2_630, 4_830),
    "plain 32²": (3_510, 6_720),
    "entropy 1D": (1_650, 3_760),
    "entropy 2D": (2_750, 7_150),
    "like 1D": (2_840, 5_720),
    "default 1D": (7_740, 13_900),
    "like 2D": (1_950, 5_190),
    "default 2D": (20_100, 47_600),
}


@pytest.fixture(scope="module")
def counts():
    return dict(zip(MOST, operations_of(MOST), strict=True))


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", MOST)
def test_no_program_grows(counts, name, gradient):
    most = MOST_ON_0_10_0 if jax.__version_info__ == (0, 10, 0) else MOST
    assert counts[name][gradient] <= most[name][gradient]


def test_the_search_factors_in_one_place():
    """Only the derivatives need a factor at its end."""
    text = lowered("plain 32²", False).as_text()
    assert len(re.findall(r"call @_factorise", text)) == 1


def test_a_loss_that_never_reads_the_status_has_no_self_check():
    assert "stablehlo.sort" not in lowered("plain 1D", True).as_text()
