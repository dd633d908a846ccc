"""What a cell of text holds: a number, with any sign of currency or limit, or a missing value."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>", "missing", "\\n"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "nat"),
    *(".", "..", "-", "--", "–", "—", "?"),
}  # fmt: skip
# Old programs end a file with this.
END_OF_FILE = "\x1a"
_PLAIN = str.maketrans(
    "\xa0\u202f\u2009\u2212－＋．０１２３４５６７８９％＜＞", "   --+.0123456789%<>", "\u200b\ufeff"
)
_SYMBOL = r"(?:US|[ACR])?\$|[€£¥₹₩₽₺₪%‰]|USD|EUR|GBP|CHF|JPY"
_DRESSED = re.compile(
    rf"(?P<limit>[<>]=?|[≤≥])? *(?P<open>\()?(?P<sign>[+-])?(?:(?P<before>{_SYMBOL}) ?)?"
    rf"(?P<digits>[+-]?[0-9.,][0-9.,'’ ]*(?:(?<! )[eE][+-]?[0-9]+)?)(?<! )(?P<late>-)?"
    rf"(?: ?(?P<after>{_SYMBOL}))?(?(open)\))"
)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_ORDINARY = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
# No number is this long, and the patterns need not try.
_LONGEST = 400


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return re.compile(rf"[+-]?({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}
_GROUPING = {
    mark: str.maketrans({".": None, ",": None, " ": None, "'": None, "’": None, mark: "."})
    for mark in ".,"
}


class Number(NamedTuple):
    digits: str  # with any sign, as they were written
    symbol: str = ""  # of a currency or a share
    side: int = 0  # −1 for a value below this limit, and 1 for one above it

    def value(self, mark: str) -> float | None:
        if _INFINITE.fullmatch(self.digits):
            return float(self.digits)
        return (
            float(self.digits.translate(_GROUPING[mark]))
            if _NUMBER[mark].fullmatch(self.digits)
            else None
        )

    @property
    def marks(self) -> list[str]:
        """The decimal marks that it can be read with."""
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(self.digits)]
        return (
            ["."]
            if self.symbol in ("$", "£") and "." in fitting and "," in self.digits
            else fitting
        )


class Exact(str):
    """The text of a cell that was stored as a number. No decimal mark applies to it."""


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    return cell.strip().rstrip(END_OF_FILE)


def without_mark(cell: str) -> str:
    """A stored number in a form that reads alike with either decimal mark: 1.25 as 125e-2."""
    if type(cell) is not Exact or "." not in cell:
        return cell
    digits, _, exponent = cell.lower().partition("e")
    whole, _, part = digits.partition(".")
    return f"{whole}{part}e{int(exponent or 0) - len(part)}"


@functools.lru_cache(2**14)
def as_number(cell: str) -> Number | None:
    if _ORDINARY.fullmatch(cell) or _INFINITE.fullmatch(cell):
        return Number(cell)
    if len(cell) > _LONGEST or not (found := _DRESSED.fullmatch(cell)):
        return None
    # Accounts put what is negative in brackets, or its sign last.
    sign = "-" * bool(found["open"]) + (found["sign"] or "") + (found["late"] or "")
    digits = sign + found["digits"]
    side = 0 if not found["limit"] else -1 if found["limit"][0] in "<≤" else 1
    number = Number(digits, (found["before"] or "") + (found["after"] or ""), side)
    return number if number.marks else None


def _needed_marks(cells: list[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    marked = {cell for cell in cells if ("." in cell or "," in cell) and type(cell) is not Exact}
    numbers = filter(None, map(as_number, marked))
    return {fits[0] for number in numbers if len(fits := number.marks) == 1}


def choose_mark(column: Iterable[str], others: list[str], delimiter: str | None, name: str) -> str:
    """By the column's cells that hold a mark, or else by the rest of the table."""
    # Where points group thousands, commas are decimal, and so never part the cells.
    doubtful, example = "," if delimiter == "," else ",.", None
    for cell in column:
        if (number := as_number(cell)) is None:
            continue
        if len(number.marks) == 1:
            return number.marks[0]
        if example is None and any(mark in cell for mark in doubtful):
            example = cell
    if len(found := _needed_marks(others)) == 1:
        return found.pop()
    if example is not None:
        raise ValueError(
            f"In column {name!r}, the mark in {example} could be decimal or could group thousands. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return "."
