"""A stiffness that varies in space, against dense matrices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from helpers import approx

from deftjax.core._solvers.base import Field
from deftjax.core._theory.likelihood import Counts
from deftjax.core._theory.prior import spectral_problem, spectral_solver

SIDE = 8


def test_solve_determinant_variance_and_noise(x64, r):
    counts, profile, push = r.uniform(1, 9, (SIDE, SIDE)), *np.exp(r.normal(size=(2, SIDE, SIDE)))
    solver = spectral_solver((SIDE, SIDE), (True, True), trend=False)

    @jax.jit
    def answers(counts, profile, push):
        problem = dataclasses.replace(spectral_problem(Counts(counts), solver, 2), profile=profile)
        field = Field(-jnp.log(counts / counts.mean()), jnp.zeros(SIDE**2))
        hessian = problem.hessian(5.0, field)
        factor = solver.factor(hessian)
        solved, _ = solver.solve(factor, Field(push, field.amplitudes), 1e-10)
        shaken = jax.vmap(hessian.shake)(jnp.eye(SIDE**2))
        pulled = jax.vmap(hessian.pull)(jnp.eye(SIDE**2))
        found = solved.values, solver.log_det(factor), problem.variance(5.0, field)
        return *found, shaken.T @ shaken - pulled, hessian.amplitudes[1]

    solved, log_det, variance, mismatch, softest = answers(counts, profile, push)
    step = np.roll(np.eye(SIDE), 1, axis=0) - np.eye(SIDE)
    laplacian = np.kron(step.T @ step, np.eye(SIDE)) + np.kron(np.eye(SIDE), step.T @ step)
    root = laplacian * np.sqrt(softest) / np.linalg.eigvalsh(laplacian)[1]
    prior = root @ (profile.reshape(-1, 1) * root)
    hessian = prior + np.diag(counts.ravel())
    np.testing.assert_allclose(solved.ravel(), np.linalg.solve(hessian, push.ravel()), rtol=1e-7)
    np.testing.assert_allclose(variance.ravel(), np.diag(np.linalg.inv(hessian)), rtol=1e-7)
    penalised = np.sum(np.log(np.linalg.eigvalsh(prior)[1:])) - 2 * np.log(SIDE)
    assert log_det == approx(np.linalg.slogdet(hessian)[1] - penalised, abs=1e-6)
    np.testing.assert_allclose(mismatch, 0, atol=1e-8)
