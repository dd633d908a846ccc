"""What is kept between runs, and what happens when it cannot be trusted."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import two_peaks

from deftjax._runtime import store
from deftjax._runtime.store import Store

# Without JAX's own cache, which the other tests share.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
CODE = """
import sys, jax, numpy as np, deftjax
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **facts: traced.append(facts.get("fun_name")) if "trace" in event else None
)
deftjax.use_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
x = np.random.default_rng(0).normal(size=300).round(1)
fit = deftjax.fit(x, alpha=2, periodic=True, grid_size=12, length_scale=1.0, solver="spectral")
# What a loaded executable returns has the types of any other array.
assert all(jax.typeof(a) == jax.typeof(np.asarray(a)) for a in (fit.density, fit.log_evidence))
print(fit.pdf([0.0, 1.0]).tolist(), len({"fit_histogram", "_count", "logpdf"} & set(traced)))
"""


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=ENVIRONMENT | environment,
        capture_output=True,
        text=True,
    )
    # See docs/speed.md for what jaxlib 0.10.0 prints.
    said = [line for line in done.stderr.splitlines() if "feature +prefer-no-" not in line]
    assert done.returncode == 0 and not said, done.stderr
    return done.stdout


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_second_process_traces_nothing_and_damage_costs_only_time(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first, twin = pool.map(lambda _: python("-c", CODE, tmp_path), range(2))
    answer = first.rsplit(" ", 1)[0]
    assert twin.startswith(answer)
    assert python("-c", CODE, tmp_path) == f"{answer} 0\n"
    for i, path in enumerate(files(tmp_path)):
        data = path.read_bytes()
        path.write_bytes([data[: len(data) // 2], data[:-9] + bytes(9), b""][i % 3])
    assert python("-c", CODE, tmp_path) == f"{answer} 3\n"
    assert python("-c", CODE, tmp_path) == f"{answer} 0\n"


def test_the_command_uses_it_unless_told_not_to(tmp_path):
    np.savetxt(tmp_path / "x.txt", two_peaks())
    command = "-m", "deftjax", tmp_path / "x.txt", "--alpha", 1, "--grid-size", 12
    cache = {"DEFTJAX_CACHE": str(tmp_path / "cache")}
    plain = python(*command, "--no-cache", **cache)
    assert not (tmp_path / "cache").exists()
    assert python(*command, **cache) == plain
    written = {path: path.stat().st_ino for path in files(tmp_path / "cache")}
    assert written and python(*command, **cache) == plain
    assert {path: path.stat().st_ino for path in files(tmp_path / "cache")} == written


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="permissions are POSIX's")
def test_it_is_private_and_reads_nothing_that_others_could_write(tmp_path):
    kept = Store(tmp_path / "new")
    kept.put("key", b"value")
    (path,) = files(tmp_path)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (kept.folder, path)] == [0o700, 0o600]
    assert kept.get("key") == b"value" and kept.get("other") is None
    path.chmod(0o666)
    assert kept.get("key") is None
    kept.folder.chmod(0o777)
    assert not kept.writable


def test_the_entries_used_longest_ago_go_first_and_nothing_else(tmp_path, monkeypatch, r):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    (tmp_path / "thesis").write_bytes(bytes(9000))
    kept = Store(tmp_path)
    for age, key in enumerate("abc"):
        kept.put(key, r.bytes(1000))
        os.utime(kept._path(key), (age, age))
    assert kept.get("a")
    kept.put("d", r.bytes(1000))
    assert [key for key in "abcd" if kept.get(key)] == ["a", "c", "d"]
    assert (tmp_path / "thesis").exists()


def test_it_turns_on_the_cache_of_jax_unless_that_is_set(tmp_path):
    code = "import sys, jax, deftjax; deftjax.use_cache(sys.argv[1]);"
    code += "print(jax.config.jax_compilation_cache_dir)"
    assert python("-c", code, tmp_path).startswith(str(tmp_path))
    theirs = str(tmp_path / "theirs")
    assert python("-c", code, tmp_path, JAX_COMPILATION_CACHE_DIR=theirs).strip() == theirs


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    code = "import sys, deftjax; deftjax.use_cache(sys.argv[1]); import numpy as np;"
    code += "print(deftjax.geodesic_distance(np.ones(4), np.ones(4)))"
    assert float(python("-c", code, tmp_path / "file" / "below")) == 0
