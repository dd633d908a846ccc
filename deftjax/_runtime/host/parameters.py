"""Refuse a primitive that has a parameter which its rule did not look at, and which may matter."""

from collections.abc import Iterator, Mapping
from typing import Any

from .steps import Unsupported

_HARMLESS = frozenset(
    " ".join(
        [
            # The types of the operands and results tell these, and the primitive's name the last.
            "dtype index_dtype input_dtype new_dtype new_sizes shape slice_sizes weak_type ft_out",
            "preferred_element_type update_consts update_jaxpr",
            # Where arrays lie.
            "ctx_mesh donated_invars in_layouts in_shardings memory_space out_layouts out_sharding",
            "out_shardings sharding",
            # Hints to the compiler, and leave to be less exact than NumPy is.
            "branches_platforms compiler_options_kvs indices_are_sorted inline is_stable",
            "keep_unused name precision prevent_cse unique_indices unroll",
            # For transforms, which are over.
            "allow_constant_across_batch differentiated in_tree jvp_jaxpr_fun msg num_consts",
            "out_tree policy rule symbolic_zeros",
        ]
    ).split()
)
# These are harmless as long as they are not set.
_UNSET = frozenset({"accuracy", "out_dtype"})


class _Read(Mapping[str, Any]):
    def __init__(self, parameters: dict[str, Any]):
        self.parameters, self.unread = parameters, set(parameters)

    def __getitem__(self, name: str) -> Any:
        self.unread.discard(name)
        return self.parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)


class Watched:
    """An equation, as its rule sees it."""

    def __init__(self, eqn: Any):
        self.primitive, self.invars, self.outvars = eqn.primitive, eqn.invars, eqn.outvars
        self.params = _Read(eqn.params)

    def check(self) -> None:
        for name in self.params.unread - _HARMLESS:
            if name not in _UNSET or self.params.parameters[name] is not None:
                raise Unsupported(f"{self.primitive} has the unknown parameter {name}")
