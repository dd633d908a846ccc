"""What a user's own `jit` costs to build: its operations, and its seconds beside JAX's KDE.

python -m bench.build [operations] [seconds] [default_plane]
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import deftjax

from .timing import banner, in_new_process

BOX, ROWS = (-6.0, 6.0), 1000
PLAIN = {"alpha": 3, "rounding": 0}


@functools.cache
def _earlier_fit(*columns):
    return deftjax.fit(np.random.default_rng(0).normal(size=(ROWS, *columns)))


def _of_core(x):
    prior = deftjax.core.Prior(192, BOX)
    best = deftjax.core.solve(prior, prior.count(x))
    return jnp.sum(best.density * best.field)


# Each has the shape of one sample, and a loss.
PROGRAMS = {
    "KDE 1D": ((), lambda x: -jnp.mean(jax.scipy.stats.gaussian_kde(x).logpdf(x))),
    "core 1D": ((), _of_core),
    "plain 1D": ((), lambda x: deftjax.fit(x, BOX, **PLAIN).entropy()),
    "plain 32²": ((2,), lambda x: deftjax.fit(x, [BOX] * 2, grid_size=32, **PLAIN).entropy()),
    "KDE 2D": ((2,), lambda x: -jnp.mean(jax.scipy.stats.gaussian_kde(x.T).logpdf(x.T))),
    "entropy 1D": ((), deftjax.entropy),
    "entropy 2D": ((2,), deftjax.entropy),
    "information": ((2,), lambda x: deftjax.mutual_information(*x.T)),
    "divergence 1D": ((2,), lambda x: deftjax.divergence(*x.T)),
    "default 1D": ((), lambda x: deftjax.fit(x).entropy()),
    "like 1D": ((), lambda x: deftjax.fit(x, like=_earlier_fit()).entropy()),
    "like 2D": ((2,), lambda x: deftjax.fit(x, like=_earlier_fit(2)).entropy()),
    "default 2D": ((2,), lambda x: deftjax.fit(x).entropy()),
}
# These are set beside the KDE in 2D, and the others beside that in 1D.
_PLANES = ("KDE 2D", "entropy 2D", "information", "like 2D", "default 2D")


def lowered(name, gradient):
    shape, loss = PROGRAMS[name]
    if name.startswith("like"):
        _earlier_fit(*shape)  # outside the trace
    samples = jax.ShapeDtypeStruct((ROWS, *shape), jnp.float32)
    return jax.jit(jax.value_and_grad(loss) if gradient else loss).lower(samples)


def print_operations(names):
    for name in names:
        for gradient in (False, True):
            print(lowered(name, gradient).as_text().count("stablehlo."))


def operations_of(names):
    """StableHLO operations of each value, and with its gradient.

    Calls share a function only while JAX's caches hold its trace, so only in a new process do
    these not vary from run to run.
    """
    code = f"from bench.build import print_operations; print_operations({list(names)!r})"
    return np.array(in_new_process(code), int).reshape(-1, 2).tolist()


def print_seconds(name):
    if name.startswith("like"):
        _earlier_fit(*PROGRAMS[name][0])
    start = time.perf_counter()
    lowered(name, True).compile()
    print(time.perf_counter() - start)


def operations():
    print("| operations | value | value and gradient |\n|---|---|---|")
    for name, (value, both) in zip(PROGRAMS, operations_of(PROGRAMS)):
        print(f"| {name} | {value:,} | {both:,} |")


def seconds(rounds=3, names=None):
    """Each in a new process, with no cache."""

    def once(name):
        code = f"from bench.build import print_seconds; print_seconds({name!r})"
        return in_new_process(code, JAX_ENABLE_COMPILATION_CACHE="0")[0]

    names = names or [name for name in PROGRAMS if name != "default 2D"]
    laps = np.median([[once(name) for name in names] for _ in range(rounds)], axis=0)
    print("\n| building value and gradient | times the KDE's | seconds |\n|---|---|---|")
    for name, lap in zip(names, laps):
        peer = laps[names.index("KDE 2D" if name in _PLANES else "KDE 1D")]
        print(f"| {name} | {lap / peer:.3g} | {lap:.1f} |", flush=True)


def default_plane():
    """One run, which takes minutes."""
    seconds(1, ["KDE 2D", "default 2D"])


if __name__ == "__main__":
    banner()
    for part in sys.argv[1:] or ["operations", "seconds", "default_plane"]:
        globals()[part]()
