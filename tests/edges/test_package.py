"""What an installation gets."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
# The modules that are not named as their distributions are.
NAMES = {"sklearn": "scikit-learn", "dateutil": "python-dateutil", "jaxlib": "jax"}


def imported(node):
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and not node.level:
        yield node.module
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_every_import_is_a_dependency_of_the_core_or_of_its_own_extra():
    """What another library happens to install may be gone from its next release."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    extras["cli"] += extras["plot"]
    for path in (ROOT / "deftjax").rglob("*.py"):
        part = path.relative_to(ROOT / "deftjax").parts[0].removesuffix(".py")
        declared = project["dependencies"] + extras.get(part, [])
        source = ast.parse(path.read_text("utf-8"))
        modules = {name.split(".")[0] for name in imported(source)} - sys.stdlib_module_names
        modules -= {"deftjax"}
        needed = {NAMES.get(name, name.replace("_", "-")) for name in modules}
        assert needed <= {re.match(r"[\w-]+", one)[0] for one in declared}, path
