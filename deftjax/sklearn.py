"""A scikit-learn estimator, which needs the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("This needs scikit-learn. Install deftjax's `sklearn` extra.") from error

from ._fit import fit
from ._intake import as_bounds, padded_length

__all__ = ["DeftDensity"]


class DeftDensity(DensityMixin, BaseEstimator):
    """`deftjax.fit` with the interface of `KernelDensity`, for up to three features.

    The parameters are those of `deftjax.fit`, and the fit itself is `estimate_`.

    The density is zero outside its box. So that one held-out point there does not make a score
    infinite, `score_samples` continues the log density past an automatic end with a heavy tail.
    Past a bound that was given, it is −inf.
    """

    def __init__(
        self,
        *,
        bounds: Any = None,
        grid_size: Any = None,
        alpha: int | None = None,
        periodic: Any = False,
        binning: Any = "linear",
        length_scale: Any = None,
        correlation: Any = None,
        rounding: Any = None,
        warp: Any = None,
        solver: Any = "auto",
    ):
        self.bounds = bounds
        self.grid_size = grid_size
        self.alpha = alpha
        self.periodic = periodic
        self.binning = binning
        self.length_scale = length_scale
        self.correlation = correlation
        self.rounding = rounding
        self.warp = warp
        self.solver = solver

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`sample_weight` is relative, as `weights` is in `deftjax.fit`."""
        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=3)  # pyright: ignore
        self.estimate_ = fit(X, weights=sample_weight, **self.get_params())
        if not self.estimate_.ok:
            raise ValueError(str(self.estimate_.status))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row."""
        check_is_fitted(self)
        points = np.asarray(validate_data(self, X, dtype=np.float64, reset=False))  # pyright: ignore
        box = np.asarray(self.estimate_.grid.bounds, np.float64)
        automatic = np.isinf(as_bounds(self.bounds, len(box)))
        inset = 1e-6 * np.diff(box) * [1, -1]
        low, high = np.where(automatic, box + inset, [-np.inf, np.inf]).T
        outside = np.maximum(box[:, 0] - points, 0) + np.maximum(points - box[:, 1], 0)
        nearest = np.where(outside > 0, np.clip(points, low, high), points)
        # A Cauchy tail, a tenth of the box wide.
        tail = np.log1p((10 * np.abs(points - nearest) / np.diff(box)[:, 0]) ** 2).sum(axis=1)
        # Few padded lengths spare a compilation for every size of fold.
        padded = np.resize(nearest, (padded_length(len(points)), len(box)))
        return np.asarray(self.estimate_.logpdf(padded), np.float64)[: len(points)] - tail

    def score(self, X: Any, y: Any = None) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The total log likelihood."""
        return float(np.sum(self.score_samples(X)))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """New points, of shape (n_samples, n_features)."""
        check_is_fitted(self)
        key = jax.random.key(check_random_state(random_state).randint(2**31 - 1))
        points = np.asarray(self.estimate_.sample(key, n_samples), np.float64)
        return points.reshape(n_samples, self.estimate_.grid.ndim)
