"""The operations that a user's `jit` has to compile. They are counts, not times."""

import re

import jax
import pytest

from bench.build import count, lowered

# For the value, and with its gradient: about 3% above the larger of jax 0.10.2 and 0.12.2.
MOST = {
    "core 1D": (3_020, 4_730),
    "plain 1D": (3_600, 6_350),
    "plain 32²": (4_650, 8_760),
    "entropy 1D": (2_150, 3_600),
    "entropy 2D": (2_350, 4_330),
    "default 1D": (12_080, 19_680),
    "default 2D": (34_600, 70_900),
}
# The oldest JAX traces the same gradients into more operations.
MOST_ON_0_10_0 = {
    "core 1D": 4_910,
    "plain 1D": 6_590,
    "plain 32²": 9_140,
    "entropy 1D": 2_800,
    "entropy 2D": 4_820,
    "default 1D": 20_420,
    "default 2D": 77_000,
}


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("name", MOST)
def test_no_program_grows(name, gradient):
    oldest = gradient and jax.__version_info__ == (0, 10, 0)
    assert count(name, gradient) <= (MOST_ON_0_10_0[name] if oldest else MOST[name][gradient])


def test_the_search_factors_in_one_place():
    """Once more at the end, where the evidence and the derivatives share the factor."""
    text = lowered("plain 32²", False).as_text()
    assert len(re.findall(r"call @_factorise", text)) == 2


def test_a_loss_that_never_reads_the_status_has_no_self_check():
    assert "stablehlo.sort" not in lowered("plain 1D", True).as_text()
