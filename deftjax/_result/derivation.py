"""What a marginal or a conditional keeps of the estimate that it is from."""

import dataclasses
from typing import Any, NoReturn, Self

import numpy as np
from jaxtyping import Array, Float

from .._columns import Findings
from .._jax import pytree, static, transient
from .._runtime import to_host
from .._status import Status
from .advice import numbers
from .derived import TOO_SHARP, View, derive_draws
from .drawn import Draws
from .keys import Key
from .parts import provenance_of
from .posterior import draws_of, seed_of
from .provenance import Drawn, Parts, Provenance
from .queries import blank_failures


@pytree
class Derivation(Provenance):
    parent: Any  # an `Estimate`, repeated for each value that was given
    values: Float[Array, "*batch fixed"]  # from the parent's origin
    view: View = static()
    # The parent as it was: with its fields, and not repeated.
    original: Any = transient(default=None)

    @property
    def has_counts(self) -> bool:
        return not self.view.fixed

    def advice(self, status: Status) -> str:
        return self.parent.message if self.parent.status == status else TOO_SHARP

    def rows(self, findings: Findings) -> dict[str, str]:
        return {"derived": _descent(self)}

    def taken_from(self, batch: Any, is_batch: bool) -> Self:
        shared = batch.original is not None and not batch.original.batch_shape
        return dataclasses.replace(self, original=batch.original) if shared else self

    def on_fields(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("A marginal or a conditional has no flow. Ask the fit that it is from.")

    def draw(self, parts: Parts, key: Key, n: int, method: str) -> Drawn:
        smooth = method == "smooth"
        whole = (self.original or self.parent).posterior(
            key, n, method="laplace" if smooth else method, differentiable=smooth
        )
        drawn = draws_of(whole), whole.length_scales, whole.effective_sample_size
        found = derive_draws(*drawn, parts.histogram, self.values, self.view)
        lengths, size, log_mass, clusters, discrete = found
        field, discrete = blank_failures(
            parts.result.code, (Draws(log_mass, lengths, size), discrete)
        )
        return Drawn(field, clusters, discrete, seed_of(whole))


def _descent(source: Derivation) -> str:
    """How a marginal or a conditional came from a fit."""
    parent, fixed = source.parent, source.view.fixed
    dim, origin = parent.grid.ndim, np.sum(to_host(parent.grid.origin), axis=0, dtype=float)
    names, units = (
        parent.names or [f"column {a}" for a in range(dim)],
        parent.units or (None,) * dim,
    )
    spans = [float(to_host(axis.high) - to_host(axis.low)) for axis in parent.grid.axes]
    conditions = " and ".join(
        f"{names[a]} = {numbers([x + origin[a]], spans[a], units[a])[0]}"
        for a, x in zip(fixed, to_host(source.values).tolist())
    )
    others = " and ".join(names[a] for a in range(dim) if a not in source.view.keep)
    own = (
        f"given {conditions}" if fixed else f"over all {others}" if others else "with axes swapped"
    )
    earlier = provenance_of(parent)
    if isinstance(earlier, Derivation):
        return f"{_descent(earlier)}, {own}"
    return f"from a {dim}D fit, {own}"
