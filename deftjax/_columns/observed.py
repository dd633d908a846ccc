"""What a histogram keeps of how its data were observed, if not directly. No size depends on N."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, UInt8

from .._jax import Scalar


class Noise(NamedTuple):
    """As it was given: one of the two, in one row if it is shared."""

    widths: Float[Array, "#n dim"] | None
    covariances: Float[Array, "#n dim dim"] | None


class Groups(NamedTuple):
    """1D rows that are alike, pooled: x plus noise lay between `lower` and `upper`."""

    counts: Float[Array, " groups"]
    lower: Float[Array, " groups"]
    upper: Float[Array, " groups"]
    noise: Float[Array, " groups"]  # its standard deviation
    one_sided: Bool[Array, " groups"]  # whether an end lies far outside the box
    exact: Float[Array, " cells"]  # the rows that are no vaguer than a cell
    offset: Scalar  # from the log density of the rows to the log probability of their intervals
    # 1 past the first or the last end of any row, where the box has too little room for the mass.
    past_censoring: Float[Array, "2 cells"]
    entries: Float[Array, " cells"] | None = None  # if delayed, the rows that enter at each cell


class Response(NamedTuple):
    """A histogram of other bins than the cells."""

    counts: Float[Array, " bins"]
    matrix: Float[Array, "bins cells"]


class Levels(NamedTuple):
    """Rows in 2D or 3D, in one histogram for each level of noise."""

    counts: Float[Array, "levels *grid"]
    noise: Float[Array, "levels dim"]  # standard deviations
    correlation: Float[Array, " levels"] | None


class Outline(NamedTuple):
    """The region that a density is confined to."""

    pixels: UInt8[Array, " bytes"]  # one bit for each of 64 parts of every cell
    vertices: Float[Array, "vertices 2"] | None


class Observed(NamedTuple):
    blur: Groups | Response | Levels | None = None
    log_selection: Float[Array, "*grid"] | None = None  # 0 where the data typically are
    framed_selection: Float[Array, "*grid"] | None = None  # the same in the cells of a frame
    outline: Outline | None = None
