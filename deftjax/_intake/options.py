"""The options of a fit. Each is defined here once: its default, its meaning and its check.

A public call lists the options that it takes, and hands its arguments to `make_plan`.
"""

import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, NamedTuple, TypeVar, get_args

import numpy as np
from jaxtyping import ArrayLike

from .._columns import LEVELS, LINES, SLOTS, SPARE, Choices, Layout
from .._jax import is_traced
from .._runtime import working_dtype
from ..core._grid import MAX_ALPHA
from .checks import one_of, per_axis, whole_number
from .model import Model, Scale
from .observations import Observing
from .samples import as_atoms, as_rounding, as_scale

Binning = Literal["linear", "nearest"]
Outside = Literal["drop", "keep"]
Warp = Literal["auto", "none", "log", "asinh"]
SolverName = Literal["auto", "banded", "tree", "spectral"]
GridSize = int | Sequence[int] | Mapping[Any, int] | None
Periodic = bool | Sequence[bool] | Sequence[str] | Mapping[Any, bool]
Length = ArrayLike | timedelta | np.timedelta64
Lengths = Length | Sequence[Length] | Mapping[Any, Length] | None
Warps = Warp | Sequence[Warp | None] | Mapping[Any, Warp] | None

F = TypeVar("F", bound=Callable[..., Any])

# 128³, or 1448². The padded 3D solver then holds several GB.
_MAX_CELLS = 2**21
# Interpolation reads four cells.
_MIN_CELLS = 4
# The order used when a length scale is given without one: the most accurate single choice.
_FIXED_ALPHA = 3
_GRID_SIZE = {1: 192, 2: 64, 3: 32}


def as_grid_size(value: Any, dim: int) -> tuple[int, ...]:
    sizes = per_axis("grid_size", _GRID_SIZE[dim] if value is None else value, dim)
    shape = tuple(whole_number("grid_size", n, _MIN_CELLS) for n in sizes)
    if math.prod(shape) > _MAX_CELLS:
        raise ValueError(
            f"A grid of shape {shape} is over the limit of {_MAX_CELLS:,} cells. "
            "Lower `grid_size`, and narrow `bounds` or set `warp` for more detail."
        )
    return shape


def _alpha(value: Any, dim: int) -> int | None:
    alpha = None if value is None else whole_number("alpha", value, 1)
    if alpha is not None and not dim / 2 < alpha <= MAX_ALPHA:
        raise ValueError(
            f"In {dim}D, `alpha` must be from {dim // 2 + 1} (above D/2) to the limit of "
            f"{MAX_ALPHA}; got {alpha}."
        )
    return alpha


def _periodic(value: Any, dim: int) -> tuple[bool, ...]:
    flags = per_axis("periodic", value, dim)
    if not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(f"`periodic` must be True or False, or one such per axis; got {value}.")
    return tuple(map(bool, flags))


def _warp(value: Any, dim: int) -> tuple[str, ...] | None:
    if value is None:
        return None
    warps = ("none" if warp is None else warp for warp in per_axis("warp", value, dim))
    return tuple(one_of("warp", warp, *get_args(Warp)) for warp in warps)


def _chain(value: Any, _: int) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`chain` must be True or False, and static under jit; got {value!r}.")
    return bool(value)


class Option(NamedTuple):
    default: Any
    meaning: str  # for the docstrings and for the manual's table
    # From the value and the number of dimensions to a static value. None for an option that holds
    # data, which may be traced and is converted in `samples`.
    check: Callable[[Any, int], Any] | None = None


