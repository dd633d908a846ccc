"""The arguments that say how the data were observed: errors, intervals, selection and support."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._columns import Noise
from .._jax import is_traced
from .arrays import array_module, as_floats, cast
from .checks import one_of
from .functions import Function, log_density_of
from .tables import Names
from .units import Units, in_units

# Each vertex is compared with every other.
_MAX_VERTICES = 10_000
# Along one axis, H is factored whole.
_MAX_BLURRED_CELLS = 2048
# A support is looked at in 64 places in each cell.
_MAX_CONFINED_CELLS = 2**18


class Observing(NamedTuple):
    noise: Noise | None = None
    intervals: bool = False  # whether the points' columns are lower ends, upper ends, any entries
    selection: Function | None = None
    support: Any = None  # a function, or vertices
    smeared: bool = False  # whether there is a response
    base: Function | None = None
    keeps: bool = False  # whether rows beyond the bounds are kept

    @property
    def blurred(self) -> bool:
        return self.noise is not None or self.intervals or self.smeared

    @property
    def direct(self) -> bool:
        return not self.blurred and self.selection is None and self.support is None

    @property
    def bare(self) -> bool:
        """Whether packed samples say all that there is to say."""
        return self.direct and self.base is None and not self.keeps

    @property
    def region(self) -> Function | None:
        """The support, if it is a function."""
        return self.support if callable(self.support) else None

    def check(self, shape: tuple[int, ...]) -> None:
        if self.keeps and (self.blurred or self.support is not None):
            raise ValueError(
                'outside="keep" cannot be combined with errors, intervals or a `support`. Leave '
                "it out, or leave the `bounds` to the data."
            )
        if self.blurred and len(shape) == 1 and shape[0] > _MAX_BLURRED_CELLS:
            raise ValueError(
                f"A grid of {shape[0]} cells is over the limit of {_MAX_BLURRED_CELLS} for errors, "
                "intervals or a response. Use fewer: blurred data seldom show finer detail."
            )
        if self.support is not None and np.prod(shape) > _MAX_CONFINED_CELLS:
            raise ValueError(
                f"A grid of shape {shape} is over the limit of {_MAX_CONFINED_CELLS:,} cells for a "
                "`support`. Lower `grid_size`."
            )


def as_noise(errors: Any, rows: int, dim: int, units: Units) -> Noise | None:
    if errors is None:
        return None
    given = cast(as_floats("errors", in_units("errors", errors, units, last=True)))
    shape, xp = given.shape, array_module(given)
    if shape in ((), (1,), (dim,), (1, dim), (rows, dim)):
        return Noise(xp.broadcast_to(given, (*(shape[:-1] or (1,)), dim)), None)
    if shape in ((rows,), (rows, 1)):
        return Noise(xp.broadcast_to(given.reshape(rows, 1), (rows, dim)), None)
    if shape not in ((dim, dim), (rows, dim, dim)):
        raise ValueError(
            f"`errors` must be one standard deviation, or have shape {(rows,)}, {(dim,)} or "
            f"{(rows, dim)}, or be covariances of shape {(rows, dim, dim)}; got shape {shape}."
        )
    given = given.reshape(-1, dim, dim)
    if dim == 3 and (is_traced(given) or np.any(np.abs(given) * (1 - np.eye(3)) > 0)):
        raise ValueError(
            "In 3D, `errors` cannot be correlated. Pass standard deviations, after rotating the "
            "samples if they share one covariance."
        )
    return Noise(None, given)


def simplest(noise: Noise | None) -> Noise | None:
    """None for errors that are plainly zero, and one row for those that are plainly shared."""
    if noise is None or is_traced(noise):
        return noise
    (given,) = jax.tree.leaves(noise)
    if not np.any(given != 0):
        return None
    return jax.tree.map(lambda x: x[:1], noise) if np.all(given == given[0]) else noise


def alike(each: list[Any], rows: list[int]) -> list[Noise] | None:
    """The errors of several datasets, in the simplest form that serves them all."""
    if all(simplest(noise) is None for noise in each):
        return None
    full = any(noise.widths is None for noise in each)
    own = any(len(x) > 1 for x in jax.tree.leaves([simplest(noise) for noise in each]))

    def reshaped(noise: Noise, rows: int) -> Noise:
        (given,) = jax.tree.leaves(noise)
        xp = array_module(given)
        if full and given.ndim == 2:
            given = (given * xp.abs(given))[:, None] * np.eye(given.shape[1], dtype=given.dtype)
        given = given if len(given) else xp.zeros((1, *given.shape[1:]), given.dtype)
        given = xp.broadcast_to(given, (rows, *given.shape[1:])) if own else given[:1]
        return Noise(None, given) if full else Noise(given, None)

    return [reshaped(*pair) for pair in zip(each, rows)]


def as_support(support: Any, dim: int, units: Units) -> Any:
    if support is not None and dim == 1:
        raise ValueError("`support` is for 2D and 3D. In 1D, give `bounds`.")
    if support is None or callable(support):
        return support
    vertices = as_floats("support", in_units("support", support, units, last=True))
    if dim != 2:
        raise ValueError("A polygon is a `support` in 2D only. In 3D, pass a function of points.")
    if vertices.ndim != 2 or vertices.shape[1] != 2 or not 3 <= len(vertices) <= _MAX_VERTICES:
        raise ValueError(
            f"A polygon needs from 3 to {_MAX_VERTICES:,} vertices, one in each row of two "
            f"columns; `support` has shape {vertices.shape}."
        )
    return vertices


def as_observing(arguments: dict[str, Any], dim: int, units: Units, names: Names) -> Observing:
    """All but the errors, whose shape depends on the dataset."""
    selection = arguments.get("selection")
    if selection is not None and not callable(selection):
        raise ValueError(
            "`selection` must be a function of points, since the chance of being seen is needed "
            "where there are no samples too. For one number per sample, use `weights`."
        )
    base = arguments.get("base")
    if base is not None and (base := log_density_of(base, names)) is None:
        raise ValueError(
            "`base` must be a function of points that gives a log density, a distribution with "
            "`logpdf` or `log_prob`, or an `Estimate`."
        )
    keeps = one_of("outside", arguments.get("outside", "drop"), "drop", "keep") == "keep"
    support = as_support(arguments.get("support"), dim, units)
    return Observing(selection=selection, support=support, base=base, keeps=keeps)


def is_censored(data: Any) -> bool:
    """Whether it is SciPy's `CensoredData`."""
    return any(kind.__name__ == "CensoredData" for kind in type(data).__mro__)


