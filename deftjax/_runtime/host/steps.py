"""A straight list of NumPy calls, simplified as it is written."""

import operator
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

Shape = tuple[int, ...]

_LARGE = 1024
_constants: WeakValueDictionary[tuple, np.ndarray] = WeakValueDictionary()


class Unsupported(Exception):
    """A primitive has no counterpart here, or not in this form. The caller compiles instead."""


class Node:
    """A value that is known only when the steps run. Anything else is a constant.

    Broadcasts are put off, so `shape` may be () or have ones where the traced value has more.
    """

    __slots__ = ("args", "function", "shape")

    def __init__(self, shape: Shape, function: Any = None, args: tuple = ()):
        self.shape, self.function, self.args = shape, function, args


def _identity(value: Any) -> Any:
    if isinstance(value, np.generic):
        return type(value), value.tobytes()
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    if isinstance(value, slice):
        return slice, value.start, value.stop, value.step
    return id(value) if isinstance(value, np.ndarray) else (type(value), value)


def _spread(x: Any, shape: Shape) -> np.ndarray:
    whole = np.empty(shape, x.dtype)
    whole[...] = x
    return whole


def _reshape(x: Any, shape: Shape) -> Any:
    return x.reshape(shape)


class Writer:
    """Works out constants at once, and writes no call twice."""

    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}

    def call(self, shape: Shape, function: Callable[..., Any], *args: Any) -> Any:
        if Node not in map(type, args):
            return function(*args)
        return self.later(shape, function, *args)

    def later(self, shape: Shape, function: Callable[..., Any], *args: Any) -> Node:
        key = function, *[arg if type(arg) is Node else _identity(arg) for arg in args]
        return self.nodes.get(key) or self.nodes.setdefault(key, Node(shape, function, args))

    def parts(self, shapes: Sequence[Shape], whole: Any) -> list[Any]:
        """The results of a call that has several."""
        return [self.call(shape, operator.getitem, whole, i) for i, shape in enumerate(shapes)]

    def spread(self, x: Any, shape: Shape) -> Any:
        return x if x.shape == shape else self.call(shape, _spread, x, shape)

    def reshape(self, x: Any, shape: Shape) -> Any:
        if type(x) is Node and x.function is _reshape:
            x = x.args[0]
        if x.shape == shape:
            return x
        if not shape:
            return self.call((), operator.getitem, x, (0,) * len(x.shape))
        return self.call(shape, _reshape, x, shape)


def frontier(writer: Writer, fixed: Sequence[Node], outputs: Sequence[Any]) -> list[Node]:
    """The nodes that follow from `fixed` alone, and that the others need to reach `outputs`."""
    known = set(fixed)
    for node in writer.nodes.values():
        if all(type(x) is not Node or x in known for x in node.args):
            known.add(node)
    needed = dict.fromkeys(x for x in outputs if type(x) is Node)
    for node in reversed(writer.nodes.values()):
        if node in needed and node not in known:
            needed |= dict.fromkeys(x for x in node.args if type(x) is Node)
    return [node for node in needed if node in known and node.function is not None]


def _shared(value: Any) -> Any:
    """One copy of each large constant, such as the tables of a basis, for all programs."""
    if not isinstance(value, np.ndarray) or value.size < _LARGE:
        return value
    return _constants.setdefault(
        (value.shape, value.dtype, sha256(value.tobytes()).digest()), value
    )


def _getter(slots: list[int]) -> Callable[[list], Any]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


class Steps:
    """The calls that `outputs` need, as a function of `inputs`."""

    def __init__(self, writer: Writer, inputs: Sequence[Node], outputs: Sequence[Any]):
        # Going backwards, a node gets a slot at its last use and gives it up where it is made.
        # Arrays are then freed early, and their memory is still in the cache for the next.
        slots: dict[Any, int] = {node: i for i, node in enumerate(inputs)}
        self.blank: list[Any] = [None] * len(inputs)
        free: list[int] = []

        def slot(value: Any) -> int:
            is_node = type(value) is Node
            key = value if is_node else id(value)
            if key not in slots:
                if not (is_node and free):
                    self.blank.append(None if is_node else _shared(value))
                slots[key] = free.pop() if is_node and free else len(self.blank) - 1
            return slots[key]

        self.results, self.calls = _getter([slot(x) for x in outputs]), []
        for node in reversed(writer.nodes.values()):
            if slots.get(node, -1) >= len(inputs):
                free.append(target := slots.pop(node))
                self.calls.append((node.function, _getter([slot(x) for x in node.args]), target))
        self.calls.reverse()

    def __call__(self, *args: Any) -> Sequence[Any]:
        values = self.blank.copy()
        values[: len(args)] = args
        for function, arguments, target in self.calls:
            values[target] = function(*arguments(values))
        return self.results(values)
