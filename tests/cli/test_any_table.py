"""A random table in any dialect reads back as the same numbers, and damage gives a message."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from deftjax.cli import _parser, _read

NAMES = ["größe", "mass (g)", "x", "a b", "T_max", "café"]
TEXTS = ["north", 'a 5" pipe', "one, two", "a;b", "é", "f", "two\nlines"]
PARSER = _parser()


def read(data, arguments):
    return _read.read(data, PARSER.parse_args(["-", *arguments]))


def random_table(r):
    """Its bytes, the arguments that choose a column, and that column."""

    def pick(*choices):
        return choices[r.integers(len(choices))]

    rows, width = r.integers(8, 40), r.integers(1, 5)
    chosen, names = r.integers(width), list(r.permutation(NAMES)[:width])
    values = np.round(r.normal(size=rows) * 10.0 ** r.integers(0, 7), 2) + 0.0
    values[1:][r.random(rows - 1) < 0.1] = np.nan
    delimiter, decimal = pick(",", ";", "\t", "|", " "), pick(".", ".", ",")
    form, absent = (
        pick("{:.2f}", "{:,.2f}", "{:.12e}", "{:+.2f}", "${:.2f}"),
        pick("NA", "null", "-"),
    )
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")

    def column(a):
        if a == chosen:
            return [absent if np.isnan(x) else form.format(x).translate(marks) for x in values]
        return pick(r.choice(TEXTS, rows), range(rows), pd.date_range("2024", periods=rows).date)

    text, ending = io.StringIO(), pick("\n", "\r\n", "\r")
    text.write(pick("", "", f"# exported{ending}", f"Table 1{ending * 2}" * int(width > 1)))
    # Python quotes a line break only if it is the kind that ends the rows.
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL) if "\n" in ending else csv.QUOTE_ALL
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([names, *zip(*map(column, range(width)))])
    data = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    if r.random() < 0.15:
        frame = pd.DataFrame(
            {name: values if a == chosen else column(a) for a, name in enumerate(names)}
        )
        pick(frame.to_parquet, frame.to_excel)(file := io.BytesIO(), index=False)
        data = file.getvalue()
    return (
        pick(data, data, gzip.compress(data)),
        ["-c", pick(names[chosen], str(chosen + 1))],
        values,
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_reads_back(seed):
    r = np.random.default_rng(seed)
    for _ in range(150):
        data, arguments, values = random_table(r)
        found = read(data, arguments).values[:, 0]
        # A workbook has no row for a lone empty cell.
        np.testing.assert_allclose(found[~np.isnan(found)], values[~np.isnan(values)], rtol=1e-12)


def damaged(r, data):
    start = r.integers(len(data))
    end = start + r.choice([0, 1, 1, 5, len(data)])
    noise = [b"", r.bytes(r.integers(1, 5)), *(bytes([x]) for x in b'"\n,; #<:-\0')]
    return data[:start] + noise[r.integers(len(noise))] + data[end:]


@pytest.mark.parametrize("seed", range(4))
def test_damage_gives_a_message_or_a_table(seed):
    r, outcomes = np.random.default_rng(seed), []
    for _ in range(100):
        data, arguments, _ = random_table(r)
        for _ in range(8):
            data = damaged(r, data) or b"x"
            try:
                outcomes.append(read(data, arguments).values.ndim == 2)
            except ValueError as error:
                # The command prints these, so each must be a sentence of ours.
                assert type(error).__module__.startswith(("builtins", "deftjax"))
                assert str(error)[0].isupper() or str(error)[0].isdigit(), error
                assert str(error).endswith((".", ",")), error
    assert all(outcomes) and len(outcomes) > 20
