"""Each primitive that runs in NumPy, against XLA on seeded operands with the awkward values in."""

import zlib

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from deftjax._runtime import dispatch, kernel
from deftjax._runtime.host import Program, Unsupported, elementwise, program

SHAPE = (6, 8)
FLOATS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -1e20]


def operand(kind, rng):
    """Floats with (f) or without (n) special values, signed, unsigned, small, bool or complex."""
    if kind in "fn":
        x = 3 * rng.normal(size=SHAPE)
        return np.where((kind == "f") & (rng.random(SHAPE) < 0.5), rng.choice(FLOATS, SHAPE), x)
    if kind in "iu":
        info = np.iinfo(np.int32 if kind == "i" else np.uint32)
        ends = rng.choice([0, 0, 1, -1, info.min, info.max], SHAPE)
        return np.where(rng.random(SHAPE) < 0.5, ends, rng.integers(-40, 40, SHAPE)).astype(
            info.dtype
        )
    if kind == "s":
        return rng.integers(-3, 11, SHAPE, np.int32)
    return rng.random(SHAPE) < 0.5 if kind == "b" else operand("n", rng) + 1j * operand("n", rng)


def both_axes(function):
    return lambda x: [function(x, axis) for axis in (0, 1)]


def in_every_mode(method):
    return lambda x, i: [
        getattr(x.at[i[0, :3]], method)(x[:3] + 1, mode=mode) for mode in ("clip", "drop")
    ]


UNARY = """exp expm1 log log1p sqrt rsqrt sin cos sinh cosh tanh asinh floor ceil erfc logistic
is_finite"""
BINARY = "add sub mul div rem max min lt le gt ge eq ne"
REDUCTIONS = {"sum": "n i", "prod": "n s", "max": "f i u", "min": "f i u", "and": "b", "or": "b"}
# For each primitive: a function that uses it, and the kinds of operands to try.
CASES = {
    **{name: (getattr(lax, name), "f") for name in UNARY.split()},
    **{name: (getattr(lax, name), "ff ii uu") for name in BINARY.split()},
    **{name: (getattr(lax, name), "f i") for name in ("neg", "abs", "sign", "square")},
    **{name: (getattr(lax, name), "ff") for name in ("pow", "atan2", "complex")},
    **{name: (getattr(lax, name), "c") for name in ("real", "imag", "conj")},
    **{name: (getattr(lax, f"bitwise_{name}"), "bb ii") for name in ("and", "or", "xor")},
    **{name: (both_axes(getattr(lax, name)), "f i") for name in ("cummax", "cummin")},
    **{name: (both_axes(getattr(jnp, name)), "f i u") for name in ("argmax", "argmin")},
    **{
        f"reduce_{name}": (
            both_axes(lambda x, a, n=name: getattr(lax, f"reduce_{n}")(x, [a])),
            kinds,
        )
        for name, kinds in REDUCTIONS.items()
    },
    "clamp": (lax.clamp, "fff iii"),
    "not": (lax.bitwise_not, "b i"),
    "lgamma": (lambda x: lax.lgamma(abs(x) + 3), "n"),
    "nextafter": (lax.nextafter, "nf"),
    "shift_right_logical": (lax.shift_right_logical, "ii uu is"),
    "shift_right_arithmetic": (lax.shift_right_arithmetic, "ii is"),
    "integer_pow": (lambda x: [x**2, x**3], "f i"),
    "round": (jnp.round, "f"),
    "convert_element_type": (
        lambda x: [x.astype(to) for to in ("i4", "u4", "f4", bool)],
        "f i u b",
    ),
    "bitcast_convert_type": (lambda x: x.view(f"i{x.dtype.itemsize}"), "n u"),
    "select_n": (jnp.where, "bff bii"),
    "broadcast_in_dim": (lambda x: lax.broadcast_in_dim(x, (6, 3, 8), (0, 2)), "f"),
    "add_any": (jax.grad(lambda x: jnp.sum(x * jnp.sin(x))), "n"),
    "copy": (jnp.copy, "f"),
    "stop_gradient": (lax.stop_gradient, "f"),
    "optimization_barrier": (lambda *both: lax.optimization_barrier(both), "fi"),
    "lt_to": (lambda x, y: jnp.searchsorted(jnp.sort(x[0]), y, side="right"), "ff ii"),
    "le_to": (lambda x, y: jnp.searchsorted(jnp.sort(x[0]), y), "ff ii"),
    "slice": (lambda x: lax.slice(x, (1, 2), (5, 8), (2, 3)), "f"),
    "squeeze": (lambda x: x[2, :1].squeeze(), "f"),
    "reshape": (lambda x: lax.reshape(x, (4, 12), (1, 0)), "f"),
    "transpose": (jnp.transpose, "f"),
    "rev": (both_axes(jnp.flip), "f"),
    "concatenate": (both_axes(lambda x, a: jnp.concatenate([x, -x], a)), "f"),
    "stack": (both_axes(lambda x, a: jnp.stack([x, -x], a)), "f"),
    "split": (both_axes(lambda x, a: jnp.split(x, [2, 5], a)), "f"),
    "unstack": (both_axes(lambda x, a: jnp.unstack(x, axis=a)), "f"),
    "tile": (lambda x: jnp.tile(x, (2, 3)), "f"),
    "pad": (lambda x: lax.pad(x, x[0, 0], [(-1, 2, 1), (3, -2, 0)]), "f"),
    "iota": (both_axes(lambda x, a: x + lax.broadcasted_iota(x.dtype, SHAPE, a)), "f i"),
    "cumsum": (both_axes(lambda x, a: lax.cumsum(x, a, reverse=a == 1)), "n i"),
    "sort": (both_axes(lambda x, a: (jnp.sort(x, a), jnp.argsort(x, a))), "f i u"),
    "top_k": (lambda x: [lax.top_k(one, 5) for one in (x, -x, x.ravel())], "f i u"),
    "dot_general": (lambda x, y: [x @ y.T, jnp.einsum("ab,ab->b", x, y)], "nn ss"),
    "fft": (lambda x: [jnp.fft.irfft(jnp.fft.rfftn(x)), jnp.fft.ifft(jnp.fft.fftn(x))], "n"),
    "gather": (
        lambda x, i: [x.at[k].get(mode=mode) for k in (i, i[0]) for mode in ("clip", "fill")],
        "fs is",
    ),
    "scatter": (lambda x, i: x.at[i[0, 0] + 4 * jnp.arange(2)].set(x[:2], mode="drop"), "fs"),
    **{f"scatter-{name}": (in_every_mode(name), "fs is") for name in ("add", "min", "max")},
    "dynamic_slice": (lambda x, i: [lax.dynamic_slice(x, k[:2], (2, 3)) for k in i], "fs"),
    "dynamic_update_slice": (
        lambda x, i: [lax.dynamic_update_slice(x, -x[:2, :3], k[:2]) for k in i],
        "fs",
    ),
    "unvmap_any": (eqxi.unvmap_any, "b"),
}
# Control flow, calls and the dense factors, which `test_program.py` covers, and mere markers.
ELSEWHERE = {"cond", "while", "scan", "platform_index", "call_hi_primitive", "empty", "empty2"}
ELSEWHERE |= {"custom_linear_solve", "nonbatchable", "select_if_vmap"}
# What stands for a primitive that jax 0.10.0 lacks.
OLDER_FORMS = {} if hasattr(lax, "stack") else {"stack": "concatenate", "unstack": "split"}


