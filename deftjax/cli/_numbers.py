"""Cells to numbers. A cell is a number, a marker of a missing value, or an error."""

import re
import unicodedata

import numpy as np

MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>", "missing", "\\n"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!"),
    *(".", "..", "-", "--", "–", "—", "?"),
}  # fmt: skip
_PLAIN = str.maketrans(
    "\xa0\u202f\u2009\u2212－＋．０１２３４５６７８９", "   --+.0123456789", "\u200b"
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    return cell.strip()


def is_number(cell: str) -> bool:
    return any(p.fullmatch(cell) for p in (*_NUMBER.values(), _INFINITE))


def marks(cells: list[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    fitting = ([m for m, p in _NUMBER.items() if p.fullmatch(cell)] for cell in set(cells))
    return {fits[0] for fits in fitting if len(fits) == 1}


def choose_mark(column: list[str], others: list[str], delimiter: str | None, name: str) -> str:
    """By the column, or failing that by the rest of the table. 1,234 alone is never guessed."""
    found = marks(column)
    if len(found) == 2:
        raise ValueError(f"Column {name!r} mixes decimal points and decimal commas. Use one.")
    found = found or marks(others)
    if len(found) == 1:
        return found.pop()
    # A point is a decimal point, unless semicolons suggest a locale where it groups thousands.
    doubtful = ",." if delimiter == ";" else ","
    example = next((c for c in column if is_number(c) and any(m in c for m in doubtful)), None)
    if example is not None:
        raise ValueError(
            f"In column {name!r}, the mark in {example} could be decimal or could group thousands. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return "."


def parse(
    column: list[str], lines: list[int], mark: str, missing: set[str], name: str
) -> np.ndarray:
    grouping = str.maketrans({".": None, ",": None, " ": None, "'": None, "’": None, mark: "."})
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        if cell.lower() in missing:
            continue
        if not (_NUMBER[mark].fullmatch(cell) or _INFINITE.fullmatch(cell)):
            raise ValueError(
                f"Line {lines[row]}: {cell!r} in column {name!r} is not a number. Correct it, or "
                f"pass --na {cell!r} if it marks a missing value."
            )
        values[row] = float(cell.translate(grouping))
    return values
