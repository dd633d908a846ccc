"""The point masses of a plane: its lines, their crossings, and their stems on the marginals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._result import Estimate, continuous_part, distribution_of, in_numbers
from ._scales import Scale
from ._stems import atoms_of, make_room

# In points: the width of a line, and of a crossing, that has all the mass.
_FULL_LINE, _FULL_DOT = 14.0, 36.0
# Up to this many stems of a marginal say their share.
_LABELLED = 6
_DOT: Any = {"linewidth": 0, "zorder": 3, "clip_on": False}


def has_lines(fit: Estimate) -> bool:
    return distribution_of(fit).atoms is not None


def has_only_dots(fit: Estimate) -> bool:
    atoms = distribution_of(fit).atoms
    if atoms is None:
        return False
    table = np.append(atoms.masses, atoms.rest).reshape(atoms.locations.shape[1] + 1, -1)
    return not (table[-1].any() or table[:, -1].any())


def draw_lines(
    fit: Estimate, pair: Sequence[int], scales: Sequence[Scale], shares: Any, shades: list[Any]
) -> None:
    """Each line is shaded where it holds the `shares` of its own mass. Width and area tell that."""
    fit, ax = in_numbers(fit), scales[0].ax
    for a, across, along in zip(pair, scales, scales[::-1]):
        atoms = atoms_of(fit.project(a))
        if atoms and ax.name != "polar":
            make_room(across.axis, across.place([x for x, *_ in atoms]))
        for x, mass, _ in atoms:
            cut, place = fit.given({a: x}), across.place(x)
            curve, share = continuous_part(cut)
            draw = ax.vlines if across.which == "x" else ax.hlines
            for level, shade in zip(shares, shades) if share else ():
                ends = along.place(np.asarray(curve.hdi(level), float))
                width = 1 + _FULL_LINE * np.sqrt(mass * share)
                draw(np.full(len(ends), place), *ends.T, colors=[shade], lw=width, zorder=2.5)
            for y, part, _ in atoms_of(cut) if across.which == "x" else ():
                size = 4 + _FULL_DOT**2 * mass * part
                ax.scatter(place, along.place(y), size, color=shades[-1][:3], **_DOT)


def draw_stems(ax: Axes, which: str, scale: Scale, marginal: Estimate, color: Any) -> None:
    """On a scale of their own, which grows as the root of the mass."""
    atoms, upright = atoms_of(marginal), which == "x"
    style: Any = {"color": color, "clip_on": False, "zorder": 4}
    style["transform"] = ax.get_xaxis_transform() if upright else ax.get_yaxis_transform()
    make_room(scale.axis, scale.place([x for x, *_ in atoms]))
    for x, mass, _ in atoms:
        place, top = scale.place(x), 0.9 * mass**0.5
        (ax.vlines if upright else ax.hlines)(place, 0, top, **style)
        head = (place, top) if upright else (top, place)
        ax.scatter(*head, s=12, **style)
        if len(atoms) <= _LABELLED:
            where = style["transform"], "offset points"
            note = ax.annotate(f"{100 * mass:.2g}%", head, (4, 3), *where, fontsize=7, color=color)
            note.set_bbox({"fc": "white", "lw": 0, "alpha": 0.8, "pad": 0.5})
