"""The stored form of an estimate: a header of plain values, and named arrays.

Files and pickles both hold this record. Its names are part of the format, whatever the classes
come to call them. A change raises `FORMAT_VERSION` and adds a step to `_MIGRATIONS`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._columns import (
    BRANCHES,
    Axis,
    Branch,
    Findings,
    Grid,
    Histogram,
    PointMasses,
    Recording,
    line_size,
)
from .._intake import Model, cast, make_plan, one_of
from .._models import Result
from .._models.clusters import SLOTS as CLUSTERS
from .._models.clusters import Clusters
from .._result import Derivation, Estimate, Fitted, Pooled, View, labels_of, parts_of, provenance_of
from .._runtime import is_too_fine
from .._status import Status
from .frames import frame_arrays, frame_from, frame_from_5, frame_shapes
from .labels import labels_entry, labels_from
from .observed import observed_arrays, observed_from, observed_shapes
from .pools import (
    MEMBER,
    POOL,
    check_pool,
    member_arrays,
    member_from,
    member_shapes,
    pool_from,
    pool_record,
)

Header = dict[str, Any]
Arrays = dict[str, Any]

FORMAT_VERSION = 6
_BRANCHES = (BRANCHES, len(Branch._fields))
_AXIS_KEYS = ("low", "high", "center", "scale", "wraps")
_RESULT_KEYS = (
    "log_mass",
    "density",
    "length_scale",
    "correlation",
    "alpha",
    "log_evidence",
    "code",
    "misfit",
)
_FINDINGS_KEYS = ("hard_edges", "size", "dispersion", "spikes", "stated_ends")
_RECORDING_KEYS, _BOX_KEYS = ("rounding", "marks"), ("chosen_on", "outside", "charge")
_ATOM_KEYS = ("atom_locations", "atom_masses", "atom_rest")
# In 2D: the counts and the curves of the lines at each axis's point masses.
_LINE_KEYS = (("line_counts_0", "line_counts_1"), ("line_curves_0", "line_curves_1"))
_MODEL_KEYS = ("alpha", "solver", "scale", "binning", "blurred")
# Before the keys of the grid that holds the point masses too.
_OUTER = "outer_"
# Before the keys of the estimate that a marginal or a conditional is from.
_SOURCE = "source_"
# Before those of a pool's typical member.
_TYPICAL = "typical_"
_CLUSTER_KEYS = (
    "cluster_log_weight",
    "cluster_mean",
    "cluster_root",
    "cluster_warped",
    "cluster_share",
    "cluster_size",
)


def _from_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 inferred nothing. What `equinox.partition` left as None stays None."""
    dim, counts = len(header["shape"]), arrays["counts"]
    added = dict.fromkeys((*_FINDINGS_KEYS[:4], "misfit"))
    if counts is not None:
        counts = np.asarray(counts)
        batch = counts.shape[:-dim]
        size = np.asarray(counts.reshape(*batch, -1).sum(axis=-1))
        shapes = {"spikes": (dim, 2), "misfit": (3,)}
        for a, warp in enumerate(header["warps"]):
            shapes |= {f"branches_{a}": _BRANCHES} if warp == "auto" else {}
        added = {name: np.zeros(batch + shape, counts.dtype) for name, shape in shapes.items()}
        added |= {"size": size, "dispersion": np.ones_like(size)}
        added |= {"hard_edges": np.zeros((*batch, dim, 2), bool)}
    return header | {"units": None, "entries": None}, arrays | added


