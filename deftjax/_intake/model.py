"""The choices that say how counts become a density."""

from typing import NamedTuple

from jaxtyping import Array, Float

# With fewer samples than this, the default blurs them.
FEW_SAMPLES = 20


class Model(NamedTuple):
    """The static ones."""

    alpha: int | None  # None: the default, which lets the evidence shape the prior
    # "spectral" or "cyclic"; or for one open axis "banded", "tree", or "auto" for either.
    solver: str
    scale: str  # "chosen", "fixed", "tuned" per axis, or "pooled"
    binning: str
    modal: bool = False  # whether the field is in modes: the default in 2D and 3D, and its lines
    blurred: bool = False  # whether the data leave open which cell each came from

    @property
    def one_open_axis(self) -> bool:
        return self.solver not in ("spectral", "cyclic")


class Scale(NamedTuple):
    """A smoothness that the user fixed."""

    lengths: Float[Array, " dim"]
    correlation: Float[Array, "dim dim"]
