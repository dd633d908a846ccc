"""The command, from its arguments to what it prints and writes."""

import csv
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import approx, two_peaks

import deftjax
from deftjax.cli import main

VALUES = np.round(two_peaks(60), 3)
CLEAN = "größe,kind\n" + "".join(f"{v},{g}\n" for v, g in zip(VALUES, ["=1+1", "_$\\é$"] * 30))


@pytest.fixture
def run(tmp_path, capsys):
    """From a frame and arguments to the table on standard output, and what else was said."""

    def run(frame, arguments):
        pd.DataFrame(frame).to_csv(tmp_path / "in.csv", index=False)
        assert main([str(tmp_path / "in.csv"), "--output", "-", *arguments.split()]) == 0
        out, err = capsys.readouterr()
        return pd.read_csv(io.StringIO(out)), err

    return run


def test_groups_output_and_plot(tmp_path, capsys):
    source, output, picture = (tmp_path / name for name in ("in.csv", "out.csv", "out.png"))
    source.write_text(CLEAN + "NA,=1+1\n,=1+1\n", encoding="utf-8")
    arguments = [str(source), "-c", "größe", "--by", "kind"]
    assert main([*arguments, "--output", str(output), "--plot", str(picture)]) == 0
    assert "60 rows used, 2 skipped" in capsys.readouterr().out
    header, *rows = csv.reader(output.read_text(encoding="utf-8").splitlines())
    assert header == ["kind", "größe", "density", "lower", "upper", "cdf"]
    density = [float(row[2]) for row in rows if row[0] == "'=1+1"]
    np.testing.assert_allclose(density, deftjax.fit(VALUES[::2]).density, rtol=1e-5)
    assert picture.read_bytes().startswith(b"\x89PNG")

    for extra, message in [(["--output", str(source)], "overwrite"), (["--alpha", "9"], "alpha")]:
        assert main(arguments + extra) == 1
        assert message in capsys.readouterr().err


def test_module_reads_standard_input():
    command = [sys.executable, "-m", "deftjax", "-"]
    done = subprocess.run(
        command, input="\n".join(map(str, VALUES)), capture_output=True, text=True
    )
    assert done.returncode == 0 and "length scale" in done.stdout
    done = subprocess.run(command, input="x\n", capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("deftjax: ")


def test_the_output_has_the_band_and_the_cdf(run):
    table, said = run({"x": VALUES}, "--band 0.5")
    fit = deftjax.fit(VALUES)
    expected = fit.density, *fit.band(level=0.5), fit.cdf(fit.grid.centers[0])
    np.testing.assert_allclose(table.values.T[1:], expected, rtol=1e-5)
    assert "60 rows used" in said


def test_weights_and_chains(run, r):
    w = r.random(60)
    table, said = run({"x": VALUES, "w": [np.nan, *w[1:]]}, "--weights w --band 0 --warp auto")
    np.testing.assert_allclose(
        table.density, deftjax.fit(VALUES[1:], weights=w[1:]).density, rtol=1e-4
    )
    assert "1 skipped" in said
    assert (
        "each is worth" in run({"x": np.convolve(two_peaks(), np.ones(9))}, "--chain --band 0")[1]
    )


def test_errors_and_limits(run, r):
    x, errors = r.normal(size=300), r.uniform(0.3, 0.6, 300)
    for argument, given in (("e", errors), ("0.5", 0.5)):
        table, _ = run({"x": x, "e": errors}, f"-c x --errors {argument} --band 0")
        np.testing.assert_allclose(table.density, deftjax.fit(x, errors=given).density, atol=1e-4)
    table, said = run({"x": [f"{v}" if v > -0.5 else "<-0.5" for v in x]}, "--band 0")
    assert f"{np.sum(x <= -0.5)} are censored below" in said
    assert np.interp(-0.5, table.x, table.cdf) == approx(np.mean(x <= -0.5), abs=0.03)


def test_dates_stay_dates(run, r):
    days = pd.Timestamp("2024-06-01") + pd.to_timedelta(r.exponential(30, 200), "D")
    table, said = run({"day": days}, "--bounds 2024-06-01 auto --band 0")
    assert "[2024-06-01, " in said and table.day[0].startswith("2024-06-01T")


def test_fifty_groups_get_one_table_and_a_row_each_in_the_plot(run, r, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr("matplotlib.pyplot.close", figures.append)
    groups = np.repeat(r.permutation(50), 40)
    frame = {"x": groups / 5 + r.normal(size=groups.size), "g": groups}
    _, said = run(frame, f"--by g --band 0 --plot {tmp_path / 'out.png'}")
    summary = pd.read_csv(io.StringIO(said.split("\n\n")[1]), sep=r"\s+", index_col="g")
    np.testing.assert_allclose(
        summary["mean"], pd.DataFrame(frame).groupby("g").x.mean(), atol=0.05
    )
    boxes = [label.get_window_extent() for label in figures[0].axes[0].get_yticklabels()]
    assert len(boxes) == 50 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"deftjax {deftjax.__version__}\n"


def test_a_closed_pipe_does_not_cost_the_files(tmp_path, monkeypatch):
    (tmp_path / "in.csv").write_text("\n".join(map(str, VALUES)))
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main([str(tmp_path / "in.csv"), "--output", str(tmp_path / "out.csv")]) == 0
    assert len(pd.read_csv(tmp_path / "out.csv")) == 192


def test_two_groups_are_compared(run, tmp_path, capsys):
    frame = {"x": np.r_[two_peaks(), two_peaks(seed=1) + 1], "when": ["old"] * 300 + ["new"] * 300}
    table, said = run(frame, f"--column x --by when --compare --plot {tmp_path / 'two.png'}")
    assert "they differ" in said and "more in new" in said and (tmp_path / "two.png").exists()
    assert list(table) == ["x", "log_ratio", "lower", "upper"]
    assert table.upper[table.x < -2].min() < 0 < table.lower[table.x > 1].max()
    for wrong, message in (("", "needs --by"), ("--by when --na old", "takes two groups")):
        assert main([str(tmp_path / "in.csv"), "-c", "x", "--compare", *wrong.split()]) == 1
        assert message in capsys.readouterr().err


def test_groups_are_pooled(run, tmp_path, capsys, r):
    days = np.repeat(np.arange(12), 15)
    frame = {"x": r.normal(days / 4), "day": np.datetime64("2024-01-01") + days}
    frame = {name: np.append(x, x[0]) for name, x in frame.items()}
    frame["site"] = [*(f"s{11 - day}" for day in days), "lone"]
    table, said = run(frame, "-c x --by site --pool --grid-size 64 --band 0")
    assert "lone" in said and (table.groupby("site").x.min() == table.x.min()).all()
    for arguments, key in (("--along day", "day"), ("--by site --along day", "site")):
        table, _ = run(frame, f"-c x {arguments} --grid-size 64 --band 0")
        medians = (
            table[table.cdf > 0.5].groupby(key, sort=False).x.first().drop("lone", errors="ignore")
        )
        assert np.abs(medians - np.arange(12) / 4).mean() < 0.2
    for wrong, message in (("--pool", "needs --by"), ("--along day --alpha 3", "not take --alpha")):
        assert main([str(tmp_path / "in.csv"), "-c", "x", *wrong.split()]) == 1
        assert message in capsys.readouterr().err
