"""The command's reader, on files as people really save them."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import re
import struct
import tracemalloc
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from helpers import two_peaks
from pyarrow import parquet

from deftjax.cli import _parser, _read, _rows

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
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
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
        ("x\n1\n2\n".encode("utf-16-le"), "not text.*--encoding"),
        ("x,名前、\n1,a\n".encode("cp932"), "not UTF-8.*--encoding"),
        ("Вес\n1\n2\n".encode("cp1251"), "no column 'x'.*Read as cp1252; pass --encoding"),
        ("x\n1.200\n2.500\n950\n", "1.200 could be decimal.*--decimal"),
        ("x\ty\n45.000\ta\n52.300\tb\n", "--decimal"),
        ("x\n14/03/65\n01/02/05\n", "century of 14/03/65.*--first-year"),
        ("x\n14-Mar-99\n01-Feb-05\n", "--first-year"),
        ("x\n08:15\n25:05\n", "25:05 could be hours.*--clock"),
        ("x\n18:30\n21:05\n", "--clock"),
        ("x\n59:10\n1:02:33\n", "--clock"),
        ('x,y\n1,a\n2,"b\n3,c\nSource: the lab\nand its friends\n', "Line 3 .*the end"),
        ("x,y\n1,2\nan aside\n3,4\n", "Line 3 has 1 cells"),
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
        *(
            ("name,x\n" + rows("a,{v}") + "Total,99\n" + footer, "-c x", "1 totals row")
            for footer in ("Source: us\n", "\nMade by us,\n", "Source: us, 2020\n", "a,b,c\n" * 8)
        ),
        ("x,name\n" + rows("{v},a") + "99,Total\nMade by us,\n", "-c x", "1 footer row"),
        ("x\n" + rows("{v}") + "Source: us\n", "", "1 footer row"),
        ("name,x\nTotal,99\n" + rows("a,{v}"), "-c x", "1 totals row"),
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
        (["$1,200.50", "-$3.00", "($4.25)", "$2.50-"], [1200.5, -3, -4.25, -2.5], "$"),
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


@pytest.mark.parametrize(
    ("cells", "option", "values"),
    [
        (["1.200", "950"], "--decimal ,", [1200, 950]),
        (["1.200", "950"], "--decimal .", [1.2, 950]),
        (["01/02/70", "1-Jan-00"], "--first-year 1930 --date-order mdy", [1, 10957]),
        (["25:05", "1:02:33"], "--clock m:s", [1505, 3753]),
        (["25:05", "1:02:33"], "--clock h:m", [90300, 3753]),
        (["25:05.5", "18:30"], "", [1505.5, 1110]),
        (["18:30", "21:05"], "--periodic", [66600, 75900]),
    ],
)
def test_an_option_settles_what_the_cells_leave_open(cells, option, values):
    assert read("\n".join(["x", *cells]), *option.split()).values[:, 0].tolist() == values


def test_a_short_file_in_a_legacy_code_page():
    for name, encoding in [("é", "cp1252"), ("Вес", "cp1251"), ("重さ", "cp932"), ("ßü", "cp850")]:
        data = f"x,{name}\n1.5,{name}\n2.5,b\n".encode(encoding)
        stated = [] if encoding == "cp1252" else ["--encoding", encoding]
        table = read(data, "-c", "x", "--by", name, *stated)
        assert table.values[:, 0].tolist() == [1.5, 2.5] and labels(table) == [name, "b"]


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def rewritten(workbook, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as source, zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(old, new, source.read(name)))
    return file.getvalue()


def test_formulas_without_a_saved_value_are_counted():
    book = openpyxl.Workbook()
    for row in [["x"], [1.5], ["=A2*2"], ["=A2*3"], [2.5]]:
        book.active.append(row)
    table = read(rewritten(saved(book), rb"(\*3</f>)<v ?(/>|></v>)", rb"\1<v>4.5</v>"))
    np.testing.assert_array_equal(table.values[:, 0], [1.5, np.nan, 4.5, 2.5])
    assert "without a saved value count as missing, and there are 1" in table.notes[0]


def test_a_workbook_that_shows_no_data_names_the_cause():
    book = openpyxl.Workbook()
    book.active.append(["The annual report"])
    book.create_sheet("data").append(["x"])
    with pytest.raises(ValueError, match="no column 'x'.*--sheet picks another of 'Sheet', 'data'"):
        read(saved(book), "-c", "x")
    usual = rb"schemas.openxmlformats.org/officeDocument/2006"
    with pytest.raises(ValueError, match="Strict Open XML"):
        read(rewritten(saved(book), usual, b"purl.oclc.org/ooxml/officeDocument"))


def as_parquet(table, **options):
    parquet.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def test_parquet_columns_of_one_name():
    data = as_parquet(pa.table([[1.0], [2.0], [3.0], [{"b": 4}]], ["x", "x", "a.b", "a"]))
    assert [read(data, "-c", str(a)).values.item() for a in (1, 2, 3)] == [1, 2, 3]


def test_parquet_dates_of_any_year():
    days = [dt.datetime(1500, 1, 1), dt.datetime(2500, 1, 1)]
    data = as_parquet(pa.table({"x": days}), use_deprecated_int96_timestamps=True)
    assert read(data).values[:, 0].tolist() == [(x - dt.datetime(1970, 1, 1)).days for x in days]


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"])
def test_parquet_text_in_any_encoding(encoding):
    table = pa.table({"x": ["1.5", None, "2.5"], "g": ["a", "b", None]})
    data = as_parquet(table, use_dictionary=False, column_encoding=encoding, row_group_size=2)
    found = read(data, "-c", "x", "--by", "g")
    np.testing.assert_array_equal(found.values[:, 0], [1.5, np.nan, 2.5])
    assert labels(found) == ["a", "b", None]


def test_parquet_identifiers_and_periods():
    key = uuid.UUID(int=2**127 + 5)
    data = as_parquet(pa.table({"x": [1.0, 2], "id": pa.array([key.bytes, None], pa.uuid())}))
    assert labels(read(data, "--by", "id")) == [str(key), None]
    quarters = pd.PeriodIndex(["1970Q2", None, "1971Q1"], freq="Q")
    data = pd.DataFrame({"x": [1.0, 2, 3], "when": quarters}).to_parquet()
    assert labels(read(data, "--by", "when")) == ["1970Q2", None, "1971Q1"]
    np.testing.assert_array_equal(read(data, "-c", "when").values[:, 0], [90, np.nan, 365])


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


def outcome(lines, marks):
    """Without the numbers of lines."""
    data = "\n".join(lines).translate(str.maketrans(",.", marks))
    try:
        table = read(data, "-c", "x", "--by", "g", "--na", "-999")
    except ValueError as error:
        return re.sub(r"ine \d+", "", str(error))
    odd = table.values[:, 0] != 0.25
    return table.values[odd].tobytes(), table.groups.labels, table.notes, table.units


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
def test_a_row_is_read_alike_in_a_long_file_and_a_short_one(marks):
    harmless = ["c,NA,n", " é ,1e3,n", ",2.5,n", '"c","-inf","x, y"', "c,-999,n", ' "a",1.5, "b"']
    odd = ["", ",,", "# a,1.5,n", "g,x,note", "c,<0.5,n", "c,5%,n", "c,one,n", "c,1.5", "c,1.5,n,n"]
    odd += ['c,1.5,"open\nc,2.5,shut"', 'c,"1,234.5",n', "c,0x10,n", "c,1_0,n", "c,nUll,n"]
    for line, last in [*((x, "") for x in harmless + odd), ("a subtotal,9,", "total,99,")]:
        short, long = (
            outcome(["A title", "g,x,note", *usual, line, *usual, last], marks)
            for usual in (["a,0.25,n"] * n for n in (20, 2 * _rows.BLOCK))
        )
        assert long == short and (line not in harmless or isinstance(long, tuple)), line


def test_a_space_before_a_quote_makes_no_second_group():
    table = read("x,g\n" + '1.5, "a, b"\n2.5,"a, b"\n' * 3000, "--by", "g")
    assert table.groups.labels == ["a, b"] and len(table.values) == 6000


def test_a_message_counts_the_lines_of_cells_far_above():
    with pytest.raises(ValueError, match="Line 6002: 'one'"):
        read("x,note\n" + '1.5,"two\nlines"\n' * 3000 + "one,a\n2.5,a\n", "-c", "x")
