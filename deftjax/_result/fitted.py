"""An estimate that was fitted to its own counts, from which its fields can be found again."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._columns import Histogram, no_sample_cdf
from .._intake import Model, Scale
from .._jax import is_traced, map_batch, pytree, stacked, transient, with_default_checks
from .._models import Mixture, Modal, Result, fit_histogram
from .._runtime import compiled, take_turns, to_host, working_dtype
from .drawn import Draws
from .draws import draw_fields
from .members import members_at
from .provenance import Parts, Provenance
from .queries import blank_failures


@compiled()
def _scale_of(result: Result) -> Scale:
    return Scale(jnp.ravel(result.length_scale), result.correlation)


def _refitted(histogram: Histogram, result: Result, model: Model) -> Mixture | Modal:
    scale = _scale_of(result) if model.scale == "fixed" else None
    no_charge: Any = np.zeros((), working_dtype())
    _, fields = fit_histogram(
        histogram, no_sample_cdf(histogram.grid.ndim), scale, model, no_charge
    )
    # The masses of an earlier release may differ, and the draws belong about them.
    return fields._replace(log_mass=result.log_mass) if isinstance(fields, Modal) else fields


def _of_one(function: Callable[..., Any], model: Model, options: tuple, inputs: tuple) -> Any:
    histogram, result, fields, *arrays = inputs
    fields = _refitted(histogram, result, model) if fields is None else fields
    return function(fields, histogram, *arrays, model, *options)


@compiled("function", "model", "options")
def _mapped(function: Callable[..., Any], model: Model, options: tuple, inputs: tuple) -> Any:
    return map_batch(lambda x: _of_one(function, model, options, x), inputs[1].code.ndim)(inputs)


def _of_each(function: Callable[..., Any], model: Model, options: tuple, inputs: tuple) -> Any:
    if not (batch := inputs[1].code.shape):
        return _of_one(function, model, options, inputs)
    if not take_turns(batch, inputs):
        return _mapped(function, model, options, inputs)
    members = (members_at(inputs, batch, i) for i in range(batch[0]))
    found = [_of_each(function, model, options, member) for member in members]
    return jax.device_put(stacked(jax.tree.map(to_host, found)))


@pytree
class Fitted(Provenance):
    # They would make the pytree ten times larger, so no transform keeps them.
    fields: Mixture | Modal | None = transient(default=None)
    region: Callable[[Any], Any] | None = transient(default=None)

    def taken_from(self, batch: Any, is_batch: bool) -> Self:
        return dataclasses.replace(self, region=batch.region)

    @with_default_checks
    def on_fields(
        self,
        parts: Parts,
        function: Callable[..., Any],
        arrays: tuple,
        options: tuple,
        smooth: bool = False,
    ) -> Any:
        """With a derivative if `smooth`."""
        histogram, _, result, model = parts
        # If the precision was changed after the fit, the fields are good to the old one only.
        fields = self.fields if result.density.dtype == working_dtype() else None
        inputs = histogram, result, fields, *arrays
        inputs = lax.stop_gradient(inputs) if is_traced(inputs) and not smooth else inputs
        return blank_failures(result.code, _of_each(function, model, options, inputs))

    def draw_field(
        self, parts: Parts, keys: PRNGKeyArray, others: Array | None, n: int, method: str
    ) -> Draws:
        return self.on_fields(parts, draw_fields, (keys, others), (n, method), method == "smooth")