def as_intervals(lower: Any, upper: Any, units: Units) -> Any:
    """Of shape (N, 2)."""
    if is_censored(lower):
        if upper is not None:
            raise ValueError("`CensoredData` holds both ends. Give `bounds` by keyword.")
        # SciPy has no public way to read them.
        exact, left, right, between = (
            np.asarray(getattr(lower, f"_{kind}"), float)
            for kind in ("uncensored", "left", "right", "interval")
        )
        pairs = (exact, exact), (np.full_like(left, -np.inf), left), (right, right + np.inf)
        return np.concatenate([*map(np.column_stack, pairs), between.reshape(-1, 2)])
    if upper is None:
        raise ValueError("Give `lower` and `upper` ends, or a SciPy `CensoredData` alone.")
    ends = [
        as_floats(name, in_units(name, value, units))
        for name, value in (("lower", lower), ("upper", upper))
    ]
    ends = [x[:, 0] if x.shape[1:] == (1,) else x for x in ends]
    shapes = {x.shape for x in ends} - {()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise ValueError(
            f"`lower` and `upper` must both have shape (N,); got {ends[0].shape} and "
            f"{ends[1].shape}. Intervals are for 1D data."
        )
    xp = array_module(ends)
    return xp.stack(xp.broadcast_arrays(*ends), axis=1)


def with_entry(ends: Any, entry: Any, units: Units, arguments: Mapping[str, Any]) -> Any:
    """`ends`, with any entries as a third column."""
    if entry is None:
        return ends
    others = [name for name in ("errors", "selection") if arguments[name] is not None]
    if others or np.any(arguments["periodic"]):
        raise ValueError(
            f"`entry` cannot be combined with `{[*others, 'periodic'][0]}`. Leave one out."
        )
    entry = as_floats("entry", in_units("entry", entry, units))
    if entry.shape not in ((), (len(ends),), (len(ends), 1)):
        raise ValueError(
            f"`entry` must be one number, or one for each of the {len(ends)} rows; got shape "
            f"{entry.shape}."
        )
    xp = array_module(ends, entry)
    return xp.column_stack([ends, xp.broadcast_to(entry.reshape(-1), (len(ends),))])


def as_response(response: Any, counts: Any) -> Any:
    matrix = as_floats("response", response.toarray() if hasattr(response, "toarray") else response)
    if counts.ndim != 1:
        raise ValueError("`response` is for 1D histograms. For Gaussian noise, `fit` has `errors`.")
    if matrix.ndim != 2 or len(matrix) != counts.size:
        raise ValueError(
            f"`response` must have one row for each of the {counts.size} bins, and a column for "
            f"each true cell; got shape {matrix.shape}. Transpose it if its rows are the cells."
        )
    return cast(matrix)
