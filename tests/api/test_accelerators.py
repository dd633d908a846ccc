"""The branches that only an accelerator takes, run on the CPU, and what is lowered for CUDA."""

import re

import jax
import numpy as np
import pytest
from helpers import LINE, PLANE, distance, eager, two_blobs, two_peaks
from jax.extend.core import jaxprs_in_params

import deftjax
from bench.gpu import Row, compare, kde_on_line, sweeps
from deftjax._api.batch import together
from deftjax._jax.platform import for_cpu
from deftjax._runtime import is_staging
from deftjax.core._solvers import dense


@pytest.mark.filterwarnings("ignore::deftjax.FitWarning")
@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (two_peaks, {"grid_size": 24}),
        (two_peaks, {"grid_size": 24, "alpha": 2, "length_scale": 0.5}),
        # This one has the search for clusters, and the ascent on the evidence.
        pytest.param(two_blobs, {"grid_size": 6}, marks=pytest.mark.slow),
    ],
)
def test_vectorised_searches_find_what_those_in_turn_do(draw, options):
    datasets = [draw(n, seed=n) for n in (60, 900, 300)]
    with for_cpu(False):
        fits = deftjax.fit_many(datasets, chunk_size=3, **options)
    for x, fit in zip(datasets, fits):
        alone = eager(x, **options)
        assert fit.status == alone.status and distance(fit.density, alone.density) < 2e-3


@pytest.mark.parametrize(("count", "size"), [(2, 2), (33, 64), (4096, 4096)])
def test_a_batch_is_padded_to_the_next_power_of_two(count, size, monkeypatch):
    def stop(batch, size):
        raise LookupError(size)

    monkeypatch.setattr(together, "filled", stop)
    with for_cpu(False), pytest.raises(LookupError, match=f"^{size}$"):
        deftjax.fit_many(np.tile(two_peaks(50), (count, 1)), **LINE)


def test_a_single_fit_and_its_answers():
    x = two_peaks().round(1)
    with for_cpu(False):
        fit = eager(x, **LINE)
        quartiles = fit.ppf([0.25, 0.75])
    np.testing.assert_allclose(quartiles, eager(x, **LINE).ppf([0.25, 0.75]), atol=1e-3)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))


@pytest.fixture
def reads(monkeypatch):
    """The arrays that the host reads. JAX keeps its copy of each, so each counts once."""
    seen, kind = {}, type(jax.device_put(0))

    def noting(read):
        def noted(x, *args, **options):
            if type(x) is kind and not is_staging():
                seen[id(x)] = x
            return read(x, *args, **options)

        return noted

    monkeypatch.setattr(kind, "_value", property(noting(kind._value.fget)))
    # On a CPU these go round JAX, to the memory itself.
    for name in ("asarray", "array"):
        monkeypatch.setattr(np, name, noting(getattr(np, name)))
    return seen


@pytest.mark.parametrize("dim", [1, 2])
def test_data_on_the_device_stay_there(reads, r, dim):
    x = two_peaks().round(1) if dim == 1 else two_blobs()
    options = {"grid_size": 24} if dim == 1 else PLANE | {"length_scale": 1.0}
    given = x, r.uniform(1, 2, len(x)), x[:50], np.linspace(0.1, 0.9, 50)
    samples, weights, points, levels = jax.device_put([v.astype("f") for v in given])

    def ask(fit):
        answers = [fit.pdf(points), fit.logpdf(points, tails=True), fit.mean(), fit.density]
        return answers + ([fit.cdf(points), fit.ppf(levels)] if dim == 1 else [fit.marginal(0)])

    with for_cpu(False):
        ask(eager(samples, weights=weights, **options))  # compiling reads JAX's own constants
        reads.clear()
        fit = deftjax.fit(samples, weights=weights, **options)
        # The status, the rows dropped, the origin, and in 1D the point masses and their origin.
        sizes = [1, 1, 2 * dim] + [2, fit.atoms.masses.size] * (dim == 1)
        assert sorted(v.size for v in reads.values()) == sizes
        answers = ask(fit)
        assert len(reads) == len(sizes)
    for ours, theirs in zip(answers, ask(eager(x, weights=given[1], **options))):
        np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=1e-4)


