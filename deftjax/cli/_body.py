"""The rows below a header: which of them are data. Every other one is counted."""

import collections
import re

from ._column import is_value
from ._header import are_units
from ._layout import Row, is_comment

# The labels of rows that sum up the others. The doubtful ones could be names, and count only
# beside a sure one.
_SURE = re.compile(
    r"(grand |sub-?|overall )?totals?( \(.*\))?|sum|mean|average|avg|median|std\.? ?dev\.?|"
    r"standard deviation|summe|gesamt|insgesamt|mittelwert|moyenne|合計",
)
_DOUBTFUL = re.compile(r"all|overall|count|n|min(imum)?|max(imum)?|sd|se|std|var(iance)?|range")
_SUBTOTAL = re.compile(r"sub-?total\b.*|.+ (sub-?)?total")
# So many of the last rows may be a footer.
_FOOTER = 12


def counted(count: int, kind: str) -> str:
    return f"{count} {kind}{'s' * (count != 1)}"


def _label(cells: list[str]) -> tuple[int, str]:
    """The first cell that holds text, and its column."""
    texts = ((a, x) for a, x in enumerate(cells) if x and not is_value(x))
    a, text = next(texts, (0, ""))
    return a, text.lower().rstrip(": ")


def _without_totals(body: list[Row], notes: list[str]) -> list[Row]:
    """Last rows whose label says that they sum up, and is on no row of data; then any subtotals."""
    labels = []
    for _, cells in body[: -_FOOTER - 1 : -1]:
        a, label = _label(cells)
        if not (_SURE.fullmatch(label) or _DOUBTFUL.fullmatch(label) or _SUBTOTAL.fullmatch(label)):
            break
        labels.append((a, label))
    rest = body[: len(body) - len(labels)]
    for i, (a, label) in enumerate(labels):
        if labels.count((a, label)) > 1 or any(cells[a].lower() == label for _, cells in rest):
            labels = labels[:i]
            break
    if not any(_SURE.fullmatch(label) for _, label in labels):
        return body
    a, kept = labels[0][0], body[: len(body) - len(labels)]
    # A label that repeats is a category, such as "Sales total".
    partial = collections.Counter(c[a] for _, c in kept if _SUBTOTAL.fullmatch(c[a].lower()))
    partial = {x for x, n in partial.items() if n == 1 or x.lower().startswith("sub")}
    rest = [row for row in kept if row[1][a] not in partial] if partial else kept
    listed = ", ".join(label for _, label in labels[::-1]) + ", subtotals" * bool(partial)
    notes.append(f"Skipped {counted(len(body) - len(rest), 'totals row')} ({listed}).")
    return rest


def without_row_names(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    """R's `write.table` begins each row with a name, and gives those no header."""
    cells = [cells for _, cells in rows if not is_comment(cells)]
    longer = [row for row in cells if len(row) == width + 1]
    if len(longer) < max(2, 0.9 * len(cells)) or not any(row[-1] for row in longer):
        return rows
    if len({row[0] for row in longer}) < len(longer):
        return rows
    notes.append("The header is one name short, so the first column is taken for row names.")
    # A row that is too short stays so, and is reported.
    return [
        (line, row if is_comment(row) and len(row) != width + 1 else row[1:] or row)
        for line, row in rows
    ]


def split_units(rows: list[Row], columns: list[int], missing: set[str]) -> list[str] | None:
    """The first row, if it holds no value and plainly or possibly the chosen columns' units."""
    if len(rows) < 2 or any(map(is_value, first := rows[0][1])) or len(first) <= max(columns):
        return None
    words = [first[a] for a in columns if first[a].lower() not in missing]
    return (
        first
        if words and (are_units(first) or all(len(x) <= 24 for x in words) and len(first) > 1)
        else None
    )


def data_rows(rows: list[Row], header: list[str], spaced: bool, notes: list[str]) -> list[Row]:
    """Each is as wide as the header. `spaced` says that cells are parted by spaces."""
    width, body, other = len(header), [], collections.Counter()
    for index, (line, cells) in enumerate(rows):
        lone = bool(cells[0]) and not any(cells[1:]) and not is_value(cells[0])
        if cells[:width] == header and not all(map(is_value, header)):
            other["repeated header"] += 1
        elif is_comment(cells) and (len(cells) != width or cells[0].startswith("# ") or lone):
            other["comment"] += 1
        elif lone and len(cells) == 1 < width and index >= len(rows) - 5:
            other["footer"] += 1
        elif any(cells[width:]) or len(cells) < width:
            hint = (
                "Empty cells need a marker such as NA"
                if spaced
                else "Quote cells that hold the delimiter"
            )
            raise ValueError(
                f"Line {line} has {len(cells)} cells where the table has {width} columns. "
                f"{hint}, or name the --delimiter."
            )
        else:
            body.append((line, cells))
    notes += [f"Skipped {counted(n, f'{kind} row')}." for kind, n in other.items()]
    return _without_totals(body, notes)