def primitives_of(jaxpr):
    inner = (primitives_of(one) for eqn in jaxpr.eqns for one in jaxprs_in_params(eqn.params))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*inner)


def in_numpy(traced, *args):
    with np.errstate(all="ignore"):
        return Program(traced).steps(*args)


def test_every_rule_has_a_case():
    assert set(elementwise.RULES | program._RULES) == set(CASES) | ELSEWHERE


@pytest.mark.parametrize("name", CASES)
def test_as_xla_does(name, precision):
    function, tried = CASES[name]
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    for kinds in tried.split():
        compiled = jax.jit(function)
        for _ in range(4):
            args = [np.asarray(jnp.asarray(operand(kind, rng))) for kind in kinds]
            traced = compiled.trace(*args).jaxpr
            # Which operations are primitives depends a little on the version of JAX.
            forms = {name, "call_hi_primitive", OLDER_FORMS.get(name)}
            assert forms & primitives_of(traced.jaxpr)
            expected = jax.tree.leaves(compiled(*args))
            for ours, theirs in zip(in_numpy(traced, *args), expected, strict=True):
                assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
                exact = ours.dtype.kind in "biu"
                tolerance = 0 if exact else 200 * np.finfo(ours.dtype).eps
                np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=kinds)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_a_long_float32_sum_keeps_its_digits(axes, r):
    x = r.uniform(0.1, 0.11, (2_000_000, 2)).astype("f")
    x = x.T if axes == (1,) else x
    (ours,) = in_numpy(jax.make_jaxpr(lambda x: jnp.sum(x, axes))(x), x)
    np.testing.assert_allclose(ours, np.sum(x, axes, float), rtol=1e-6)


@pytest.mark.parametrize("change", [{"fast": True}, {"accuracy": lax.AccuracyMode.HIGHEST}])
def test_an_unknown_parameter_is_refused(change):
    x = np.ones(3, "f")
    traced = jax.make_jaxpr(lambda x: lax.exp(x))(x)  # a new function, so a trace of its own
    traced.jaxpr.eqns[0] = traced.eqns[0].replace(params=traced.eqns[0].params | change)
    with pytest.raises(Unsupported, match=next(iter(change))):
        in_numpy(traced, x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[jnp.arange(2)].apply(jnp.sin),
        lambda x: lax.bitcast_convert_type(x, jnp.uint8),
        lambda x: lax.dot(x.astype(jnp.int8), x.astype(jnp.int8), preferred_element_type="int32"),
        lambda x: lax.round(x / 40),
    ],
)
def test_a_form_with_no_counterpart_is_compiled(function):
    x = np.array([100, 20, 3], "f")
    np.testing.assert_array_equal(kernel()(function)(x), jax.jit(function)(x))


@pytest.mark.parametrize("case", ["default", "switched off", "untested JAX", "accelerator"])
def test_where_numpy_runs(case, monkeypatch):
    translated, translate = [], dispatch.OnHost
    monkeypatch.setattr(dispatch, "OnHost", lambda *a: translated.append(a) or translate(*a))
    monkeypatch.setattr(dispatch, "_runs", {})
    monkeypatch.setenv("DEFTJAX_NUMPY", "0" if case == "switched off" else "")
    if case == "untested JAX":
        monkeypatch.setattr(dispatch, "_TESTED", ())
    with dispatch.for_cpu(False if case == "accelerator" else None):
        assert kernel()(lambda x: 2 * x)(np.float32(4)) == 8
    assert len(translated) == (case == "default")
