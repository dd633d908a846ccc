"""A 1D estimate as one of SciPy's distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from .._runtime import to_host


def _at(function: Callable[[Any], Any], x: Any) -> np.ndarray:
    return to_host(function(x)).astype(float)


class Continuous(stats.rv_continuous):
    def __init__(self, estimate: Any, **options: Any):
        self.estimate = estimate
        low, high = _at(estimate.ppf, [0.0, 1.0]).tolist()
        # SciPy takes the cdf for 0 at the lower end, so that must lie below any point mass.
        low = np.nextafter(low, -np.inf) if to_host(estimate.cdf(low)) > 0 else low
        super().__init__(**{"a": low, "b": high, "name": "deft"} | options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        """What freezing passes to the constructor."""
        return super()._updated_ctor_param() | {"estimate": self.estimate}

    def _shape_info(self) -> list[Any]:
        """For `stats.make_distribution`."""
        return []

    def _pdf(self, x: Any, *_: Any) -> Any:
        return _at(self.estimate.pdf, x)

    def _logpdf(self, x: Any, *_: Any) -> Any:
        return _at(self.estimate.logpdf, x)

    def _cdf(self, x: Any, *_: Any) -> Any:
        return _at(self.estimate.cdf, x)

    def _sf(self, x: Any, *_: Any) -> Any:
        return _at(self.estimate.sf, x)

    def _ppf(self, q: Any, *_: Any) -> Any:
        return _at(self.estimate.ppf, q)

    def _stats(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        fit = self.estimate
        return tuple(
            float(to_host(f())) for f in (fit.mean, fit.variance, fit.skewness, fit.kurtosis)
        )

    def _entropy(self, *_: Any) -> Any:
        return float(to_host(self.estimate.entropy()))