def test_batched_factors_are_those_made_in_turn(r):
    a = r.normal(size=(3, 7, 4)).astype("f")
    square = a.swapaxes(1, 2) @ a
    for function, args in [
        (dense.cholesky, [square]),
        (dense.qr, [a, np.triu(square)]),
        (lambda lower, b: dense.solve_lower(lower, b, transposed=True), [square, a[:, :4]]),
    ]:
        with for_cpu(False):
            at_once = jax.jit(jax.vmap(function))(*args)
        np.testing.assert_allclose(at_once, jax.jit(jax.vmap(function))(*args), atol=1e-5)


def turns(jaxpr):
    """Of all loops that are not unrolled. Those that the data end are taken to make one each."""
    total = 0
    for equation in jaxpr.eqns:
        name, options = equation.primitive.name, equation.params
        inner = sum(map(turns, jaxprs_in_params(options)))
        times = options["length"] if name == "scan" else 1
        total += times * (inner + (name in ("scan", "while") and options.get("unroll", 1) == 1))
    return total


def test_a_default_fit_takes_a_twentieth_of_the_sequential_steps():
    counts, steps, densities = np.histogram(two_peaks(1000), 192, (-6, 6))[0].astype("f"), [], []
    for cpu in (True, False):
        with for_cpu(cpu):
            traced = jax.jit(lambda c: deftjax.fit_counts(c, (-6, 6)).density).trace(counts)
            steps.append(turns(traced.jaxpr))
            densities.append(traced.lower().compile()(counts))
    assert steps[0] > 20 * steps[1] > 0 and distance(*densities) < 1e-3


def test_the_benchmark_tells_agreement_from_disagreement(capsys):
    cpu, noise = jax.devices("cpu")[0], np.random.default_rng(0)
    assert compare(cpu, cpu, Row("twice", lambda x: 2 * x, two_peaks, kde_on_line))
    assert not compare(cpu, cpu, Row("noisy", lambda x: x + noise.normal(), two_peaks))
    assert "| twice | 0.0e+00 |" in capsys.readouterr().out


def lowered(function, shape, platform):
    export = jax.export.export(jax.jit(function), platforms=[platform])
    return export(jax.ShapeDtypeStruct(shape, "float32")).mlir_module()


@pytest.mark.parametrize(
    ("solver", "platform", "length"),
    [("auto", "cpu", 100), ("auto", "cuda", 7), ("banded", "cuda", 100)],
)
def test_the_solver_follows_the_platform_that_is_lowered_for(solver, platform, length):
    text = lowered(
        lambda c: deftjax.fit_counts(c, (0, 1), alpha=3, solver=solver), (100,), platform
    )
    assert set(sweeps(text)) == {length}
    assert platform == "cpu" or not re.search("xla_cpu|inlineable", text)


def test_ten_million_rows_are_counted_in_no_loop_and_to_full_precision():
    prior = deftjax.core.Prior(8, (0, 1))
    assert "stablehlo.while" not in lowered(lambda x: prior.count(x), (10**7,), "cuda")
    counts = prior.count(np.full(10**7, 0.275, "f"))
    np.testing.assert_allclose(counts, [0, 3e6, 7e6, 0, 0, 0, 0, 0], rtol=1e-4)


@pytest.mark.parametrize(("shape", "alpha"), [((4, 100), None), ((4, 100, 2), 3)])
def test_fit_and_gradient_lower_for_cuda_with_nothing_of_a_cpu(shape, alpha):
    def loss(x):
        return jax.vmap(lambda x: deftjax.fit(x, alpha=alpha, grid_size=24).log_evidence)(x).sum()

    with for_cpu(False):  # as on a machine with a GPU
        text = lowered(jax.value_and_grad(loss), shape, "cuda")
    assert not re.search(r"custom_call @\S*callback|xla_cpu|inlineable|lapack", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_a_loss_and_a_likelihood():
    x, prior = two_blobs(), deftjax.core.Prior(24, (-4, 6), 2)
    counts = prior.count(x[:, 0])

    def both(x):
        likelihood = deftjax.core.Likelihood(lambda q: (counts * q).sum())
        return deftjax.entropy(x), deftjax.core.solve(prior, likelihood).log_evidence

    with for_cpu(False):
        found = jax.jit(both)(x)
    expected = deftjax.entropy(x), deftjax.core.solve(prior, counts).log_evidence
    np.testing.assert_allclose(found, expected, rtol=1e-4)
