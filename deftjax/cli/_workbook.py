"""One sheet of a workbook as rows of text."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._numbers import Exact
from ._rows import Block
from ._unpack import CELL, check_size, reading

_UNSAVED = "#N/A"


def _text(value: Any) -> str:
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.seconds + value.microseconds / 1e6, 60)
        return f"{value.days} days {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(value) in (int, float):
        return Exact(value)
    return "" if value is None else str(value).strip()


def _sheets(data: bytes, saved: bool) -> dict[str, Any]:
    """With the values that were `saved` for its formulas, or else with the formulas."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
    return {page.title: page for page in book.worksheets}


def _cells(page: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a wrong size, at which rows would be cut off.
    page.reset_dimensions()
    return page.iter_rows()


def _texts(data: bytes, page: Any, limit: float) -> tuple[list[list[str]], int]:
    """Also how many formulas have no saved value, as those that a program wrote do not."""
    rows, size, blank = [], 0, set()
    for cells in _cells(page):
        check_size(CELL * (size := size + len(cells) + 1), limit)
        rows.append([_text(cell.value) for cell in cells])
        # A formula whose value is the empty text has another type.
        empty = (x for x in cells if x.value is None and x.data_type == "n" and hasattr(x, "row"))
        blank.update((len(rows) - 1, cell.column - 1) for cell in empty)
    unsaved = 0
    for i, cells in enumerate(_cells(_sheets(data, False)[page.title]) if blank else ()):
        for a in (a for a, cell in enumerate(cells) if cell.data_type == "f" and (i, a) in blank):
            rows[i][a], unsaved = _UNSAVED, unsaved + 1
    return rows, unsaved


def _is_strict(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return b"purl.oclc.org/ooxml" in archive.read("_rels/.rels")


def read_sheet(data: bytes, sheet: str | None, limit: float, hints: list[str]) -> Block:
    """By default, the first that is visible and holds anything."""
    with reading("workbook"), warnings.catch_warnings(action="ignore"):
        sheets = None if _is_strict(data) else _sheets(data, True)
    if sheets is None:
        raise ValueError(
            "The workbook is in Strict Open XML. Save it as a plain Excel workbook, or as CSV."
        )
    listed = ", ".join(map(repr, sheets))
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are: {listed}.")
    rows, visible = [], [name for name, page in sheets.items() if page.sheet_state == "visible"]
    for name in visible if sheet is None else [sheet]:
        with reading("workbook"), warnings.catch_warnings(action="ignore"):
            rows, unsaved = _texts(data, sheets[name], limit)
        if any(map(any, rows)):
            if sheet is None and len(sheets) > 1:
                hints.append(f"Read the sheet {name!r}; --sheet picks another of {listed}.")
            if unsaved:
                hints.append(
                    f"Formulas without a saved value count as missing, and there are {unsaved}. "
                    "Open the workbook in a spreadsheet and save it, to work them out."
                )
            break
    block = Block(np.arange(1, len(rows) + 1), rows).only(np.array(list(map(any, rows)), bool))
    width = max(map(len, block.rows), default=0)
    check_size(CELL * width * len(block.rows), limit)
    margin = min((next(a for a, x in enumerate(row) if x) for row in block.rows), default=0)
    return block._replace(rows=[[*row, *[""] * (width - len(row))][margin:] for row in block.rows])
