"""What a comparison prints as."""

from typing import Any

import numpy as np

from .._runtime import to_host
from .._status import Status

# The p-values below which they are said to differ, and to differ perhaps.
_CLEAR, _PERHAPS = 0.01, 0.05


def _number(value: Any, scale: float) -> str:
    """To about a hundredth of the `scale`."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.{int(np.clip(np.log10(abs(value) / scale + 1e-9) + 4, 1, 15))}g}"


def _where(comparison: Any, second: str) -> dict[str, str]:
    signs, points = to_host(comparison.signs()), comparison.points
    sizes = [float(np.ptp(x)) if x.dtype.kind == "f" else 1.0 for x in points]
    names, rows = comparison.names or ("column 0", "column 1"), {}
    for sign, label in ((1, f"more in {second}"), (-1, f"less in {second}")):
        inside = signs == sign
        if not inside.any():
            continue
        if comparison.ndim == 1:
            runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
            ends = ([_number(points[0][i], sizes[0]) for i in run - [0, 1]] for run in runs)
            rows[label] = ", ".join(f"at {a}" if a == b else f"from {a} to {b}" for a, b in ends)
        else:
            ends = (
                (name, *(_number(x[i], size) for i in (used.min(), used.max())))
                for name, x, size, used in zip(names, points, sizes, np.nonzero(inside))
            )
            rows[label] = "in parts of " + " and ".join(f"{x} from {a} to {b}" for x, a, b in ends)
    return rows


def describe(comparison: Any, labels: tuple[str, str] = ("a", "b")) -> str:
    p = to_host(comparison.p_value)
    if comparison.batch_shape:
        failed, size = np.sum(np.isnan(p)), "×".join(map(str, p.shape))
        return (
            f"Batch of {size} comparisons: {np.sum(p < _PERHAPS)} have p < {_PERHAPS}, where "
            f"chance would give {_PERHAPS * (p.size - failed):.3g}"
        ) + f"; {failed} failed" * bool(failed)
    if comparison.status != Status.OK:
        return f"Comparison that failed. {comparison.status}"
    verdict = (
        "they differ"
        if p < _CLEAR
        else "they may differ"
        if p < _PERHAPS
        else "no difference is seen"
    )
    where = _where(comparison, labels[1]) if p < _PERHAPS else {}
    if p < _PERHAPS and not where:
        where = {"where": "no one place stands out"}
    js, sizes = comparison.divergence(), to_host(comparison.sizes)
    mean, lower, upper = (float(to_host(x)) for x in (js.mean, *js.interval()))
    rows = {
        "samples": f"{sizes[0]:.6g} in {labels[0]}, and {sizes[1]:.6g} in {labels[1]}",
        **where,
        "p-value": f"{p:.2g}" if p >= 1e-6 else "below 1e-6",
        "Bayes factor": f"exp({to_host(comparison.log_bayes_factor):.1f}) for a difference",
        "divergence": f"{mean:.2g} nats (Jensen–Shannon; 90%: {lower:.2g} to {upper:.2g})",
    }
    title = "Comparison" + (f" of {', '.join(comparison.names)}" if comparison.names else "")
    width = max(map(len, rows)) + 1
    return "\n".join([f"{title}: {verdict}", *(f"  {k:<{width}} {v}" for k, v in rows.items())])
