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
_TINY, SMALL = 2**16, 2**18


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
    # YNNPACK gets only the products. Some of its fused sums are silently wrong in jaxlib 0.10.2.
    wanted: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # Each part costs time and memory maps, and XLA would make 32 however few cores there are.
        "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
    }
    if effort != "full" and numbers <= SMALL:
        wanted["xla_backend_optimization_level"] = int(effort == "medium" or numbers > _TINY)
        wanted["xla_cpu_use_fusion_emitters"] = False
    theirs = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in wanted.items() if k not in theirs and _is_known(k, v)}
