"""The command's reader, on files as people really save them."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from helpers import two_peaks
from pyarrow import parquet

from deftjax.cli import _bulk, _parser, _read

VALUES = np.round(two_peaks(60), 3)
GROUPS = ["=1+1", "_$\\é$"] * 30
CLEAN = "größe,kind\n" + "".join(f"{v},{g}\n" for v, g in zip(VALUES, GROUPS))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(data, *arguments):
    data = data.encode() if isinstance(data, str) else data
    return _read.read(data, _parser().parse_args(["-", *arguments]))


def labels(table):
    return [[*table.groups.labels, None][place] for place in table.groups.places]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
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
    assert labels(table) == GROUPS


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
        ('item,x\n"5 pipe,1.5\nrod,2.5\n"8 nail,3.1\n', "Line 2 .*quote"),
        ('x,item\n0.5,nut\n1.5,"5 pipe\n2.5,rod\n3.1,nail 8"\n4,a\n', "Line 3 .*up to line 5"),
        ("x\n01/02/2024\n03/04/2024\n", "--date-order"),
        ("x\n2024-01-05\n2024-02-30\n2024-03-01\n", "Line 3"),
        ("x\n2024-01-05 08:00Z\n2024-02-03 08:00\n", "Line 3"),
        ("x\n$5\n€6\n", "Line 3.*not in \\$"),
        ("x\n5%\n0.3\n7%\n", "Line 3.*no %"),
        (b"PAR1\x15rest", "damaged"),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x93NUMPY\x01", "damaged"),
    ],
)
def test_doubtful_files_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data, "--column", "x")


def rows(template):
    return "".join(
        template.format(v=v, i=i, k="f4r4"[i % 4], d="4f"[i == 0]) + "\n"
        for i, v in enumerate(VALUES)
    )


@pytest.mark.parametrize(
    ("data", "arguments", "note"),
    [
        ("item,x\n" + rows('"{i} pipe,{v}'), "-c x --no-quotes", ""),
        (
            "x,note\n" + rows('{v},"two\nlines, {i} words"'),
            "-c x",
            "",
        ),
        ("x,drv\n" + rows("{v},{k}"), "-c 1", ""),
        ("x,drv\n" + rows("{v},{d}"), "-c 1", ""),
        ("# 900,900\n" + rows("{v},{i}.5"), "-c 1", "1 line above"),
        (
            '# a 5" pipe,"\n# b,"c\n'.replace(',"\n', "\n") + "x,y\n" + rows("{v},a"),
            "-c x",
            "2 lines above",
        ),
        ("x,name\n" + rows("{v},a") + "9999,Total\n", "-c x", "1 totals row"),
        ("name,x\n" + rows("a,{v}") + "Grand Total,99\nMean,9\nMax,3\n", "-c x", "3 totals rows"),
        ("name,x\nWest Total,0\n" + rows("a,{v}") + "Total,99\n", "-c x", "2 totals rows"),
        ("name,x\n" + rows("Total,{v}"), "-c x", ""),
        ("name,x\n" + rows("{i},{v}").replace("59,", "Max,").replace("\n5,", "\nAda,"), "-c x", ""),
        ("2019,2020\n" + rows("{v},{i}.5"), "-c 1", "taken for the header"),
        ("2019,2020\n" + rows("{v},{i}"), "-c 1 --header", ""),
        ("0\n" + rows("{v}"), "", "taken for the header"),
        (",0\n" + rows("{i},{v}"), "", "taken for the header"),
        ("x,y\nmm,kg\n" + rows("{v},{i}"), "-c x", "line 2 as a row of units"),
        ("x,y\n[mm],\n" + rows("{v},{i}"), "-c 1", "line 2 as a row of units"),
        ('"x" "y"\n' + rows('"{i}" {v} "a b"'), "-c x", "row names"),
        ('"x"\n' + rows('"{i}" {v}'), "", "row names"),
        ("x,y\n" + rows("{v}%,a"), "-c x", ""),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_every_row_is_read_or_counted(data, arguments, note):
    table = read(data, *arguments.split())
    np.testing.assert_array_equal(table.values[:, 0], VALUES)
    assert note in " ".join(table.notes) and bool(note) == bool(table.notes)


def test_a_doubtful_header_is_a_question():
    data = "2019;2020\n" + rows("{i};{i}")
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(data, "-c", "1")
    assert read(data, "-c", "1", "--no-header").values[0] == 2019
    assert read("0\n" + rows("{i}")).values.size == 61


def test_markers_compare_as_numbers():
    values = read("x\n1.5\n-999.0\n-9.99e2\n-99\n", "--na", "-999").values[:, 0]
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan, -99])


def test_limits_are_censored_values():
    table = read("<0.5\n1.2\n>= 3.4\n≤2\n")
    assert table.values[:, 0].tolist() == [0.5, 1.2, 3.4, 2]
    assert table.sides.tolist() == [-1, 0, 1, -1]
    with pytest.raises(ValueError, match="limits"):
        read("a,b\n<1,2\n3,4\n", "-c", "a", "-c", "b")


MARCH_31 = (dt.date(2024, 3, 31) - dt.date(1970, 1, 1)).days


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["$1,200.50", "-$3.00", "($4.25)"], [1200.5, -3, -4.25], "$"),
        (["$1,200", "$12"], [1200, 12], "$"),
        (["1.200,50 €", "3,00 €"], [1200.5, 3], "€"),
        (["12%", "0.5 %"], [12, 0.5], "%"),
        (["08:15", "8:15:30", "12:05 AM", "1:00 pm"], [29700, 29730, 300, 46800], "seconds"),
        (["1 days 02:00:00", "-0:30"], [93600, -1800], "seconds"),
        (
            ["2024-03-31", "2024-03-31 06:00", "2024/4/1"],
            MARCH_31 + np.r_[0, 0.25, 1],
            "days since 1970",
        ),
        (["31/03/2024", "01/04/2024"], MARCH_31 + np.r_[0, 1], "days since 1970"),
        (["3/31/24", "4/1/24 6:00 PM"], MARCH_31 + np.r_[0, 1.75], "days since 1970"),
        (["01.04.2024", "02.04.2024"], MARCH_31 + np.r_[1, 2], "days since 1970"),
        (["31-Mar-2024", "April 1, 2024"], MARCH_31 + np.r_[0, 1], "days since 1970"),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T08:00+02:00"],
            MARCH_31 + np.r_[0, 0.25],
            "days since 1970, UTC",
        ),
    ],
    ids=lambda value: value[0] if isinstance(value, list) and isinstance(value[0], str) else "",
)
@pytest.mark.parametrize("line", ['"{}",a\n', "{}\n"])
def test_money_shares_times_and_dates(cells, values, unit, line):
    table = read("".join(map(line.format, ["x", *cells])), "-c", "x")
    np.testing.assert_allclose(table.values[:, 0], values, rtol=1e-14)
    assert table.units == (unit,)


def test_a_short_file_in_a_legacy_code_page():
    for name, encoding in [("é", "cp1252"), ("Вес", "cp1251"), ("重さ", "cp932"), ("ßü", "cp850")]:
        for data in (f"{name}\n1.5\n2.5\n", f"{name}{name},x\n1.5,{name}\n2.5,b\n"):
            assert read(data.encode(encoding), "-c", "1").values[:, 0].tolist() == [1.5, 2.5]


def test_workbooks():
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in [["Survey"], [], [None, "x", "when", "took"]]:
        sheet.append(row)
    for i, v in enumerate(VALUES):
        sheet.append([None, v, dt.datetime(2024, 3, 31) + dt.timedelta(i), dt.timedelta(hours=i)])
    book.save(file := io.BytesIO())
    table = read(file.getvalue(), "-c", "x", "-c", "when", "-c", "took")
    np.testing.assert_array_equal(
        table.values.T, [VALUES, MARCH_31 + np.arange(60), 3600 * np.arange(60)]
    )
    with pytest.raises(ValueError, match="sheets are: 'Sheet', 'data'"):
        read(file.getvalue(), "--sheet", "other")


def test_parquet():
    when = pd.date_range("2024-03-31", periods=60, tz="UTC").tz_convert("Asia/Tokyo")
    frame = pd.DataFrame(
        {"x": VALUES, "when": when, "kind": GROUPS, "n": pd.array([None, *range(59)])}
    )
    table = read(frame.to_parquet(), "-c", "x", "-c", "when", "-c", "n", "--by", "kind")
    np.testing.assert_array_equal(
        table.values.T, [VALUES, MARCH_31 + np.arange(60), [np.nan, *range(59)]]
    )
    assert labels(table) == GROUPS and table.units[1].endswith("Asia/Tokyo")


def test_the_limit_on_size_counts_what_is_decompressed():
    data = b"x\n" + b"1\n" * 600_000
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.csv", data)
    book = openpyxl.Workbook()
    for row in range(1, 20):
        book.active.cell(row, 16_000, 1)
    book.save(wide := io.BytesIO())
    column = pd.DataFrame({"x": np.ones(200_000)}).to_parquet()
    for packed in (data, gzip.compress(data), archive.getvalue(), wide.getvalue(), column):
        with pytest.raises(ValueError, match="limit of 1 MB"):
            read(packed, "--max-size", "1")


def test_typed_cells_never_pass_through_text():
    book = openpyxl.Workbook()
    for row in [("x", "note"), (1.234, "3,5"), ("2,5", "4,5"), (1e-7, "")]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    assert read(file.getvalue(), "-c", "x").values.ravel().tolist() == [1.234, 2.5, 1e-7]


def test_parquet_labels_are_exact_and_nested_columns_do_no_harm():
    ids, days = [2**60, 2**60 + 1, None], [dt.datetime(2024, 1, 1), None, dt.datetime(2024, 1, 2)]
    columns = {"x": [1.0, 2, 3], "id": ids, "day": pa.array(days, pa.timestamp("ns"))}
    columns |= {"list": [[1], [], None], "struct": [{"a": "b"}] * 3}
    parquet.write_table(pa.table(columns), file := io.BytesIO())
    table = read(file.getvalue(), "-c", "x", "--by", "2")
    assert labels(table) == [str(2**60), str(2**60 + 1), None] and table.groups.name == "id"
    by_day = read(file.getvalue(), "-c", "x", "--by", "day")
    assert labels(by_day) == ["2024-01-01", None, "2024-01-02"]
    with pytest.raises(ValueError, match="'list' holds list"):
        read(file.getvalue(), "-c", "list")


def test_a_cell_of_any_length():
    usual = csv.field_size_limit()
    table = read(f"x,note\n1,a\n2,{'a' * 200_000}\n3,b\n", "-c", "x")
    assert table.values.size == 3 and csv.field_size_limit() == usual


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_that_lies_about_its_size_is_refused_within_the_limit(method):
    def zipped(content):
        with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
            archive.writestr("a.csv", content)
        return bytearray(file.getvalue())

    np.testing.assert_array_equal(read(bytes(zipped(CLEAN)), "-c", "größe").values[:, 0], VALUES)
    data = zipped(bytes(40_000_000))
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 100)
    tracemalloc.start()
    with pytest.raises(ValueError, match="over the limit of 1 MB"):
        read(bytes(data), "--max-size", "1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25_000_000


def outcome(data, *arguments):
    try:
        table = read(data, *arguments)
    except ValueError as error:
        return str(error)
    return table.values.tobytes(), labels(table), table.notes, table.units, table.sides is None


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
def test_a_long_file_is_read_in_bulk_to_the_same_result(marks, monkeypatch, r):
    monkeypatch.setattr(_bulk, "_FIRST", 100)
    taken, in_bulk = [], _read._in_bulk
    monkeypatch.setattr(_read, "_in_bulk", lambda *a: taken.append(x := in_bulk(*a)) or x)
    rows = [f"{'ab'[i % 2]},{x:.3f},n{i}" for i, x in enumerate(r.normal(size=400))]
    harmless = ["c,NA,n", " é ,1e3,n", ",2.5,n", '"c","-inf","x, y"', "c,-999,n"]
    odd = ["", ",,", "# a,1.5,n", "g,x,note", "c,<0.5,n", "c,5%,n", "c,one,n", "c,1.5", "c,1.5,n,n"]
    odd += ['c,1.5,"open\nc,2.5,shut"', 'c,"1,234.5",n', "c,0x10,n", "c,1_0,n", "c,nUll,n"]
    for line, last in [*((x, "") for x in harmless + odd), ("a subtotal,9,", "total,99,")]:
        text = "\n".join(["A title", "g,x,note", *rows[:250], line, *rows[250:], last])
        data = text.translate(str.maketrans(",.", marks)), "-c", "x", "--by", "g", "--na", "-999"
        taken.clear()
        quick = outcome(*data)
        assert line not in harmless or taken[0] is not None, line
        with monkeypatch.context() as patch:
            patch.setattr(_read, "middle_of", lambda _: None)
            assert quick == outcome(*data), line
