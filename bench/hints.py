"""What each hint to XLA is worth: the warm time without it, over the time with it."""

from .timing import banner, in_new_process

_CODE = """
import contextlib, jax, jax.experimental.xla_metadata as marks
jax.config.update("jax_num_cpu_devices", {devices})
{change}
import numpy as np, deftjax
from bench.speed import PLAIN, two_peaks
from bench.timing import seconds
{setup}
seconds(call)
print(np.median([seconds(call) for _ in range(15)]))
"""
_ONE = """
x = two_peaks(1000)
call = lambda: deftjax.fit(x, **PLAIN)
"""
_SHARDED = """
split = jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))
many = jax.device_put(two_peaks(512, 100), split)
each = jax.jit(jax.vmap(lambda x: deftjax.fit(x, **PLAIN).density))
call = lambda: each(many)
"""

# The devices, the call that gains, and what takes the hint away.
HINTS = {
    "a search as one kernel": (
        1,
        _ONE,
        "marks.set_xla_metadata = lambda **_: contextlib.nullcontext()",
    ),
    "a sharded batch by shares": (2, _SHARDED, "jax.shard_map = lambda function, **_: function"),
}


def main():
    banner()
    print("| hint | worth |\n|---|---|")
    for name, (devices, setup, removal) in HINTS.items():
        (kept,), (dropped,) = (
            in_new_process(_CODE.format(devices=devices, setup=setup, change=change))
            for change in ("", removal)
        )
        print(f"| {name} | {dropped / kept:.2f} |", flush=True)


if __name__ == "__main__":
    main()
