"""How a fit ended: codes, their messages, and the exception and warning that carry them."""

import enum
import inspect
import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int


class Status(enum.IntEnum):
    """The outcome of a fit. The estimate is usable if `OK`, `GRID_LIMITED` or `POOR_FIT`."""

    OK = 0
    GRID_LIMITED = 1
    NO_DATA = 2
    TOO_FEW = 3
    CONSTANT = 4
    BAD_WEIGHTS = 5
    BAD_BOUNDS = 6
    BAD_COUNTS = 7
    BAD_SCALE = 8
    NOT_CONVERGED = 9
    POOR_FIT = 10
    BAD_ERRORS = 11
    BAD_INTERVALS = 12
    ALL_CENSORED = 13
    BAD_RESPONSE = 14
    BAD_SELECTION = 15
    BAD_SUPPORT = 16
    BAD_CONDITION = 17
    BAD_BASE = 18
    BAD_ALONG = 19
    LOW_PRECISION = 20

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.OK: "The fit converged.",
    Status.GRID_LIMITED: (
        "The grid is too coarse for these data: it, not the evidence, limits the sharpest detail. "
        "Narrow `bounds`, unless the estimate's `message` names a better remedy."
    ),
    Status.NO_DATA: (
        "No samples are left: the data are empty, non-finite (or too large for the precision in "
        "use), or outside `bounds` or the box of `like`. Check the data, their units and the "
        "bounds."
    ),
    Status.TOO_FEW: (
        "Too few samples: a density needs more than two. Supply more data. With `weights` it is "
        "Kish's effective size that counts; `counts` must be raw, not normalised."
    ),
    Status.CONSTANT: (
        "The data are constant: all samples are identical along an axis, so they have no density. "
        "Drop that column. If they differ only beyond float32, subtract their offset first."
    ),
    Status.BAD_WEIGHTS: (
        "Some `weights` or `repeats` are negative or infinite, or all are zero. Pass non-negative "
        "numbers, at least three of them positive."
    ),
    Status.BAD_BOUNDS: (
        "The `bounds` do not make a box. Give (low, high) with low < high, no NaN, and low ≥ 0 on "
        "a log axis; use None for an end that the data should choose. If the samples span more "
        "than the precision holds, as with a fill value like -3.4e38, give `bounds` without it."
    ),
    Status.BAD_COUNTS: "Some `counts` are negative or non-finite. Pass a histogram of raw counts.",
    Status.BAD_SCALE: (
        "`length_scale` must be positive, `rounding` finite and non-negative, and `correlation` "
        "positive definite. Correct them, or leave them out to have them chosen."
    ),
    Status.NOT_CONVERGED: ("The fit did not converge. The estimate's `message` names the remedy."),
    Status.POOR_FIT: (
        "The estimate disagrees with its own data. Its `message` says where, and what to do."
    ),
    Status.BAD_ERRORS: (
        "Some `errors` are negative, or are covariances that are not symmetric and positive "
        "semi-definite, or none is finite. Pass standard deviations, with 0 for an exact value."
    ),
    Status.BAD_INTERVALS: (
        "Some intervals are reversed: `lower` or `entry` exceeds `upper`. Mend those rows, and use "
        "-inf or inf for an end that is open."
    ),
    Status.ALL_CENSORED: (
        "The data are all censored: one value lies in or at the end of every interval, so they say "
        "nothing of a density's shape. Add exact values, or intervals that lie apart."
    ),
    Status.BAD_RESPONSE: (
        "The `response` has negative or non-finite entries, or gives no chance to any bin that has "
        "counts. Pass the chance that an event in each cell (column) is seen in each bin (row)."
    ),
    Status.BAD_SELECTION: (
        "The `selection` is negative or not finite at some samples, or zero at all of them. It "
        "must return the chance of being seen, up to a constant factor."
    ),
    Status.BAD_SUPPORT: (
        "The `support` holds none of the samples, or is a polygon that crosses itself, has no area "
        "or has a non-finite vertex. List the vertices in order around the outline, in the "
        "samples' units."
    ),
    Status.BAD_CONDITION: (
        "The fit has no mass at the value that is `given`, so it has no conditional there. Give a "
        "finite value inside the box and any support; for a discrete column, one of its own."
    ),
    Status.BAD_BASE: (
        "The `base` is -inf or NaN all over the box. It must return the logarithm of a density, in "
        "the samples' units."
    ),
    Status.BAD_ALONG: (
        "A value of `along` is missing or infinite. Give every dataset one, or leave that one out."
    ),
    Status.LOW_PRECISION: (
        "The precision in use, such as float32, has tied the rows: they lie too far from zero for "
        "their spread. Subtract their offset before the cast or the `jit`, or enable float64."
    ),
}


class DataError(ValueError):
    """The data cannot be fitted. `status` says why."""

    _message: str | None = None

    def __init__(self, status: Status, message: str | None = None):
        super().__init__(status)
        self.status, self._message = status, message

    def __str__(self) -> str:
        return self._message or self.status.message


class FitWarning(UserWarning):
    """A result is doubtful: samples were dropped, or the status is not `OK`."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the nearest line outside deftjax."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def is_usable(code: Any) -> Any:
    return (code <= Status.GRID_LIMITED.value) | (code == Status.POOR_FIT.value)


def first_of(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """The code of the first (failed, code) pair that failed, or OK."""
    code = jnp.int32(Status.OK)
    for failed, status in reversed(checks):
        code = jnp.where(failed, jnp.int32(status), code)
    return code
