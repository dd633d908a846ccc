"""How hard XLA works on the program of an eager call on a CPU, where compiling outlasts running."""

import functools
import os
from collections.abc import Sequence
from typing import Any, Literal

import jax

# "full" is XLA's default. "medium" compiles in half the time, and runs nearly as fast on small
# arrays. "low" halves that again, and runs three times slower.
Effort = Literal["low", "medium", "full"]

# Arguments of more numbers than this are worth the full effort.
SMALL = 2**18
_LEVELS = {"low": 0, "medium": 1}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort, leaves: Sequence[Any]) -> dict[str, Any]:
    """What the user has set in `XLA_FLAGS` stands."""
    if effort == "full" or sum(x.size for x in leaves) > SMALL:
        return {}
    wanted = {
        "xla_backend_optimization_level": _LEVELS[effort],
        "xla_cpu_use_fusion_emitters": False,
    }
    theirs = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in wanted.items() if k not in theirs and _is_known(k, v)}
