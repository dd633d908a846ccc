"""The static choices that say how samples become counts."""

from typing import NamedTuple


class Layout(NamedTuple):
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    warps: tuple[str, ...]
    binning: str
    # Whether to screen the samples, sort them and look at them. False where nothing is asked of
    # that, and the host has seen that they are in order.
    survey: bool = True
    infer: bool = False  # whether to look for hard edges, heaps and repeated rows
    atoms: int = 0  # slots for point masses, along each axis
    chain: bool = False
    tied: bool = True  # False where the host has seen that the samples, as given, have no ties
    frame: bool = False  # whether there are clusters, and two open axes may be sheared
    rounded: bool = True  # False where the caller has said that no axis is
    like: bool = False  # whether the samples come with their choices, in place of a survey
    centred: bool = False  # whether to measure from an origin even in float64, as float32 needs

    @property
    def unrounds(self) -> bool:
        """Whether any samples may be counted on a lattice."""
        return self.tied and self.rounded

    @property
    def parts(self) -> bool:
        """Whether any rows may be taken out as point masses. Without ties, those are outliers."""
        return self.atoms > 0 and (self.tied or len(self.shape) == 1)