OPTIONS = {
    "bounds": Option(
        None,
        "The limits that the values cannot pass, as `(low, high)` or one such pair per axis. An "
        "end that is `None` is chosen from the data. Both ends count as inside.",
    ),
    "grid_size": Option(
        None,
        "The number of cells inside the bounds, as one number or one per axis. The default is 192, "
        "64² or 32³. It sets the resolution, and not the smoothness.",
        as_grid_size,
    ),
    "alpha": Option(
        None,
        "The order of the penalised derivative, which selects the plain model. With `None` the "
        "evidence shapes the prior as well, which is more accurate.",
        _alpha,
    ),
    "periodic": Option(
        False,
        "Whether the ends of an axis meet, as for angles: one flag, or one per axis. With bounds, "
        "such an axis wraps samples and queries.",
        _periodic,
    ),
    "binning": Option(
        "linear",
        'How samples are counted. `"linear"` shares each between the nearest cell centres. '
        '`"nearest"` is an ordinary histogram, as in the paper, and has no gradient.',
        lambda value, _: one_of("binning", value, *get_args(Binning)),
    ),
    "length_scale": Option(
        None,
        "Fixes the smoothness ℓ in data units, as one number or one per axis. It may be `inf`. "
        "`alpha` then defaults to 3.",
    ),
    "correlation": Option(
        None, "With `length_scale`, the tilt of the smoothness: a number or a D×D matrix."
    ),
    "weights": Option(
        None,
        "A relative weight for each row. The sample size is then Kish's effective size, and a "
        "weight of 0 masks a row.",
    ),
    "repeats": Option(None, "How often each row was seen: the same as repeating it."),
    "rounding": Option(
        None,
        "The step that the samples were rounded to, as one number or one per axis. By default it "
        "is detected; 0 turns that off.",
    ),
    "warp": Option(
        None,
        'The coordinate in which cells are even: `"log"`, `"asinh"`, `"none"` or `"auto"`, for all '
        'axes or for each. By default `"auto"`, but `"none"` with `alpha` or `length_scale`.',
        _warp,
    ),
    "atoms": Option(
        None,
        "Point masses, which are lines in 2D: `True` to detect them, `False` for none, or in 1D a "
        "list of their values. By default they are detected, but not in 3D, nor with `alpha` or "
        "`length_scale`.",
    ),
    "chain": Option(
        False,
        "Whether the rows are one Markov chain, in order. N is then its effective size.",
        _chain,
    ),
    "solver": Option(
        "auto",
        '`"spectral"`, or for one open axis `"banded"` or `"tree"`, which give the same results. '
        "By default that axis gets the first of those on a CPU, and the second on a GPU. So does "
        "one periodic axis with `alpha`.",
        lambda value, _: one_of("solver", value, *get_args(SolverName)),
    ),
}


# The arguments that say how the data were observed, or what is expected. Only some calls take each.
OBSERVATIONS = {
    "like": "An `Estimate` whose choices to take: the box, warps, frame, rounding, rows per sample "
    "and places of point masses, and its model unless another is given. Only the density is "
    "fitted. Rows that leave the box fall in the tails.",
    "outside": '`"drop"` leaves out the rows beyond `bounds`. `"keep"` spreads them evenly '
    "under the density. Either way `log_evidence` is charged for their distance.",
    "base": "The density to fall back on where data are few. A JAX function of points that gives "
    "its logarithm, up to a constant; a distribution with `logpdf` or `log_prob`; or an "
    "`Estimate`.",
    "errors": "Gaussian noise in the samples, as standard deviations: one number, or of shape "
    "`(N,)`, `(D,)` or `(N, D)`. In 2D also covariances, `(N, 2, 2)` or `(2, 2)`.",
    "selection": "A function of points, written with JAX: the chance that a point there is seen, "
    "up to a constant factor.",
    "support": "The region that the density is confined to: a polygon's vertices in 2D, or a "
    "function of points that is true inside, in 2D or 3D.",
    "entry": "For intervals: the value that each row had to exceed to be seen at all, as with "
    "delayed entry into a study. `-inf` marks a row that would always have been seen.",
    "response": "For a blurred 1D histogram. `response[j, x]` is the chance that an event in true "
    "cell x is seen in bin j. Its columns are the cells that span `bounds`.",
}
MEANINGS = {name: option.meaning for name, option in OPTIONS.items()} | OBSERVATIONS


def documents_options(function: F) -> F:
    """Add to a docstring the meaning of each option in the signature."""
    entries = (
        textwrap.fill(
            f"{name}: {MEANINGS[name]}",
            96,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for name in inspect.signature(function).parameters
        if name in MEANINGS
    )
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "\nOptions:", *entries])
    return function


def default_along(name: str, dim: int, arguments: Mapping[str, Any]) -> Any:
    """For an axis that an option leaves out when it names others."""
    if name == "length_scale":
        raise ValueError(
            "`length_scale` must name every axis, since the evidence chooses all or none."
        )
    plain = any(arguments.get(option) is not None for option in ("alpha", "length_scale"))
    defaults = {"grid_size": _GRID_SIZE[dim], "warp": "none" if plain else "auto", "errors": 0.0}
    return (defaults | {"periodic": False, "bounds": (None, None)}).get(name)


class Plan(NamedTuple):
    """What the options come to."""

    layout: Layout
    model: Model
    scale: Scale | None
    rounding: Any
    atoms: Any  # their stated locations, or None
    stated: bool  # whether those or a rounding step above 0 were given
    like: Choices | None = None


