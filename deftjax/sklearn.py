"""A scikit-learn estimator, which needs the `sklearn` extra."""

import numbers
from typing import Any, Self

import jax
import numpy as np

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("This needs scikit-learn. Install deftjax's `sklearn` extra.") from error

from ._api import fit
from ._intake import as_bounds, by_position
from ._result import opened

__all__ = ["DeftDensity"]


def _weights(given: Any, rows: int) -> np.ndarray | None:
    """As scikit-learn takes them: a NaN is an error, and no reason to drop a row."""
    if given is None:
        return None
    given = np.full(rows, given) if isinstance(given, numbers.Number) else given
    options: Any = {"ensure_2d": False, "ensure_non_negative": True, "dtype": np.float64}
    weights = check_array(given, input_name="sample_weight", **options)
    if weights.shape != (rows,):
        raise ValueError(f"`sample_weight` must have shape ({rows},); got {weights.shape}.")
    if not weights.any():
        raise ValueError("`sample_weight` is zero for every row. Give some a weight above zero.")
    return weights


class DeftDensity(DensityMixin, BaseEstimator):
    """`deftjax.fit` with the interface of `KernelDensity`, for up to three features.

    The parameters are those of `deftjax.fit`, and the fit itself is `estimate_`.
    """

    # For models that were pickled without these parameters.
    atoms: Any = None
    chain: bool = False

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
        atoms: Any = None,
        chain: bool = False,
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
        self.atoms = atoms
        self.chain = chain
        self.solver = solver

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first formats did not say which ends were stated, but the parameters do."""
        super().__setstate__(state)
        if hasattr(self, "estimate_"):
            bounds = as_bounds(self._options()["bounds"], self.estimate_.grid.ndim)
            self.estimate_ = opened(self.estimate_, np.isinf(bounds))

    def _options(self) -> dict[str, Any]:
        """With one entry for each feature, wherever they name some."""
        names = getattr(self, "feature_names_in_", None)
        count = self.n_features_in_  # pyright: ignore
        return by_position(self.get_params(), names if names is None else tuple(names), count)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """`sample_weight` is relative, as `weights` is in `deftjax.fit`."""
        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=3)  # pyright: ignore
        self.estimate_ = fit(X, weights=_weights(sample_weight, len(X)), **self._options())
        if not self.estimate_.ok:
            raise ValueError(self.estimate_.message)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The estimate's `logpdf` of each row. For counts, that is the log probability."""
        check_is_fitted(self)
        points = np.asarray(validate_data(self, X, dtype=np.float64, reset=False))  # pyright: ignore
        return np.asarray(
            self.estimate_.logpdf(points[:, 0] if points.shape[1] == 1 else points), np.float64
        )

    def score(self, X: Any, y: Any = None) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The total log likelihood."""
        return float(np.sum(self.score_samples(X)))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """New points, of shape (n_samples, n_features)."""
        check_is_fitted(self)
        key = jax.random.key(check_random_state(random_state).randint(2**31 - 1))
        points = np.asarray(self.estimate_.sample(key, n_samples), np.float64)
        return points.reshape(n_samples, self.estimate_.grid.ndim)
