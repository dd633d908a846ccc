"""The entries of a record that say how the data were observed. Each is there only if it applies."""

from typing import Any

import numpy as np

from .._columns import Groups, Levels, Observed, Outline, Response

Arrays = dict[str, Any]

_BLURS: dict[Any, tuple[str, ...]] = {
    Groups: (
        "group_counts",
        "group_lower",
        "group_upper",
        "group_noise",
        "group_one_sided",
        "exact_counts",
        "group_offset",
        "cramped",
        "entry_counts",
    ),
    Response: ("response_counts", "response_matrix"),
    Levels: ("level_counts", "level_noise", "level_correlation"),
}
_SELECTION = ("log_selection", "frame_log_selection")
_OUTLINE = ("support_pixels", "support_vertices")


def observed_arrays(observed: Observed) -> Arrays:
    arrays = dict(zip(_SELECTION, observed[1:3])) | dict(zip(_OUTLINE, observed.outline or ()))
    arrays |= dict(zip(_BLURS.get(type(observed.blur), ()), observed.blur or ()))
    # The first entry of a part stays if `equinox.partition` has left None there.
    first = {keys[0] for keys in (*_BLURS.values(), _OUTLINE)}
    return {key: x for key, x in arrays.items() if x is not None or key in first}


def observed_from(arrays: Arrays) -> Observed:
    def part(kind: Any, keys: tuple[str, ...]) -> Any:
        return kind(*map(arrays.get, keys)) if keys[0] in arrays else None

    blur = next(filter(None, (part(*pair) for pair in _BLURS.items())), None)
    return Observed._make((blur, *map(arrays.get, _SELECTION), part(Outline, _OUTLINE)))


def observed_shapes(arrays: Arrays, grid: tuple[int, ...], batch: int) -> dict[str, tuple]:
    """What each entry's shape must be, after the `batch` axes."""

    def length(key: str) -> tuple[int, ...]:
        return np.shape(arrays.get(key, 0))[batch : batch + 1]

    groups, bins, levels = (length(keys[0]) for keys in _BLURS.values())
    return {
        **dict.fromkeys(_BLURS[Groups][:5], groups),
        **dict.fromkeys(("exact_counts", "entry_counts", *_SELECTION), grid),
        "cramped": (2, *grid),
        **dict(zip(_BLURS[Response], (bins, bins + grid))),
        **dict(zip(_BLURS[Levels], (levels + grid, (*levels, len(grid)), levels))),
        **dict(zip(_OUTLINE, ((8 * int(np.prod(grid)),), (*length(_OUTLINE[1]), 2)))),
    }
