"""The README's code, the gallery and the notebooks run, the notebooks at reduced size."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from notebooks.gallery import redraw
from notebooks.run import execute

ROOT = Path(__file__).parents[2]
# What each notebook must have achieved, checked in its own kernel.
OUTCOMES = {
    "tour": "assert flippers.ok and wind.ok and bills.ok and amount.pdf(-1.0) < 1e-9",
    "paper": "assert medians[1000]['α = 2'] < medians[1000]['KDE (Scott)'] and gap < 0.01",
    "many": "assert fits.ok.all() and np.corrcoef(gaps, fits.variance())[0, 1] > 0.9"
    " and scores['apart'] < scores['pooled'] < scores['along the year']",
    "indirect": "assert abs(limited.mean() - radon.mean()) < 0.2 and composition.pdf([9, 50]) == 0",
    "training": "assert gaps['deftjax'] < min(0.02, gaps['KDE'] / 2) "
    "and radii['regularised'] < 0.05 and abs(angle - true_angle) < 0.05",
    "models": "assert abs(slope - 2) < 3 * slope_error < 2 * line.stderr and agreement > 0.99"
    " and abs(share - true_share) < 3 * share_error < 0.02",
}


def test_readme(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # compiled as it is for users
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    code = "".join(blocks) + (
        "assert est.ok and (lower <= upper).all()\n"
        "assert fits.ok.all() and fits['site 0'].median() < fits['site 39'].median()\n"
        "assert abs(gradient.sum() - 2) < 0.2\n"  # KL is half the square of the shift
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "density.png").stat().st_size > 0


def test_the_example_of_the_core():
    (block,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/core.md").read_text("utf-8"), re.S)
    exec(block, names := {})
    assert names["best"].converged and names["response"].argmax() == pytest.approx(20, abs=3)


def test_the_examples_of_larger_models():
    page = (ROOT / "docs/gradients.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names := {})
    assert [names["value"], names["gradient"], names["slope"]] == pytest.approx([2] * 3, abs=0.15)
    assert names["best"].converged and names["draws"].effective_sample_size > 100


def test_gallery(tmp_path):
    names = redraw(tmp_path)
    drawn, kept = (
        {x.name for x in home.glob("gallery/*.png")} for home in (tmp_path, ROOT / "docs")
    )
    assert drawn == kept and len(drawn) >= 6
    assert names["dry"] == pytest.approx(0.574, abs=0.005) and names["halfway"].item().year == 2014
    assert names["sharp"].pdf(0.0) < names["sharp"].pdf(1.0) / 2


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("DEFTJAX_QUICK", "1")
    # Beside another worker, BLAS threads that spin make a training loop many times slower.
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    assert any(
        "image/png" in o.get("data", {}) for c in notebook.cells for o in c.get("outputs", [])
    )
    notebook.cells.append(nbformat.v4.new_code_cell(OUTCOMES[path.stem]))
    execute(notebook)
