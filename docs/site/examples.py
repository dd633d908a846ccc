"""Runs the examples of the manual: those of every page, or of the pages that are named.

A page's `python` blocks run in order, in a new process and an empty folder. A block that cannot run
alone, such as a script for a cluster, is marked `py`.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The pages share their compiled code. A warning about a fit is a broken example too.
_PRELUDE = f"""
import warnings, deftjax
deftjax.use_cache({str(ROOT / "build")!r})
warnings.simplefilter("error", deftjax.FitWarning)
"""


def code_of(page: Path) -> str:
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


def runs(page: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        # A file, so that a traceback shows its lines.
        (script := Path(folder, "example.py")).write_text(_PRELUDE + code_of(page), "utf-8")
        done = subprocess.run(
            [sys.executable, script],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg"},
            capture_output=True,
            text=True,
        )
    print(f"{page.name}: " + (f"failed\n{done.stderr}" if done.returncode else "ran"), flush=True)
    return not done.returncode


if __name__ == "__main__":
    pages = list(map(Path, sys.argv[1:])) or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        sys.exit(not all(list(pool.map(runs, filter(code_of, pages)))))