def _from_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 3 had direct data only, and did not say which ends were given. All may have been."""
    edges, entries = arrays["hard_edges"], header["entries"]
    stated = None if edges is None else ~np.asarray(edges)
    return header | {"blurred": False, "entries": entries and entries + 1}, arrays | {
        "stated_ends": stated
    }


def _from_5(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 5 kept no rounding or marks, only point masses. A comparison stretched nothing.

    Its default in 2D and 3D had another prior. The stored masses stay, and draws are about them.
    """
    if header.get("kind") == "Comparison":
        centre, mean, draws = (np.asarray(arrays[key]) for key in ("centre", "mean", "draws"))
        # In 1D, two point masses have since got a coefficient.
        spare = [(0, 2 * (centre.shape[-1] == 1))]
        mean, draws = (np.pad(x, [(0, 0)] * (x.ndim - 1) + spare) for x in (mean, draws))
        stretches = np.zeros((*centre.shape, 3, 2), centre.dtype)
        return header, arrays | {"stretches": stretches, "mean": mean, "draws": draws}
    before = len(arrays)
    for key, prefix in (("source", _SOURCE), ("typical", _TYPICAL)):
        if key in header:
            own, inner = _from_5(header[key], _unprefixed(prefix, arrays))
            others = {k: x for k, x in arrays.items() if not k.startswith(prefix)}
            header, arrays = header | {key: own}, others | {prefix + k: x for k, x in inner.items()}
    added = dict.fromkeys((*_RECORDING_KEYS, *_BOX_KEYS))
    if arrays["size"] is not None:
        size, dim = np.asarray(arrays["size"]), len(header["shape"])
        shapes = {"rounding": (dim, 4), "marks": (dim, 2, 0), "outside": (dim, 2, 2), "charge": ()}
        added = {name: np.zeros(size.shape + x, size.dtype) for name, x in shapes.items()}
        # A member of a pool is worth more than its own rows.
        added["chosen_on"] = np.maximum(size, arrays.get(MEMBER + "worth", size))[...]
        if _ATOM_KEYS[0] in arrays:
            added["marks"] = _marks_from(dim, *(np.asarray(arrays[k]) for k in _ATOM_KEYS))
    entries, arrays = header["entries"], frame_from_5(arrays | added, len(header["shape"]))
    return header | {"entries": entries and entries + len(arrays) - before}, arrays


def _is_modal(header: Header) -> bool:
    """A marginal or a conditional has the model of its source."""
    if "source" in header:
        return _is_modal(header["source"])
    return header["alpha"] is None and len(header["shape"]) > 1 and header["scale"] != "pooled"


def _marks_from(dim: int, locations: Any, masses: Any, rest: Any) -> np.ndarray:
    table = np.concatenate([masses, rest[..., None]], axis=-1)
    table = table.reshape(rest.shape + (locations.shape[-1] + 1,) * dim)
    shares = table[..., None, :] if dim == 1 else np.stack([table.sum(-1), table.sum(-2)], -2)
    used = shares[..., :-1] > 0
    values = np.sort(np.where(used, locations.reshape(used.shape), np.inf))
    return np.stack([values, np.isfinite(values)], axis=-2).astype(masses.dtype)


# From each version to the next.
_MIGRATIONS: dict[int, Callable[[Header, Arrays], tuple[Header, Arrays]]] = {
    1: _from_1,
    # It had no frames or clusters.
    2: lambda header, arrays: (header, arrays),
    3: _from_3,
    # It had no delayed entry, base, pool, lines or cyclic solver.
    4: lambda header, arrays: (header, arrays),
    5: _from_5,
}


class FormatError(ValueError):
    """A file is damaged, is not an estimate, or comes from a newer deftjax."""


def grid_record(grid: Grid) -> tuple[Header, Arrays]:
    header = {
        "format": "deftjax",
        "version": FORMAT_VERSION,
        "shape": grid.shape,
        "periodic": grid.periodic,
        "warps": [axis.warp for axis in grid.axes],
    }
    arrays = {"origin": grid.origin}
    for a, axis in enumerate(grid.axes):
        arrays |= {f"{key}_{a}": getattr(axis, key) for key in _AXIS_KEYS}
        arrays |= {} if axis.branches is None else {f"branches_{a}": axis.branches}
    return header, arrays


def grid_from(header: Header, arrays: Arrays) -> Grid:
    axes = tuple(
        Axis(
            **{key: arrays[f"{key}_{a}"] for key in _AXIS_KEYS},
            size=size,
            periodic=periodic,
            warp=warp,
            branches=arrays.get(f"branches_{a}"),
        )
        for a, (size, periodic, warp) in enumerate(
            zip(header["shape"], header["periodic"], header["warps"])
        )
    )
    return Grid(axes, arrays["origin"])


def _prefixed(prefix: str, grid: Grid) -> Arrays:
    return {prefix + key: x for key, x in grid_record(grid)[1].items()}


def _unprefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}


