"""The site builds, and the README's code, the gallery and the notebooks, at reduced size, run."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import deftjax
from deftjax._intake.options import OBSERVATIONS, OPTIONS
from docs.site.examples import code_of, runs
from notebooks.gallery import redraw
from notebooks.run import execute

ROOT = Path(__file__).parents[2]
EXTRAS = "matplotlib pandas polars pyarrow sklearn numpyro"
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
    # A None in `sys.modules` makes its import fail, as if no extra were installed.
    code = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS.split()}))\n"
    code += code_of(ROOT / "README.md") + (
        "assert est.ok and (lower <= upper).all()\n"
        "assert fits.ok.all() and fits['site 0'].median() < fits['site 39'].median()\n"
        "assert abs(gradient.sum() - 2) < 0.2\n"  # KL is half the square of the shift
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_the_site_has_no_broken_link_and_describes_every_name(tmp_path):
    build = "-m", "mkdocs", "build", "-f", ROOT / "docs/site/mkdocs.yml", "-d", tmp_path
    subprocess.run([sys.executable, *build], cwd=ROOT, check=True)
    page = (tmp_path / "api.html").read_text("utf-8")
    for module in deftjax, deftjax.core, deftjax.plot, deftjax.numpyro, deftjax.sklearn:
        for name in set(module.__all__) - {"core"}:
            assert f'id="{module.__name__}.{name}"' in page
    for kind in deftjax.Estimate, deftjax.Posterior, deftjax.Comparison:
        for name in (name for name in dir(kind) if name[0] != "_"):
            assert f'id="deftjax.{kind.__name__}.{name}"' in page
    assert all(f"<td><code>{name}</code></td>" in page for name in OPTIONS | OBSERVATIONS)


def test_a_broken_example_fails(tmp_path, capsys):
    (page := tmp_path / "page.md").write_text("```python\ndeftjax.fitt\n```\n")
    assert not runs(page) and "fitt" in capsys.readouterr().out


def test_the_example_of_the_core():
    exec(code_of(ROOT / "docs/core.md"), names := {})
    assert names["best"].converged and names["response"].argmax() == pytest.approx(20, abs=3)


def test_the_examples_of_larger_models():
    exec(code_of(ROOT / "docs/gradients.md"), names := {})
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
