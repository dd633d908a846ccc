"""Traced functions in NumPy, against XLA."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from deftjax._jax import count_below, count_up_to
from deftjax._runtime.boundary import kernel
from deftjax._runtime.host import Program, Unsupported
from deftjax.core._solvers.dense import cholesky, qr, solve_lower


def factors(a, i):
    lower = cholesky(a.T @ a)
    return (
        qr(a, lower.T),
        solve_lower(lower, a.T),
        solve_lower(lower, a[0], True),
        cholesky(-a.T @ a)[0, 0],
    )


def counts(a, i):
    """For few places and for many, with ties, and mapped over either argument."""
    ascending, x = jnp.sort(a.round(), axis=1), jnp.tile(a.round(), (1, 10))
    mapped = (0, 0), (0, None), (None, 0)
    return [
        [f(ascending[0], x), f(ascending[0], x[0, 0])]
        + [jax.vmap(f, axes)(ascending if axes[0] == 0 else ascending[0], x) for axes in mapped]
        for f in (count_below, count_up_to)
    ]


@pytest.mark.parametrize("size", [1, 7, 8, 100])
@pytest.mark.parametrize("places", [5, 200])
def test_counts_are_those_of_a_search(size, places, r):
    ascending, x = np.sort(r.integers(9, size=size)).astype("f"), r.integers(-1, 11, places) * 1.0
    np.testing.assert_array_equal(count_below(ascending, x), ascending.searchsorted(x))
    np.testing.assert_array_equal(count_up_to(ascending, x), ascending.searchsorted(x, "right"))


def loops(a, i):
    def step(total, row):
        return total * 0.5 + row * a[0], total.sum()

    halved = lax.while_loop(lambda x: x.max() > 0.01 * a.max(), lambda x: x / 2, abs(a))
    short = lax.fori_loop(0, 2, lambda k, x: x + a[k], a[0])
    return (
        lax.scan(step, a[1], a, reverse=True),
        halved,
        short,
        lax.cond(i[0] > 0, jnp.sin, jnp.cos, a),
    )


SPECIAL = np.array([np.nan, np.inf, -np.inf, 1e20, -1e20, -2.5, 2.5, 0], np.float32)
CASES = {
    "gather": lambda a, i: (a[i], a[:, i], a[i, i[::-1]], a.at[i].get(mode="fill", fill_value=7)),
    "batched gather": lambda a, i: jax.vmap(lambda row, k: lax.dynamic_slice(row, (k,), (2,)))(
        a, i
    ),
    "scatter": lambda a, i: (a.at[i].add(a), a.at[i, 1].min(0), a.at[:, i].max(1, mode="clip")),
    "set": lambda a, i: (a.at[i[1]].set(3), a.at[1:3, 2].set(a[0, 0]), a.at[i[2], 0].set(9)),
    "windows": lambda a, i: [lax.dynamic_update_slice(a, a[:2, :2], (k, k)) for k in i],
    "pad": lambda a, i: lax.pad(a, a[0, 0], [(-1, 2, 1), (3, -2, 0)]),
    "integers": lambda a, i: (i // 4, i % -3, lax.div(i, 2), lax.rem(i, 4), i**2, ~i ^ 5, 2.0**i),
    "casts": lambda a, i: ((SPECIAL + 0 * a[0, 0]).astype(jnp.int32), a.view(jnp.int32), a.round()),
    "special": lambda a, i: (lax.erfc(a), lax.lgamma(abs(a)), jax.nn.sigmoid(99 * a), lax.rsqrt(a)),
    "order": lambda a, i: (
        jnp.argsort(a.round(), 0),
        lax.top_k(a.round() + 9, 3),
        jnp.argmin(a, 1),
    ),
    "search": lambda a, i: jnp.searchsorted(jnp.sort(a[0]), SPECIAL + 0 * a[0, 0], side="right"),
    "running": lambda a, i: (lax.cumsum(a, 0, reverse=True), lax.cummax(a, 1), jnp.cumsum(i)),
    "products": lambda a, i: (jnp.einsum("ab,ac,cb->c", a, a, a[:4]), jax.vmap(jnp.outer)(a, a)),
    "transforms": lambda a, i: jnp.fft.irfftn(
        jnp.fft.rfftn(a, (8, 5), (0, 1)) * 1j, (8, 5), (0, 1)
    ),
    "broadcasts": lambda a, i: (jnp.where(i[:, None] > 0, 1.0, a[0]), jnp.full((2, 3), a[0, 0])),
    "shapes": lambda a, i: (
        jnp.stack([a, a], 1)[::-2, 1],
        jnp.split(a, [1], 1),
        jnp.tile(i, (2, 2)),
    ),
    "gradient": jax.grad(lambda a, i: jnp.sum(jnp.fft.fft(a[i]).real ** 2) + jnp.max(a[1:])),
    "factors": factors,
    "batched factors": lambda a, i: jax.vmap(factors, (0, None))(jnp.stack([a, 2 * a]), i),
    "loops": loops,
    "counts": counts,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("constant", [0, 1])
def test_as_xla_does(name, constant, r):
    args = r.normal(size=(6, 4)).astype(np.float32), np.array([3, -9, 11, 0, 3, -1], np.int32)
    program = pickle.loads(pickle.dumps(Program(jax.make_jaxpr(CASES[name])(*args), (), constant)))
    before = [x.copy() for x in args]
    with np.errstate(all="ignore"):
        ours = program.steps(*program.precompute(args[:constant]), *args[constant:])
    for x, expected in zip(ours, jax.tree.leaves(jax.jit(CASES[name])(*args)), strict=True):
        assert (x.shape, x.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(x, expected, rtol=2e-5, atol=1e-5)
    jax.tree.map(np.testing.assert_array_equal, list(args), before)


def test_what_has_no_counterpart_is_compiled():
    def rare(x):
        return lax.cond(x[0] > 0, lax.bessel_i0e, lambda x: x, x)

    x = np.ones(3, np.float32)
    with pytest.raises(Unsupported):
        Program(jax.make_jaxpr(rare)(x)).steps(x)
    np.testing.assert_array_equal(kernel()(rare)(-x), -x)
    np.testing.assert_allclose(kernel()(rare)(x), 0.4657596, rtol=1e-6)
