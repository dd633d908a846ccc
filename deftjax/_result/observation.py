"""In words: how the data of a fit were observed, and what that leaves unknown."""

from typing import Any

import numpy as np

from .._columns import Groups, Histogram, Levels, Response

# Mass that lies where it is seen this much less than the data were is an extrapolation.
_SELDOM = 0.01
# From this share on, the summary says so.
_NOTABLE = 0.02


def is_censored(blur: Any) -> bool:
    censored = isinstance(blur, Groups) and (np.any(blur.one_sided) or blur.offset != 0)
    return bool(censored) or _is_delayed(blur)


def _is_delayed(blur: Any) -> bool:
    return isinstance(blur, Groups) and blur.entries is not None


def _ways(histogram: Histogram) -> list[str]:
    blur, selection, _, outline = histogram.observed
    ways = {
        "as intervals": is_censored(blur),
        "after delayed entry": _is_delayed(blur),
        "with errors": isinstance(blur, Groups | Levels) and not is_censored(blur),
        "through a response": isinstance(blur, Response),
        "with a selection": selection is not None,
        "inside a support": outline is not None,
    }
    return [way for way, applies in ways.items() if applies]


def _unresolved(histogram: Histogram, edges: np.ndarray) -> np.ndarray:
    """The cells about which the data say no more than their total mass, if that."""
    blur, selection, *_ = histogram.observed
    chance = np.exp(np.zeros(histogram.counts.shape) if selection is None else selection)
    if isinstance(blur, Response):
        seen = blur.matrix.sum(axis=0)
        chance = chance * seen / np.average(seen, weights=histogram.counts)
    unknown = chance < _SELDOM
    if isinstance(blur, Groups) and is_censored(blur):
        used, exact = blur.counts > 0, np.flatnonzero(blur.exact > 0)
        ends = np.concatenate([blur.lower[used], blur.upper[used], edges[exact], edges[exact + 1]])
        ends = ends[(ends >= edges[0]) & (ends <= edges[-1])]
        unknown |= (edges[:-1] >= ends.max(initial=edges[0])) | (
            edges[1:] <= ends.min(initial=edges[-1])
        )
    return unknown


def observation_rows(histogram: Histogram, edges: np.ndarray, mass: np.ndarray) -> dict[str, str]:
    """For the summary. `edges` are the first axis's, from the origin, and `mass` is the cells'."""
    if not (ways := _ways(histogram)):
        return {}
    share = np.sum(mass[_unresolved(histogram, edges)])
    note = f"{share:.0%} of the mass lies where the data do not show its shape"
    return {"observed": ", ".join(ways)} | ({"extrapolated": note} if share >= _NOTABLE else {})


def about_the_blur(histogram: Histogram) -> str | None:
    """The remedy for a fit that is a spike, or that disagrees with its blurred data."""
    blur = histogram.observed.blur
    if isinstance(blur, Response):
        return "No density gives these counts through the `response`. Check it, and the `bounds`."
    if blur is None or is_censored(blur):
        return None
    return (
        "Check the `errors`: the samples scatter less than they imply, or they depend on the "
        "values. For errors that are a share of each value, fit the logarithms."
    )
