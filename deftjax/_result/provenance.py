"""Where an estimate came from, which decides its error bars and some of its text."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jaxtyping import Array, Float, PRNGKeyArray

from .._columns import Findings, Histogram
from .._intake import Model
from .._models import Result
from .._models.clusters import Clusters
from .._status import Status
from .atoms import draw_masses, in_use
from .drawn import Draws
from .draws import draw_all_clusters, draw_lines
from .keys import Key, keys_for
from .queries import blank_failures
from .summary import Seed


class Parts(NamedTuple):
    """What every estimate is made of."""

    histogram: Histogram
    findings: Findings
    result: Result
    model: Model


class Drawn(NamedTuple):
    """Posterior draws of each part of a density."""

    field: Draws
    clusters: Clusters | None
    discrete: tuple[Any, ...] | None  # the point masses, the field's share, and any lines
    seed: Seed | None


class Provenance:
    """Each kind is a pytree that holds only what it needs: `Fitted`, `Pooled` or `Derivation`.

    A `method` of drawing is "exact", "laplace", or "smooth" for Laplace's with a derivative.
    """

    # A support that was given as a function. Without it, its pixels answer.
    region: Callable[[Any], Any] | None = None

    @property
    def has_counts(self) -> bool:
        return True

    def size_for_shares(self, findings: Findings) -> Float[Array, "*batch"]:
        """The size of the sample that the point masses are as good as."""
        return findings.size

    def advice(self, status: Status) -> str | None:
        """For a warning, unless the estimate's own counts tell the remedy."""
        return None

    def rows(self, findings: Findings) -> dict[str, str]:
        """For the printed summary."""
        return {}

    def taken_from(self, batch: Any, is_batch: bool) -> Self:
        """That of some members, with what indexing has dropped from that of their `batch`."""
        return self

    def on_fields(
        self, parts: Parts, function: Callable[..., Any], arrays: tuple, options: tuple
    ) -> Any:
        """`function(fields, histogram, *arrays, model, *options)` for each member."""
        raise NotImplementedError

    def draw_field(
        self, parts: Parts, keys: PRNGKeyArray, others: Array | None, n: int, method: str
    ) -> Draws:
        """`others` is 1 for each draw that is the clusters'."""
        raise NotImplementedError

    def draw(self, parts: Parts, key: Key, n: int, method: str) -> Drawn:
        (_, findings, result, model), smooth = parts, method == "smooth"
        keys, discrete = keys_for(key, result.code.shape), None
        clusters = result.clusters and draw_all_clusters(result.clusters, keys, n, smooth)
        field = self.draw_field(parts, keys, clusters and clusters.share, n, method)
        if (atoms := in_use(findings.atoms)) is not None:
            shares = draw_masses(atoms, self.size_for_shares(findings), keys, n, smooth)
            curves = atoms.curves and draw_lines(atoms, keys, model, n, method)
            discrete = blank_failures(result.code, (*shares, curves))
        seed = Seed(key or 0, result.log_mass) if isinstance(key, int | None) else None
        return Drawn(field, clusters, discrete, seed)