def to_record(estimate: Estimate) -> tuple[Header, Arrays]:
    histogram, findings, result, model = parts_of(estimate)
    header, arrays = grid_record(histogram.grid)
    arrays |= dict(zip(_FINDINGS_KEYS, findings))
    arrays |= dict(zip(_RECORDING_KEYS + _BOX_KEYS, (*findings.recording, *findings[-3:])))
    if findings.atoms is not None:
        arrays |= dict(zip(_ATOM_KEYS, findings.atoms))
        arrays |= _prefixed(_OUTER, findings.atoms.grid)
        for keys, lines in zip(_LINE_KEYS, (findings.atoms.counts, findings.atoms.curves)):
            arrays |= dict(zip(keys, lines or ()))
    if histogram.frame is not None:
        arrays |= frame_arrays(histogram.frame) | {"frame_counts": histogram.framed}
    arrays |= observed_arrays(histogram.observed)
    arrays = dict(zip(_RESULT_KEYS, result[:-2], strict=True)) | arrays
    arrays |= dict(zip(_CLUSTER_KEYS, result.clusters or ()))
    if histogram.log_base is not None:
        arrays |= {"log_base": histogram.log_base, "base_log_ratio": result.base_log_ratio}
    arrays |= {
        "counts": histogram.counts,
        "data_code": histogram.code,
        "num_dropped": histogram.num_dropped,
    }
    source, labels = provenance_of(estimate), labels_of(estimate)
    if isinstance(source, Derivation):
        header["source"], inner = to_record(source.parent)
        header["view"], arrays["given"] = tuple(source.view), source.values
        arrays |= {_SOURCE + key: x for key, x in inner.items()}
    if isinstance(source, Pooled):
        arrays |= member_arrays(source)
    if isinstance(source, Pooled) and (pool := source.pool) is not None:
        (header["pool"], own), (header["typical"], inner) = (
            pool_record(pool),
            to_record(pool.typical),
        )
        arrays |= {POOL + k: x for k, x in own.items()} | {
            _TYPICAL + k: x for k, x in inner.items()
        }
    if labels is not None:
        header["labels"] = labels_entry(labels)
    # Some entries are optional, so their number shows whether one was lost.
    header |= {"names": estimate.names, "units": estimate.units, "entries": len(arrays)}
    return header | {key: getattr(model, key) for key in _MODEL_KEYS}, arrays


def from_record(header: Header, arrays: Arrays) -> Estimate:
    histogram = Histogram(
        grid_from(header, arrays), arrays["counts"], arrays["data_code"], arrays["num_dropped"]
    )
    if "frame_counts" in arrays:
        histogram = histogram._replace(
            frame=frame_from(histogram.grid.axes, arrays), framed=arrays["frame_counts"]
        )
    histogram = histogram._replace(observed=observed_from(arrays), log_base=arrays.get("log_base"))
    model = Model(**{key: header[key] for key in _MODEL_KEYS}, modal=_is_modal(header))
    atoms = None
    if _ATOM_KEYS[0] in arrays:
        outer = grid_from(header, _unprefixed(_OUTER, arrays))
        lines = (tuple(arrays[k] for k in keys) if outer.ndim > 1 else None for keys in _LINE_KEYS)
        atoms = PointMasses._make([*(arrays[key] for key in _ATOM_KEYS), outer, *lines])
    seen, recording, box = (
        [arrays[k] for k in x] for x in (_FINDINGS_KEYS, _RECORDING_KEYS, _BOX_KEYS)
    )
    findings = Findings._make([*seen, atoms, Recording(*recording), *box])
    names, units = (header[key] and tuple(header[key]) for key in ("names", "units"))
    result = Result(*(arrays[key] for key in _RESULT_KEYS))
    result = result._replace(base_log_ratio=arrays.get("base_log_ratio"))
    if _CLUSTER_KEYS[0] in arrays:
        result = result._replace(clusters=Clusters._make(arrays[key] for key in _CLUSTER_KEYS))
    source = Fitted()
    if "source" in header:
        parent = from_record(header["source"], _unprefixed(_SOURCE, arrays))
        source = Derivation(parent, arrays["given"], View(*map(tuple, header["view"])))
    elif model.scale == "pooled":
        pool = None
        if "pool" in header:
            typical = from_record(header["typical"], _unprefixed(_TYPICAL, arrays))
            pool = pool_from(header["pool"], _unprefixed(POOL, arrays), typical)
        source = member_from(arrays, histogram.grid, pool)
    labels = labels_from(header.get("labels"))
    return Estimate(histogram, findings, result, model, source, names, units, labels)


def upgrade(header: Header, arrays: Arrays, source: str) -> tuple[Header, Arrays]:
    """A record of any released version, as one of the present."""
    if header["format"] != "deftjax":
        raise ValueError("another program's header")
    if header["version"] > FORMAT_VERSION:
        raise FormatError(
            f"{source} has format version {header['version']}, and this deftjax reads up to "
            f"{FORMAT_VERSION}. Upgrade to a newer deftjax."
        )
    for version in range(header["version"], FORMAT_VERSION):
        header, arrays = _MIGRATIONS[version](header, arrays)
    return header | {"version": FORMAT_VERSION}, arrays


