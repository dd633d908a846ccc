"""What the rest of the library may ask of a solver."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax import in_float32, pytree, total

# Relative tolerances of linear solves, while searching and while converging.
ROUGH, FINE = 0.1, 3e-3


def forcing(like: Array) -> float:
    """For a solve whose error the next iteration corrects, on the way to full precision."""
    return ROUGH if in_float32(like) else FINE


def final_tolerance(like: Array) -> float:
    """For a solve whose error no later iteration corrects."""
    return 1e-4 if in_float32(like) else 1e-8


@pytree
class Field:
    """A field held twice: by its value in each cell, and by amplitudes that diagonalise Δ.

    The amplitudes are Hartley modes or α-th differences, as the solver has it. Holding both
    means that βΔ is never applied to rounded values, which float32 would not survive.

    Both terms of H are diagonal in this form, so H is itself written as a `Field`: the expected
    counts m, and the prior precision of each amplitude. So is a right-hand side, which may push
    on values and amplitudes at once.
    """

    values: Float[Array, "*grid"]
    amplitudes: Float[Array, " modes"]

    def __add__(self, other: "Field") -> "Field":
        return Field(self.values + other.values, self.amplitudes + other.amplitudes)

    def __sub__(self, other: "Field") -> "Field":
        return Field(self.values - other.values, self.amplitudes - other.amplitudes)

    def __mul__(self, other: "Field") -> "Field":
        return Field(self.values * other.values, self.pull(other.amplitudes))

    def pull(self, amplitudes: Float[Array, " modes"]) -> Float[Array, " modes"]:
        """The prior's part of H, applied to amplitudes."""
        return self.amplitudes * amplitudes

    def prior_noise(self, noise: Float[Array, " modes"]) -> Float[Array, " modes"]:
        """White noise, given the prior's part of H as its covariance."""
        held = self.amplitudes > 0
        return jnp.where(held, jnp.sqrt(jnp.where(held, self.amplitudes, 1)), 0) * noise

    def block(self, count: int) -> Float[Array, "count count"]:
        """The prior's precision between the lowest amplitudes."""
        return self.amplitudes[:count] * jnp.eye(count, dtype=self.amplitudes.dtype)

    def scale(self, factor: ArrayLike) -> "Field":
        factor = jnp.asarray(factor, self.values.dtype)
        return Field(self.values * factor, self.amplitudes * factor)

    def dot(self, other: "Field") -> Float[Array, ""]:
        return total(self.values * other.values) + total(self.amplitudes * other.amplitudes)


class Symmetric(lx.AbstractLinearSolver):
    """A solver for real, symmetric and invertible operators."""

    def transpose(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state, options

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


class Solver(Symmetric):
    """Minimises ½ x·Hx − b·x over the fields x whose values and amplitudes agree.

    `init` factors H once. The factor then serves solves, the log determinant, and a root P with
    P Pᵀ ≈ H⁻¹ that turns white noise into posterior perturbations.
    """

    # Whether P Pᵀ is H⁻¹ itself.
    exact_root: ClassVar[bool] = False
    # Whether a CPU runs it as plain loops, which can be part of `one_kernel`.
    fusable: ClassVar[bool] = False
    # How many of the penalised amplitudes the others determine.
    bound: ClassVar[int] = 0

    @property
    def lanes(self) -> int:
        """How many datasets a CPU does well to solve at once."""
        return 1

    @property
    def direct(self) -> "Solver":
        """The solver for data that are seen directly, which knows the prior's basis."""
        return self

    def effective(self, factor: Any, noise: Float[Array, " white"]) -> Float[Array, " white"]:
        """`noise`, without the part that `root` ignores."""
        return noise

    def rooted(self, factor: Any) -> Any:
        """`factor`, with the best root that can be had."""
        return factor

    def factor(self, hessian: Field) -> Any:
        """Only its `hessian` carries a derivative, and only `log_det` and `growth` pass that on."""
        solver, fixed = lax.stop_gradient((self, hessian))
        return solver.init(lx.DiagonalLinearOperator(fixed), {})._replace(hessian=hessian)

    def refreshed(self, factor: Any, hessian: Field) -> Any:
        """What will do to `solve` with `hessian`, given the `factor` of one that is near it."""
        return self.factor(hessian)

    def solve(
        self, factor: Any, rhs: Field, tolerance: ArrayLike | None = None
    ) -> tuple[Field, Bool[Array, ""]]:
        """H⁻¹ rhs, and whether it met the relative `tolerance`.

        With one, the solve is part of an iteration and may be cut short. Without, it is final.
        """
        options = {} if tolerance is None else {"tolerance": tolerance}
        solution, result, _ = self.compute(factor, rhs, options)
        if result is lx.RESULTS.successful:
            # lineax would compile a kernel to compare two constants.
            return solution, jnp.array(True)
        return solution, jnp.asarray(result == lx.RESULTS.successful)

    @abc.abstractmethod
    def start(self, counts: Float[Array, "*grid"]) -> Field:
        """A field that the prior does not penalise, from which to begin."""

    @abc.abstractmethod
    def log_det(self, factor: Any) -> Float[Array, ""]:
        """ln det H − ln det βΔ, the latter over the penalised amplitudes."""

    def growth(self, factor: Any, change: Field) -> Float[Array, ""]:
        """The derivative of `log_det` along a `change` of H."""

        def log_det(hessian: Field) -> Array:
            return self.log_det(factor._replace(hessian=hessian))

        return jax.jvp(log_det, (factor.hessian,), (change,))[1]

    def root_log_det(self, factor: Any) -> Float[Array, ""]:
        """`log_det` with (P Pᵀ)⁻¹ in place of H."""
        return self.log_det(factor)

    @abc.abstractmethod
    def root(self, factor: Any, noise: Float[Array, " white"]) -> Field:
        """P noise."""

    @abc.abstractmethod
    def root_transpose(self, factor: Any, rhs: Field) -> Float[Array, " white"]:
        """Pᵀ rhs."""
