"""MkDocs hooks for what lies outside `docs/`: the README, the changelog, notebooks and options."""

import base64
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from deftjax._intake.options import MEANINGS

ROOT = Path(__file__).parents[2]


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The name and content of each of its saved pictures, and then of its page."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"{path.stem}-{len(parts)}.png"
                yield picture, base64.b64decode(data["image/png"])
                parts.append(f"![The plot that this code draws]({picture})")
            elif text := output.get("text") or data.get("text/plain"):
                parts.append(textwrap.indent(text, "    "))
    yield f"{path.stem}.md", "\n\n".join(parts)


def _options() -> str:
    rows = (f"| `{name}` | {meaning} |" for name, meaning in MEANINGS.items())
    return "\n".join(["| option | meaning |", "|---|---|", *rows])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, source in {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md"}.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in ROOT.glob("notebooks/*.ipynb"):
        for name, content in _notebook(path):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("<!-- options -->", _options())
