"""The result of a fit."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from . import _distribution
from ._fit_grid import Result, Scale, fit_grid
from ._grid import Grid, map_batch
from ._histogram import Histogram
from ._inputs import as_floats, cast
from ._models import Mixture
from ._options import Model, one_of, whole_number
from ._path import Path, maxent_log_ratio, trace_path
from ._posterior import Posterior
from ._sampler import draw_fields
from ._statistics import Statistics, check_level
from ._status import Status
from ._summary_text import describe
from ._tree import is_traced, pytree, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = Literal["exact", "laplace"]


@pytree
class Estimate(Statistics[Array]):
    """A fitted density: an immutable pytree.

    A batch has leading axes on every array, and its methods act on all of its members at once.
    Where `ok` is false, every value is NaN.
    """

    _histogram: Histogram
    _result: Result
    _model: Model = static()
    names: tuple[str, ...] | None = static(default=None)
    """The columns' names, if the samples had any."""

    @property
    def grid(self) -> Grid:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._histogram.grid

    @property
    def density(self) -> Float[Array, "*batch_grid"]:
        """At `grid.centers`, in data units."""
        return self._result.density

    @property
    def counts(self) -> Float[Array, "*batch_grid"]:
        """The histogram that was fitted. It sums to the effective number of samples."""
        return _blank_failures(self.ok, self._histogram.counts)

    @property
    def length_scale(self) -> Float[Array, "*batch_dim"]:
        """ℓ* in data units: a scalar in 1D, else one per axis."""
        return self._result.length_scale

    @property
    def correlation(self) -> Float[Array, "*batch dim dim"]:
        """The tilt of the smoothness between axes: the identity unless learned or given."""
        return self._result.correlation

    @property
    def alpha(self) -> Float[Array, "*batch"]:
        """The order of the penalised derivative. The default's is learned, and not whole."""
        return self._result.alpha

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """ln p(data | ℓ*), as a density in data units."""
        return self._result.log_evidence

    @property
    def num_dropped(self) -> Int[Array, "*batch"]:
        """Samples left out as non-finite or outside the bounds."""
        return self._histogram.num_dropped

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the fit is usable."""
        return self._result.code <= Status.GRID_LIMITED.value

    @property
    def status(self) -> Status | Int[Array, "*batch"]:
        """A `Status`, with its `message`; an array of their codes in a batch or when traced."""
        code = self._result.code
        return code if code.ndim or is_traced(code) else Status(int(code))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._result.code.shape

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is a single estimate. Only a batch has members.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Estimate":
        """One member of a batch, or a smaller batch by slice, mask or list of indices."""
        len(self)
        if is_traced((index, self)):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)
        # NumPy refuses an index out of range, where JAX would quietly give the last member.
        np.broadcast_to(0, self.batch_shape)[index]
        if isinstance(index, int | np.integer):
            return _member(self, int(index) % len(self))
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return describe(self)

    @property
    def _distribution(self) -> _distribution.Distribution:
        return _distribution.Distribution(self.grid, self._result.log_mass, self.ok)

    def _points(self, x: Any) -> Array:
        x, dim = as_floats("x", x), self.grid.ndim
        if dim == 1 and (x.ndim < 2 or x.shape[-1] != 1):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise ValueError(
                f"Points in {dim}D must have shape (..., {dim}); got {x.shape}. "
                "If they are in SciPy's (D, N) layout, transpose them."
            )
        return self.grid._center(x)

    def _require_1d(self, name: str) -> None:
        if self.grid.ndim != 1:
            raise ValueError(f"`{name}` is for 1D estimates. Fit one column, or see `marginal`.")

    def _keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        if isinstance(key, int):
            raise TypeError(f"Expected a JAX random key, such as jax.random.key({key}).")
        return jax.random.split(key, self.batch_shape) if self.batch_shape else key

    def logpdf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The log density at points of shape (..., D), or of any shape in 1D."""
        return _distribution.logpdf(self._distribution, self._points(x))

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The density: smooth, integrating to 1, and 0 outside an open box."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The mass between the lower bound and x."""
        self._require_1d("cdf")
        return _distribution.cdf(self._distribution, self._points(x))

    def ppf(self, q: ArrayLike) -> Float[Array, "*batch_shape"]:
        """The inverse of `cdf`; NaN outside [0, 1]."""
        self._require_1d("ppf")
        levels = cast(as_floats("q", q))
        levels = jnp.broadcast_to(levels, self.batch_shape + levels.shape)
        return self.grid._restore(_distribution.ppf(self._distribution, levels), 0)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "*batch_n_dim"]:
        """n new points from the density."""
        points = _distribution.sample(self._distribution, self._keys(key), whole_number("n", n, 0))
        return self.grid._restore(points)[..., 0 if self.grid.ndim == 1 else slice(None)]

    def _evaluate(self, evaluate: Callable[[Array, Grid], Any]) -> Array:
        values = evaluate(self._result.log_mass, self.grid)
        return _blank_failures(self.ok, values)

    def _from_fields(self, function: Callable[..., Any], *per_member: Any) -> Any:
        """`function(mixture, grid, ...)` for each member, with no derivative.

        The fields are no part of the pytree, which they would make ten times larger. An eager fit
        keeps them on the side, and otherwise they are found again.
        """

        def one(estimate: Estimate, *arguments: Any) -> Any:
            return function(estimate._mixture(), estimate.grid, *arguments)

        frozen = lax.stop_gradient(self) if is_traced(self) else self
        return _blank_failures(self.ok, map_batch(one, len(self.batch_shape))(frozen, *per_member))

    def _mixture(self) -> Mixture:
        if "_fields" in vars(self):
            return vars(self)["_fields"]
        scale = None
        if self._model.scale == "fixed":
            scale = Scale(jnp.ravel(self.length_scale), self.correlation)
        return fit_grid(self._histogram, scale, self._model)[1]

    def posterior(self, key: PRNGKeyArray, n: int = 400, *, method: Method = "exact") -> Posterior:
        """n draws of the density, over both the length scale and the field.

        `"exact"` draws from the true posterior. `"laplace"` gives the paper's Gaussian draws, which
        are independent and cheaper, but grow false spikes where there are no data.
        """
        options = self._model, whole_number("n", n, 1), one_of("method", method, "exact", "laplace")
        draws = self._from_fields(lambda *args: draw_fields(*args, *options), self._keys(key))
        return Posterior(self.grid, draws.length_scales, draws.effective_size, draws.log_mass)

    def sample_densities(
        self, key: PRNGKeyArray, n: int, *, method: Method = "exact"
    ) -> Float[Array, "*batch_n_grid"]:
        """n equally weighted posterior densities on the grid. See `posterior`."""
        return self.posterior(key, n, method=method).densities

    def band(
        self, key: PRNGKeyArray, level: float = 0.9, *, n: int = 400, method: Method = "exact"
    ) -> tuple[Float[Array, "*batch_grid"], Float[Array, "*batch_grid"]]:
        """The pointwise credible (lower, upper) of the density, from n draws."""
        check_level("level", level)
        return self.posterior(key, n, method=method).band(level)

    def path(self, steps: int = 64, *, length_scales: ArrayLike | None = None) -> Path:
        """The evidence and the density along the flow, through ℓ*.

        Give `length_scales`, those of the first axis, to choose the places yourself.
        """
        if length_scales is not None:
            length_scales = cast(as_floats("length_scales", length_scales)).ravel()
        options = self._model, whole_number("steps", steps, 2), length_scales
        return self._from_fields(lambda *args: trace_path(*args, *options))

    def maxent_log_ratio(self) -> Float[Array, "*batch"]:
        """ln of the evidence at ℓ* over that of the maximum-entropy density, for open 1D fits.

        That density matches α − 1 moments: at α = 3, and by default, it is a Gaussian. A ratio
        near zero or below means that the data give no reason to look further.
        """
        if self._model.solver != "banded":
            raise ValueError("The maximum-entropy limit needs an open 1D fit on the banded solver.")
        return self._from_fields(lambda mixture, _: maxent_log_ratio(mixture, self._model))

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the estimate and return the Matplotlib axes. See `deftjax.plot`."""
        from . import plot

        return plot.estimate(self, ax, **options)


def _blank_failures(ok: Bool[Array, "*batch"], tree: Any) -> Any:
    if not is_traced(ok) and np.all(np.asarray(ok)):
        return tree

    def blank(x: Any) -> Any:
        where = np.where if isinstance(x, np.ndarray) else jnp.where
        return where(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x, np.nan)

    return jax.tree.map(blank, tree)


@jax.jit
def _member(batch: Estimate, index: Int[ArrayLike, ""]) -> Estimate:
    return jax.tree.map(lambda leaf: leaf[index], batch)
