"""Runs the code of docs/gallery.md, and draws each picture that follows a block of it."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"```python\n(.*?)```\n+(?:!\[.*?\]\((.*?)\))?", re.S)


def redraw(folder: Path = DOCS) -> dict:
    """Returns the names that the code defined."""
    names: dict = {}
    with plt.rc_context({"figure.figsize": (6.4, 3.6)}):
        for code, picture in _BLOCK.findall((DOCS / "gallery.md").read_text("utf-8")):
            exec(code, names)
            if picture:
                (folder / picture).parent.mkdir(exist_ok=True)
                plt.savefig(folder / picture, dpi=100)
                plt.close("all")
    return names


if __name__ == "__main__":
    plt.switch_backend("agg")
    redraw()
