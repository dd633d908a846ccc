"""Placement, transfers and sharding. These run on two CPU devices, in a process of their own."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import LINE, ask_everything, distance, eager, two_blobs, two_peaks
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import deftjax

STACK = np.stack([two_peaks(seed=seed) for seed in range(6)]).astype("f")
PLANES = np.stack([two_blobs(seed=seed) for seed in range(6)]).astype("f")
SMALL = {"alpha": 3, "grid_size": 8}


def mesh_of(kind):
    return jax.make_mesh((2,), ("batch",), axis_types=(getattr(AxisType, kind),))


def devices(tree):
    return {device for leaf in jax.tree.leaves(tree) for device in leaf.devices()}


def entropies(x, **options):
    return jax.vmap(lambda x: deftjax.fit(x, **options).entropy())(x)


class OnTwoDevices:
    def test_results_stay_beside_their_input_with_no_implicit_transfer(self):
        second = jax.devices()[1]
        x, stack, key, counts = jax.device_put(
            (STACK[0], STACK, jax.random.key(0), np.ones(40, "f")), second
        )
        few, members, weights = x[:5], [stack[0], stack[1, :99]], x * x
        with jax.transfer_guard("disallow"):
            fit, fits = deftjax.fit(x, **LINE), deftjax.fit_many(stack, **LINE)
            results = [fit, ask_everything(fit, few, key), fits, fits.pdf(few), fits.sample(key, 2)]
            results += [fits[1], fits[1:3], fits[fits.ok], deftjax.fit_many(members, **LINE)]
            results += [
                deftjax.fit_counts(counts, (0, 1), alpha=3),
                deftjax.fit(x, (-9, None), weights=weights, **LINE),
            ]
            assert fit.status == deftjax.Status.OK
        assert devices(results) == {second}
        assert distance(fit.density, fits[0].density) < 1e-3

    @pytest.mark.slow
    def test_so_does_a_gradient(self):
        x = jax.device_put(STACK[0], jax.devices()[1])
        with jax.transfer_guard("disallow"):
            gradient = jax.jit(jax.grad(lambda x: deftjax.fit(x, **LINE).entropy()))(x)
        assert devices(gradient) == devices(x)
        # A shift leaves the entropy as it is, and a stretch adds its logarithm.
        np.testing.assert_allclose([np.sum(gradient), np.dot(gradient, x)], [0, 1], atol=0.01)

    @pytest.mark.slow
    def test_under_a_mesh(self):
        expected = deftjax.fit_many(STACK, **LINE)
        with jax.set_mesh(mesh_of("Explicit")):
            fits, fit = deftjax.fit_many(STACK, **LINE), deftjax.fit(STACK[0], **LINE)
            ask_everything(fit, STACK[0, :5], jax.random.key(0))
            medians, first = fits.ppf(0.5), fits[0].density
        np.testing.assert_allclose(medians, expected.ppf(0.5), atol=1e-4)
        assert distance(fit.density, first) < 1e-3

    @pytest.mark.parametrize(
        ("kind", "x", "options"),
        [
            ("Auto", STACK, LINE),
            pytest.param("Explicit", PLANES, SMALL, marks=pytest.mark.slow),
            pytest.param("Explicit", STACK, {}, marks=pytest.mark.slow),
        ],
    )
    def test_a_sharded_batch_is_not_gathered(self, kind, x, options):
        split = NamedSharding(mesh_of(kind), PartitionSpec("batch"))
        sharded = jax.device_put(x, split)
        compiled = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **options))).lower(sharded).compile()
        assert not re.search("all-gather|all-to-all", compiled.as_text())
        fits = compiled(sharded)
        assert fits.density.sharding.is_equivalent_to(split, fits.density.ndim)
        alone = eager(x[4], **options)
        assert distance(np.asarray(fits.density)[4], alone.density) < 1e-3
        assert distance(fits[4].density, alone.density) < 1e-3
        np.testing.assert_allclose(
            np.asarray(fits.pdf(x[0, :3]))[4], alone.pdf(x[0, :3]), rtol=1e-2
        )

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("kind", "x", "options"), [("Auto", PLANES, SMALL), ("Explicit", STACK, LINE)]
    )
    def test_nor_is_it_by_a_gradient(self, kind, x, options):
        mesh = mesh_of(kind)
        sharded = jax.device_put(x, NamedSharding(mesh, PartitionSpec("batch")))
        with jax.set_mesh(mesh):
            compiled = (
                jax.jit(jax.grad(lambda x: entropies(x, **options).sum())).lower(sharded).compile()
            )
            gradient = np.asarray(compiled(sharded))
        assert not re.search("all-gather|all-to-all", compiled.as_text())
        # Stretching an axis by a factor adds its logarithm to the entropy.
        np.testing.assert_allclose(np.sum(gradient * x, axis=1), 1, atol=0.01)


if jax.device_count() == 2:
    TestOnTwoDevices = OnTwoDevices
else:

    def test_on_two_devices(pytestconfig):
        # See docs/batches.md for why jaxlib needs more threads than devices.
        settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "PJRT_NPROC": "4"}
        environment = os.environ | settings
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
        command += ["-m", pytestconfig.getoption("markexpr")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
