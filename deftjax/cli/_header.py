"""Where a table starts among the rows of a file, and what its columns are called."""

import collections
import re
from typing import NamedTuple

from ._column import is_value
from ._layout import PREVIEW, is_comment, uncomment
from ._rows import Row

Cells = list[str]

_YEARS = range(1800, 2101)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_COMMON_UNIT = re.compile(
    r"(([kMGcmµun]?([mgslLVAWJNK]|Pa|Hz|mol|Wh)|%|°[CF]?|deg ?[CF]?|min|h|days?|years?|ppm|[$€£])"
    r"(\^?-?\d|[²³])?[/ ]?){1,3}"
)


class Header(NamedTuple):
    names: Cells
    above: int  # the rows that come before the table
    start: int  # the index of the first row below the names
    given: bool = True  # whether the names are the file's own


def _is_word(cell: str, missing: set[str]) -> bool:
    return cell.lower() not in missing and not is_value(cell)


def _is_data(rows: list[Cells], missing: set[str], chosen: list[int], headed: bool) -> bool:
    """Whether the first row holds a value, and no word above a column of values.

    Below a row of names, as when it is `headed`, a value in each chosen column settles it.
    """
    first, below = rows[0], rows[1:21]
    if headed and chosen and all(is_value(first[a]) for a in chosen):
        return True
    words = [a for a, cell in enumerate(first) if _is_word(cell, missing)]
    columns = ([row[a] for row in below if a < len(row)] for a in words)
    mixed = (
        any(_is_word(x, missing) for x in c) and headed or sum(map(is_value, c)) <= len(below) / 2
        for c in columns
    )
    return any(map(is_value, first)) and all(mixed)


def are_units(cells: Cells) -> bool:
    """Whether a row plainly holds units, and not names."""
    filled = [cell for cell in cells if cell not in ("", "-")]
    known = sum(bool(_BRACKETED.fullmatch(x) or _COMMON_UNIT.fullmatch(x)) for x in filled)
    return known >= len(filled) / 2 > 0


def _is_integer(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal() and len(cell) < 20


def _numbers_are_names(line: int, first: Cells, below: list[Cells]) -> bool:
    """Years, or the 0, 1, 2 of pandas, above values that are plainly of another kind."""
    offset = int(len(first) > 1 and not first[0])  # pandas leaves its index unnamed
    if not all(map(_is_integer, first[offset:])) or len(below) < 5:
        return False
    numbers = [int(cell) for cell in first[offset:]]
    counted = numbers == list(range(len(numbers)))
    if not counted and not (all(x in _YEARS for x in numbers) and len({*numbers}) == len(numbers)):
        return False
    columns = [[row[a] for row in below if a < len(row)] for a in range(offset, len(first))]
    whole = [
        [int(cell) for cell in column if _is_integer(cell.lstrip("-")) and cell.count("-") < 2]
        for column in columns
    ]
    if counted and offset or not any(whole):
        return True
    if counted:
        doubtful = len(numbers) > 2 or all(len(w) < len(below) / 10 and 0 not in w for w in whole)
    else:
        doubtful = not all(w and min(w) - 50 <= x <= max(w) + 50 for x, w in zip(numbers, whole))
    if doubtful:
        raise ValueError(
            f"Line {line}, {', '.join(first[:5])}, could be the columns' names or their first "
            "values. Pass --header or --no-header."
        )
    return False


def _title_rows(rows: list[Row]) -> int:
    """How many there are above an empty line and a row of names. A title may hold numbers."""
    for i, (line, cells) in enumerate(rows[1:4], start=1):
        words = len(cells) > 1 and all(cells) and not any(map(is_value, cells))
        if (
            line > rows[i - 1][0] + 1
            and words
            and all(any(map(is_value, c)) or len(c) != len(cells) for _, c in rows[:i])
        ):
            return i
    return 0


def find_header(
    rows: list[Row], wanted: Cells, missing: set[str], spaced: bool, stated: bool | None
) -> Header:
    """`stated` says whether there is one, if the user did."""
    preview = [cells for _, cells in rows[:PREVIEW]]
    title = 0 if stated is False else _title_rows(rows)
    headers = [uncomment(cells) for cells in preview]
    headers = [cells[1:] if spaced and not cells[0] else cells for cells in headers]
    numeric = [
        i for i, cells in enumerate(preview) if any(map(is_value, cells)) and not is_comment(cells)
    ]
    numeric = [i for i in numeric if i >= title]
    if not numeric:
        first = next((i for i, cells in enumerate(preview) if not is_comment(cells)), 0)
        unnamed = Header([str(a + 1) for a in range(len(preview[first]))], first, first, False)
        return unnamed if stated is False else Header(headers[first] or [""], first, first + 1)
    width = collections.Counter(len(preview[i]) for i in numeric).most_common(1)[0][0]
    # A header may lack the name of a trailing empty column, or of R's row names.
    wide = [i for i, cells in enumerate(headers) if len(cells) >= max(width - 1, 1)]

    # By name. A number counts as one, such as a year, only if it can be no column's position, and
    # only at the top, where it is not just a value that occurs.
    chosen = [int(name) - 1 for name in wanted if _is_integer(name) and 0 < int(name) <= width]
    names = {name for name in wanted if not (_is_integer(name) and 0 < int(name) <= width)}
    candidates = wide[:1] if all(map(_is_integer, names)) else wide
    folded = {name.casefold() for name in names}
    matches = [i for i in candidates if names and folded <= {x.casefold() for x in headers[i]}]
    if matches and stated is not False:
        i = next((i for i in matches if len(headers[i]) >= width), matches[0])
        return Header(headers[i], i, i + 1)

    # By shape: the row above the data, which may begin with missing values.
    def holds_names(i: int) -> bool:
        if (
            i not in wide
            or is_comment(preview[i])
            and (len(headers[i]) != width or not any(_is_word(x, missing) for x in headers[i]))
        ):
            return False
        return sum(map(bool, headers[i])) > (width > 2)

    def headed(i: int) -> bool:
        return (
            holds_names(i - 1)
            and len(headers[i - 1]) == width
            and all(_is_word(x, missing) for x in headers[i - 1])
        )

    data = (
        i
        for i in numeric
        if len(preview[i]) == width and _is_data(preview[i:], missing, chosen, headed(i))
    )
    start = next(data, numeric[0])
    while start and not any(_is_word(cell, missing) for cell in preview[start - 1]):
        start -= 1
    if stated is False:
        # Nothing as wide as the table is passed over unread.
        while start and len(preview[start - 1]) == width and not is_comment(preview[start - 1]):
            start -= 1
    elif holds_names(start - 1):
        units = (
            holds_names(start - 2)
            and not is_comment(preview[start - 2])
            and len(headers[start - 2]) == width
            and are_units(headers[start - 1])
        )
        i = start - 1 - units
        return Header(headers[i], i, i + 1)
    elif stated or _numbers_are_names(rows[start][0], preview[start], preview[start + 1 :]):
        return Header(headers[start], start, start + 1)
    return Header([str(a + 1) for a in range(len(preview[start]))], start, start, False)
