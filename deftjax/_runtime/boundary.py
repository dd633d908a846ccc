"""Where the caller's program ends and deftjax's begins: precision, and moves between devices."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard

from .._jax import is_traced
from .dispatch import Dispatcher
from .effort import Effort

P = ParamSpec("P")
R = TypeVar("R")

_config: Any = jax.config


def working_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _is_guarded() -> bool:
    """Whether the caller has asked JAX to report implicit transfers."""
    guards = (
        _config.jax_transfer_guard_host_to_device,
        _config.jax_transfer_guard_device_to_device,
        _config.jax_transfer_guard_device_to_host,
    )
    return not {None, "allow"}.issuperset(guards)


def to_host(x: Any) -> np.ndarray:
    """`np.asarray`, as an explicit transfer."""
    return np.asarray(jax.device_get(x) if isinstance(x, jax.Array) and _is_guarded() else x)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not is_traced(leaf)


def _committed(tree: Any) -> Any:
    """The sharding of the first array that its owner placed, or None."""
    leaves = jax.tree.leaves(tree)
    return next((x.sharding for x in leaves if _is_concrete(x) and x.committed), None)


def home_of(*inputs: Any) -> Any:
    """The one device that `inputs` were placed on, where their result belongs; else None."""
    # A long list of numbers is not worth walking: its first item speaks for it.
    sharding = _committed([x[:1] if isinstance(x, list | tuple) else x for x in inputs])
    return next(iter(sharding.device_set)) if sharding and sharding.num_devices == 1 else None


def _move_explicitly(args: Any) -> Any:
    """Make the transfers that `jit` would make unasked."""
    target = _committed(args)
    if isinstance(target, NamedSharding):
        target = NamedSharding(target.mesh, PartitionSpec())

    def move(x: Any) -> Any:
        loose = isinstance(x, np.ndarray | np.generic) or _is_concrete(x) and not x.committed
        return jax.device_put(x, target) if loose else x

    return jax.tree.map(move, args)


def _one_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Cast the arguments to the precision now set, which may have changed since they were made."""

    def cast(x: Any) -> Any:
        return (
            x.astype(working_dtype())
            if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
            else x
        )

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return function(*jax.tree.map(cast, args), **kwargs)

    return call


def _any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """Leave the sharding inside `function` to XLA, also on a mesh whose axes are explicit."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # JAX hands over traced arguments and static ones alike.
        leaves, structure = jax.tree.flatten(args)
        types = [jax.typeof(x) for x in leaves if is_traced(x)]
        mesh = next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        # An output as long as a split input is the same batch, and is split alike.
        split = {
            t.shape[:1]: PartitionSpec(*t.sharding.spec[:1])
            for t in types
            if any(t.sharding.spec[:1])
        }
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            leaves = [reshard(x, PartitionSpec()) if is_traced(x) else x for x in leaves]
            result = function(*structure.unflatten(leaves), **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.tree.map(
                lambda x: reshard(x, split.get(x.shape[:1], PartitionSpec())), result
            )

    return call


def compiled(*static: str, effort: Effort = "medium") -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`jax.jit` with these static arguments, for a function that host code calls by position.

    Host code does no JAX arithmetic outside one, as even a Python number there is a transfer.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        traced = _any_mesh(_one_precision(function))
        places = [list(inspect.signature(function).parameters).index(name) for name in static]
        dispatch = Dispatcher(traced, places, effort)

        @functools.wraps(function)
        def call(*args: Any) -> R:
            # An explicit move costs a tenth of a small fit, so it waits for a guard to ask for it.
            if not _is_guarded():
                return dispatch(*args)
            moved: Any = _move_explicitly(args)
            # Compiling moves constants, which are no data of the caller's.
            with jax.transfer_guard("allow"):
                return dispatch(*moved)

        return call  # pyright: ignore[reportReturnType]

    return decorate
