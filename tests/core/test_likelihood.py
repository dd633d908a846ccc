"""The likelihood's interface: its parts agree, and a new member needs nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import Dense, distance, two_peaks

from deftjax._jax.tree import pytree
from deftjax.core._theory.likelihood import Counts
from deftjax.core._theory.peak import at_time
from deftjax.core._theory.prior import banded_problem, time_at

COUNTS = np.histogram(two_peaks(), 40)[0].astype(float)


def test_force_curvature_and_remainder_follow_from_the_action(x64, r):
    data, (field, step) = Counts(jnp.asarray(COUNTS)), r.normal(size=(2, 40))
    curvature = np.exp(data.log_curvature(field))
    np.testing.assert_allclose(data.force(field), -jax.grad(data.action)(field), atol=1e-10)
    np.testing.assert_allclose(np.diag(curvature), jax.hessian(data.action)(field), atol=1e-10)
    remainder, push = data.beyond_linear(field, curvature, step)
    rise = data.action(field + step) - data.action(field) + data.force(field) @ step
    np.testing.assert_allclose(remainder.sum(), rise)
    np.testing.assert_allclose(push, data.force(field + step) - data.force(field), atol=1e-10)


@pytree
class Selected(Counts):
    chance: jax.Array

    def log_curvature(self, field):
        return super().log_curvature(field) + jnp.log(self.chance)


def test_a_new_member_agrees_with_a_dense_solve(x64):
    chance = 0.6 + 0.4 * np.sin(np.arange(40))

    class Reference(Dense):
        def expected(self, field):
            return chance * super().expected(field)

    problem = banded_problem(Selected(jnp.asarray(COUNTS), jnp.asarray(chance)), "auto", 2, 2, 2)
    found = at_time(problem, time_at(problem, jnp.log(0.1)))[0].field.values
    assert distance(np.exp(-found), np.exp(-Reference(COUNTS, 2).solve(0.1)[0])) < 1e-7