def _slots(atoms: Any, stated: Any, dim: int, plain: bool) -> int:
    if stated is not None:
        if stated.size and dim > 1:
            raise ValueError(
                "A list of `atoms` is for 1D samples. Leave it out, or fit one column."
            )
        return stated.size and stated.size + SPARE
    if atoms and dim > 2:
        raise ValueError("`atoms` is for 1D and 2D samples. Leave it out, or fit fewer columns.")
    return {1: SLOTS + LEVELS, 2: LINES, 3: 0}[dim] * bool(not plain if atoms is None else atoms)


def _layout(options: dict[str, Any], stated: Any) -> Layout:
    periodic, plain = options["periodic"], options["alpha"] is not None
    warps = options["warp"] or ("none" if plain else "auto",) * len(periodic)
    if any(flag and warp in ("log", "asinh") for flag, warp in zip(periodic, warps)):
        raise ValueError("A periodic axis cannot be warped. Leave out `warp` or `periodic` there.")
    warps = tuple("none" if flag else warp for flag, warp in zip(periodic, warps))
    slots = _slots(options["atoms"], stated, len(periodic), plain)
    choices = options["grid_size"], periodic, warps, options["binning"]
    framed = not plain and len(periodic) > 1
    return Layout(*choices, infer=not plain, atoms=slots, chain=options["chain"], frame=framed)


def _model(options: dict[str, Any], tuned: bool, blurred: bool) -> Model:
    alpha, solver, shape = options["alpha"], options["solver"], options["grid_size"]
    if alpha is not None and alpha > min(shape):
        raise ValueError(f"`alpha={alpha}` needs a `grid_size` of at least {alpha}.")
    open_line = options["periodic"] == (False,)
    if solver in ("banded", "tree") and not open_line:
        raise ValueError(f"The {solver} solver takes one open axis only. Use solver='spectral'.")
    if solver == "auto" and not open_line:
        solver = "cyclic" if len(shape) == 1 and alpha and not blurred else "spectral"
    tuned = tuned and len(shape) > 1 and alpha is not None
    scale = "fixed" if options["length_scale"] is not None else "tuned" if tuned else "chosen"
    modal = alpha is None and len(shape) > 1
    return Model(alpha, solver, scale, options["binning"], modal, blurred)


def _as_observed(plan: Plan, atoms: Any, observing: Observing) -> Plan:
    observing.check(plan.layout.shape)
    if atoms is not None and plan.layout.atoms:
        raise ValueError(
            "`atoms` cannot be combined with errors, intervals or a selection. Take those rows out "
            "first, and fit the rest."
        )
    framed = plan.layout.frame and not observing.blurred and observing.support is None
    return plan._replace(layout=plan.layout._replace(atoms=0, frame=framed))


_PLANNED = [name for name in OPTIONS if name not in ("bounds", "weights", "repeats")]
_SIMPLE = {type(None), bool, int, str}


def make_plan(
    dim: int,
    arguments: Mapping[str, Any],
    observing: Observing | None = None,
    *,
    tuned: bool = False,
) -> Plan:
    """Check the options among `arguments`, and settle the defaults that depend on others."""
    values = [arguments.get(name, OPTIONS[name].default) for name in _PLANNED]
    observing = None if observing is None or observing.direct else observing
    simple = observing is None and _SIMPLE.issuperset(map(type, values))
    return (_known_plan if simple else _plan)(dim, observing, tuned, working_dtype(), *values)


def _plan(dim: int, observing: Observing | None, tuned: bool, _: np.dtype, *values: Any) -> Plan:
    options = {
        name: value if (check := OPTIONS[name].check) is None else check(value, dim)
        for name, value in zip(_PLANNED, values)
    }
    if options["alpha"] is None and options["length_scale"] is not None:
        options["alpha"] = _FIXED_ALPHA
    stated = as_atoms(options["atoms"])
    layout = _layout(options, stated)
    scale = as_scale(options["length_scale"], options["correlation"], dim)
    rounding = as_rounding(options["rounding"], layout)
    layout = layout._replace(rounded=is_traced(rounding) or bool(np.any(rounding != 0)))
    atoms = stated if layout.atoms else None
    given = atoms is not None or options["rounding"] is not None and layout.rounded
    model = _model(options, tuned, observing is not None and observing.blurred)
    plan = Plan(layout, model, scale, rounding, atoms, given)
    return plan if observing is None else _as_observed(plan, options["atoms"], observing)


# Planning takes a tenth of a small fit.
_known_plan = functools.lru_cache(maxsize=64, typed=True)(_plan)
