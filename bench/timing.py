"""Timing that holds up on a noisy machine: peers run turn by turn, and medians are compared."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(ours, peer, rounds=7):
    """Our first call, which compiles, then the median seconds of ours and of the peer."""
    first = seconds(ours)
    seconds(peer)
    times = [], []
    for _ in range(rounds):
        for function, record in zip((ours, peer), times):
            time.sleep(0.15)  # for the other side's BLAS threads to stop spinning
            laps = [seconds(function)]
            while sum(laps) < 0.1:
                laps.append(seconds(function))
            record.append(np.median(laps))
    return first, np.median(times[0]), np.median(times[1])


def in_new_process(code, **environment):
    """What a fresh interpreter prints, as numbers."""
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    done = subprocess.run(
        command, cwd=root, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.split()]


def peak_megabytes():
    """Of this process, on Linux. Unlike `getrusage`, it does not include the parent's."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def banner():
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    device = jax.devices()[0].device_kind
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, {precision}, "
        f"{jax.device_count()} × {device}, {os.cpu_count()} cores\n"
    )