def _atom_shapes(arrays: Arrays, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    if _ATOM_KEYS[0] not in arrays:
        return {}
    dim, slots = len(shape), np.shape(arrays[_ATOM_KEYS[0]])[-1]
    shapes: Any = dict(zip(_ATOM_KEYS, [(dim,) * (dim > 1) + (slots,), ((slots + 1) ** dim - 1,)]))
    for keys, lines in zip(_LINE_KEYS, (slots + 1, slots)):
        shapes |= {key: (lines, line_size(size)) for key, size in zip(keys, shape[::-1])}
    return shapes


def check_record(header: Header, arrays: Arrays) -> None:
    """Raise unless the options are valid and the arrays fit them."""
    shape, batch = tuple(header["shape"]), arrays["code"].shape
    dim = len(shape)
    # The cyclic solver is no option, but what "auto" can come to.
    cyclic, options = header["solver"] == "cyclic", {"grid_size": shape, "warp": header["warps"]}
    plan = make_plan(dim, header | options | ({"solver": "auto"} if cyclic else {}))
    if cyclic and (plan.model.solver != "cyclic" or header["blurred"]):
        raise ValueError("`solver` does not fit the model")
    one_of("scale", header["scale"], "chosen", "fixed", "tuned", "pooled")
    shapes = dict.fromkeys(("log_mass", "density", "counts", "frame_counts", "log_base"), shape)
    shapes |= {"length_scale": (dim,) * (dim > 1), "correlation": (dim, dim), "origin": (2, dim)}
    shapes |= dict.fromkeys(("hard_edges", "spikes", "stated_ends"), (dim, 2)) | {"misfit": (3,)}
    shapes |= {f"branches_{a}": _BRANCHES for a in range(dim)}
    slots = arrays["marks"].shape[-1]
    shapes |= {"rounding": (dim, 4), "marks": (dim, 2, slots), "outside": (dim, 2, 2)}
    shapes |= _atom_shapes(arrays, shape)
    shapes |= frame_shapes(dim)
    shapes |= dict(zip(_CLUSTER_KEYS, [(CLUSTERS,), (CLUSTERS, dim), (CLUSTERS, dim, dim)]))
    shapes |= observed_shapes(arrays, shape, len(batch))
    if header["blurred"] is not (observed_from(arrays).blur is not None):
        raise ValueError("`blurred` does not fit the entries")
    if "source" in header:
        check_record(header["source"], _unprefixed(_SOURCE, arrays))
        keep, fixed = header["view"]
        shapes["given"], axes = (len(fixed),), range(len(header["source"]["shape"]))
        if len({*keep, *fixed} & {*axes}) != dim + len(fixed):
            raise ValueError("`view` does not fit the source")
    if "labels" in header and (len(header["labels"]["values"]),) != batch[:1]:
        raise ValueError("`labels` do not fit the batch")
    estimate = from_record(header, arrays)
    found = to_record(estimate)[1]
    if isinstance(pooled := provenance_of(estimate), Pooled):
        shapes |= member_shapes(pooled)
        if pooled.pool is not None:
            check_record(header["typical"], _unprefixed(_TYPICAL, arrays))
            check_pool(pooled.pool)
    if found.keys() != arrays.keys() or header["entries"] not in (None, len(arrays)):
        raise ValueError("missing or unknown entries")
    for name, array in found.items():
        if name.startswith((_SOURCE, _TYPICAL, POOL)):
            continue
        if array.shape != batch + shapes.get(
            name.removeprefix(_OUTER), ()
        ) or array.dtype.kind not in ("u" if name == "support_pixels" else "bif"):
            raise ValueError(f"`{name}` has the wrong shape or type")
        if name.endswith("code") and not np.isin(array, list(Status)).all():
            raise ValueError("unknown status")


def stays_wide(arrays: Arrays) -> bool:
    """Whether it is of samples too near zero for float32."""
    return is_too_fine(*(x for k, x in arrays.items() if k.startswith(("low_", "high_", "scale_"))))


def check_precision(arrays: Arrays, source: str) -> None:
    """Refuse to narrow a float64 record whose box or density float32 cannot hold."""
    with np.errstate(all="ignore"):
        ends = [
            (x, arrays[k.replace("low", "high")]) for k, x in arrays.items() if k.startswith("low_")
        ]
        lost = any(
            np.any(np.abs(cast(x) - x) > 1e-4 * np.abs(b - a)) for a, b in ends for x in (a, b)
        )
        peak = np.nanmax(arrays.get("density", 0.0), initial=1e-300)
        lost |= peak > 1e-300 and not 0 < cast(np.asarray(peak)) < np.inf
    if lost:
        raise FormatError(
            f"{source} was saved in float64, and float32 cannot hold it. Call "
            "jax.config.update('jax_enable_x64', True) before loading."
        )
