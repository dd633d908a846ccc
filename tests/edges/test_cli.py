"""The command, on files as people really save them."""

import csv
import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
from helpers import two_peaks

import deftjax
from deftjax.cli import _parser, _table, main

VALUES = np.round(two_peaks(60), 3)
GROUPS = ["=1+1", "_$\\é$"] * 30
CLEAN = "größe,kind\n" + "".join(f"{v},{g}\n" for v, g in zip(VALUES, GROUPS))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(data, *arguments):
    data = data.encode() if isinstance(data, str) else data
    return _table.read(data, _parser().parse_args(["-", *arguments]))


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("kind", "KIND").replace("7", "７"),
        GERMAN,
        "sep=;\n" + GERMAN,
        "Survey 2024, second wave\n\n" + CLEAN,
        "Survey;\n;\n" + GERMAN + "Source: the lab\n",
        "# made by a script\n# " + CLEAN.replace(",", " "),
        CLEAN[:10] + CLEAN[10:] + "größe,kind\n",
    ],
    ids=lambda data: repr(data[:24]),
)
def test_variants_read_alike(data):
    table = read(data, "--column", "größe", "--by", "kind")
    np.testing.assert_array_equal(table.values[:, 0], VALUES)
    assert table.groups == GROUPS


def test_files_without_a_header():
    plain = "".join(f"{v} {i}\n" for i, v in enumerate(VALUES))
    np.testing.assert_array_equal(read(plain, "-c", "1").values[:, 0], VALUES)
    np.testing.assert_array_equal(read(plain, "-c", "2").values[:, 0], np.arange(60))
    np.testing.assert_array_equal(read("NA\n1.5\n2\n").values[:, 0], [np.nan, 1.5, 2])
    np.testing.assert_array_equal(read("x\n1,5\n2,25\n").values[:, 0], [1.5, 2.25])
    np.testing.assert_array_equal(
        read("id,2020\na,1.5\nb,2\n", "-c", "2020").values[:, 0], [1.5, 2]
    )
    np.save(array := io.BytesIO(), np.c_[VALUES, -VALUES])
    np.testing.assert_array_equal(read(array.getvalue(), "-c", "2").values[:, 0], -VALUES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("x,y\n1,éèà\n2,ç\n3,".encode() + b"\xe9", "Line 4 has a byte"),
        ("a,b\n1,2\n", "no column 'x'.*'a', 'b'"),
        ("x,x\n1,2\n", "2 columns"),
        ("x,y\n1,2\nabc,3\n4,5\n", "Line 3: 'abc'"),
        ("x,y\n1.5,2\n1,5,2\n3.5,2\n", "Line 3 has 3 cells"),
        ('x,y\n"1,234",a\n"2,345",b\n', "--decimal"),
        ("x;y\n1,5;a\n2.5;b\n", "mixes"),
        ("1,5\n2,5\n", "two columns or one"),
        ('x,y\n1,"a\n2,b\n3,c\n', "quote"),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x93NUMPY\x01", "damaged"),
    ],
)
def test_doubtful_files_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data, "--column", "x")


def test_groups_output_and_plot(tmp_path, capsys):
    source, output, picture = (tmp_path / name for name in ("in.csv", "out.csv", "out.png"))
    source.write_text(CLEAN + "NA,=1+1\n,=1+1\n", encoding="utf-8")
    arguments = [str(source), "-c", "größe", "--by", "kind"]
    assert main([*arguments, "--output", str(output), "--plot", str(picture)]) == 0
    assert "60 rows used, 2 skipped" in capsys.readouterr().out
    header, *rows = csv.reader(output.read_text(encoding="utf-8").splitlines())
    assert header == ["kind", "größe", "density"]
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
