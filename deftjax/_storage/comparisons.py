"""The stored form of a comparison. Its names are part of the format."""

import numpy as np

from .._compare import CELLS, Comparison, Fitted, Scorer, parts_of_comparison
from .._status import Status
from .record import FORMAT_VERSION, Arrays, Header

_SCORER = ("centre", "unit", "knots", "shear", "reach", "stretches")
_FITTED = ("places", "counts", "positions", "mean", "draws", "log_bayes_factor", "p_value", "code")


def comparison_record(comparison: Comparison) -> tuple[Header, Arrays]:
    fitted, origin = parts_of_comparison(comparison)
    header = {"format": "deftjax", "version": FORMAT_VERSION, "kind": "Comparison"}
    arrays = dict(zip(_SCORER + _FITTED, (*fitted.scorer, *fitted[1:]), strict=True))
    return header | {"names": comparison.names, "units": comparison.units}, arrays | {
        "origin": origin
    }


def comparison_from(header: Header, arrays: Arrays) -> Comparison:
    fitted = Fitted(Scorer(*(arrays[key] for key in _SCORER)), *(arrays[key] for key in _FITTED))
    names, units = (header[key] and tuple(header[key]) for key in ("names", "units"))
    return Comparison(fitted, arrays["origin"], names, units)


def check_comparison(header: Header, arrays: Arrays) -> None:
    """Raise unless the arrays fit each other."""
    batch, dim = arrays["code"].shape, arrays["origin"].shape[-1]
    places, features, draws = arrays["places"].shape[-1], *arrays["draws"].shape[:-3:-1]
    shapes = [(dim,), (dim,), (dim, 3, arrays["knots"].shape[-1]), (dim, dim), ()]
    shapes += [(dim, 3, arrays["stretches"].shape[-1]), (dim, places)]
    shapes += [
        (2, CELLS[dim] ** dim),
        (dim, CELLS[dim] ** dim),
        (features,),
        (draws, features),
        (),
        (),
        (),
    ]
    expected = dict(zip((*_SCORER, *_FITTED, "origin"), [*shapes, (2, dim)], strict=True))
    if {key: x.shape for key, x in arrays.items()} != {k: batch + x for k, x in expected.items()}:
        raise ValueError("missing, unknown or misshapen entries")
    if not np.isin(arrays["code"], list(Status)).all():
        raise ValueError("unknown status")
