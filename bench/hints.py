"""What each hint to XLA is worth: the time without it, over the time with it.

python -m bench.hints [name ...]
"""

import sys

from .timing import banner, in_new_process

_CODE = """
import contextlib, sys, jax, jax.experimental.xla_metadata as marks
barrier = jax.lax.optimization_barrier
jax.lax.optimization_barrier = lambda x: (
    x if sys._getframe(1).f_globals["__name__"].split(".")[-1] in {without} else barrier(x)
)
if "fusion" in {without}:
    marks.set_xla_metadata = lambda **_: contextlib.nullcontext()
if "shares" in {without}:
    jax.shard_map = lambda function, **_: function
jax.config.update("jax_num_cpu_devices", {devices})
import numpy as np, deftjax
from bench.speed import PLAIN, two_blobs, two_peaks
from bench.timing import seconds
x, xy = two_peaks(1000), two_blobs(3000, 2)
{before}
call = lambda: {call}
print(seconds(call), np.median([seconds(call) for _ in range(15)]))
"""
_PLANE, _POINTS = "fit = deftjax.fit(xy)", "xy = np.tile(xy, (100, 1))"
_SHARDED = """
split = jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))
many = jax.device_put(two_peaks(512, 100), split)
each = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **PLAIN).density))
"""

# The modules that hold a hint, what is not timed, and the call that gains most.
HINTS = {
    "kernels": (("fusion", "banded"), "", "deftjax.fit(x, **PLAIN)"),
    "shares": (("shares",), _SHARDED, "each(many)"),
    "warps": (("axis_map",), "", "deftjax.fit(xy)"),
    "warps of points": (("axis_map",), f"{_PLANE}; {_POINTS}", "fit.logpdf(xy)"),
    "modes": (("basis",), "", "deftjax.fit(xy)"),
    "masses": (("masses",), _PLANE, "fit.band()"),
    "momenta": (("sampler",), _PLANE, "fit.band()"),
    "errors": (("blur",), "", "deftjax.fit(x, errors=np.linspace(0.1, 0.5, 1000))"),
}


def main(names):
    banner()
    print("| hint | first call | warm |\n|---|---|---|")
    for name in names or HINTS:
        modules, before, call = HINTS[name]
        parts = {"before": before, "call": call, "devices": 2 if name == "shares" else 1}
        kept, dropped = (in_new_process(_CODE.format(without=x, **parts)) for x in ((), modules))
        print(f"| {name} | {dropped[0] / kept[0]:.2f} | {dropped[1] / kept[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
