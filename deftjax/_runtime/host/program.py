"""From a jaxpr to steps: calls are inlined, and loops and branches are Python's."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from . import arrays, elementwise, indexing, lapack
from .parameters import Watched
from .steps import Node, Steps, Unsupported, Writer, frontier

_RULES = arrays.RULES | indexing.RULES
# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# Calls that NumPy has a function for, unless they are mapped over their sorted array.
_SEARCHES = {"count_below": "left", "count_up_to": "right"}
# A loop of up to this many turns is written out, so that it can share work with what is around it.
_UNROLLED = 2


def _constant(value: Any, aval: Any) -> Any:
    return np.asarray(value, aval.dtype)[()]


def _search(ascending: np.ndarray, x: Any, side: Any) -> Any:
    return ascending.searchsorted(x, side).astype(np.int32)


def _call(w: Writer, eqn: Any, args: list[Any]) -> list[Any]:
    called, side = eqn.params[_CALLS[eqn.primitive.name]], _SEARCHES.get(eqn.params.get("name"))
    shapes = [var.aval.shape for var in (*eqn.invars, *eqn.outvars)]
    if side and len(shapes) == 3 and len(shapes[0]) == 1 and shapes[1] == shapes[2]:
        return [w.call(args[1].shape, _search, w.spread(args[0], shapes[0]), args[1], side)]
    if routine := lapack.BY_NAME.get(eqn.params.get("name")):
        if len(shapes[-1]) != 2:
            raise Unsupported("a batch of matrices at once")
        return [w.call(shapes[-1], routine, *map(w.spread, args, shapes))]
    return _inline(w, called, args)


def _inline(w: Writer, closed: Any, args: Sequence[Any]) -> list[Any]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = {var: _constant(value, var.aval) for var, value in zip(jaxpr.constvars, consts)}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(var: Any) -> Any:
        return _constant(var.val, var.aval) if type(var) is Literal else values[var]

    for eqn in map(Watched, jaxpr.eqns):
        name, args = eqn.primitive.name, [read(var) for var in eqn.invars]
        if name in _CALLS:
            results = _call(w, eqn, args)
        elif name in elementwise.RULES:
            results = elementwise.RULES[name](w, eqn, *args)
        else:
            whole = (w.spread(x, var.aval.shape) for x, var in zip(args, eqn.invars))
            results = _RULES[name](w, eqn, *whole)
        eqn.check()
        values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results]))
    return [read(var) for var in jaxpr.outvars]


class Program:
    """A closed jaxpr as a function of NumPy arrays. Each branch is translated when it first runs.

    Of the leading arguments, those that are constants in `known` are worked in, and then ignored.
    `precompute` does what the first `constant` arguments allow. `steps` takes its results, and
    the other arguments.
    """

    def __init__(self, closed: Any, known: Sequence[Any] = (), constant: int = 0):
        self._source = closed, [None if type(x) is Node else x for x in known], constant

    @functools.cached_property
    def _parts(self) -> tuple[Steps, Steps]:
        (closed, known, constant), w = self._source, Writer()
        inputs = [Node(aval.shape) for aval in closed.in_avals]
        args = [node if x is None else x for node, x in zip(inputs, known)]
        try:
            with np.errstate(all="ignore"):
                results = _inline(w, closed, args + inputs[len(known) :])
        except (KeyError, AttributeError, TypeError) as error:
            raise Unsupported(repr(error)) from error
        outputs = [w.spread(x, aval.shape) for x, aval in zip(results, closed.out_avals)]
        kept = frontier(w, inputs[:constant], outputs) if constant else []
        return Steps(w, inputs[:constant], kept), Steps(w, kept + inputs, outputs)

    def precompute(self, fixed: Sequence[Any]) -> Sequence[Any]:
        return [*self._parts[0](*fixed), *fixed]

    @property
    def steps(self) -> Steps:
        return self._parts[1]

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts}


def _branch(branches: tuple[Program, ...], index: Any, *args: Any) -> Sequence[Any]:
    return branches[index].steps(*args)


def _cond(w: Writer, eqn: Any, index: Any, *args: Any) -> Any:
    if type(index) is not Node:
        return _inline(w, eqn.params["branches"][index], args)
    branches = tuple(Program(branch, args) for branch in eqn.params["branches"])
    return _results(w, eqn, _branch, branches, index, *args)


def _results(w: Writer, eqn: Any, function: Callable[..., Any], *args: Any) -> Any:
    return w.parts([var.aval.shape for var in eqn.outvars], w.later((), function, *args))


def _repeat(going: Program, body: Program, first: int, second: int, *args: Any) -> Sequence[Any]:
    for_going, for_body, state = args[:first], args[first:second], args[second:]
    for_going, for_body = going.precompute(for_going), body.precompute(for_body)
    while going.steps(*for_going, *state)[0]:
        state = body.steps(*for_body, *state)
    return state


def _while(w: Writer, eqn: Any, *args: Any) -> Any:
    p = eqn.params
    if p["cond_jaxpr"].out_avals[0].shape:
        raise Unsupported("a batch of loops")
    first, second = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    going = Program(p["cond_jaxpr"], args[:first], first)
    body = Program(p["body_jaxpr"], args[first:second], second - first)
    return _results(w, eqn, _repeat, going, body, first, second, *args)


def _sweep(body: Program, turns: range, fixed: int, carried: int, likes: tuple, *args: Any) -> Any:
    state, inputs = args[fixed : fixed + carried], args[fixed + carried :]
    outputs, shared = [np.empty(*like) for like in likes], body.precompute(args[:fixed])
    for i in turns:
        results = body.steps(*shared, *state, *[x[i] for x in inputs])
        state = results[:carried]
        for output, result in zip(outputs, results[carried:]):
            output[i] = result
    return [*state, *outputs]


def _scan(w: Writer, eqn: Any, *args: Any) -> Any:
    p = eqn.params
    if "ft_in" in p:
        fixed, carried, _ = map(len, p["ft_in"].unpack())
    else:
        fixed, carried = p["num_consts"], p["num_carry"]
    turns = range(p["length"])[:: -1 if p["reverse"] else 1]
    if 0 < len(turns) <= _UNROLLED and len(eqn.outvars) == carried:
        state = args[fixed : fixed + carried]
        for i in turns:
            inputs = (w.call(x.shape[1:], operator.getitem, x, i) for x in args[fixed + carried :])
            state = _inline(w, p["jaxpr"], [*args[:fixed], *state, *inputs])
        return state
    likes = tuple((var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:])
    body = Program(p["jaxpr"], args[:fixed], fixed)
    return _results(w, eqn, _sweep, body, turns, fixed, carried, likes, *args)


def _linear_solve(w: Writer, eqn: Any, *args: Any) -> Any:
    lengths = eqn.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = args[start : start + lengths.solve]
    return _inline(w, eqn.params["jaxprs"].solve, [*own, *args[sum(lengths) :]])


def _platform(w: Writer, eqn: Any) -> Any:
    choices = enumerate(eqn.params["platforms"])
    return np.int32(next(i for i, names in choices if names is None or "cpu" in names))


def _expand(w: Writer, eqn: Any, *args: Any) -> Any:
    """A primitive that newer versions of JAX define by the operations that it stands for."""
    primitive = eqn.params["_prim"]
    likes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return _inline(w, jax.make_jaxpr(primitive.expand)(*likes), args)


_RULES |= {
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "platform_index": _platform,
    "call_hi_primitive": _expand,
}
