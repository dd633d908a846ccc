"""How hard XLA works on the program of an eager call on a CPU, where compiling outlasts running."""

import functools
import os
from collections.abc import Sequence
from typing import Any, Literal

import jax

from .threads import cores

# "full" is XLA's default. "medium" compiles in half the time, and runs nearly as fast on small
# arrays. "low" halves that again, and runs three times slower.
Effort = Literal["low", "medium", "full"]

# Arguments of more numbers than these are worth the medium effort, and the full.
_TINY, SMALL = 2**15, 2**18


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
    numbers = sum(x.size for x in leaves)
    if effort == "full" or numbers > SMALL:
        return {}
    wanted = {
        "xla_backend_optimization_level": int(effort == "medium" or numbers > _TINY),
        "xla_cpu_use_fusion_emitters": False,
        # Each part costs time and memory maps, and XLA would make 32 however few cores there are.
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
    }
    theirs = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in wanted.items() if k not in theirs and _is_known(k, v)}
