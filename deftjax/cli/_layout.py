"""How a text file is laid out: its delimiter and its comments."""

import argparse
import collections
import io
import itertools
from collections.abc import Sequence

from ._column import is_value
from ._dates import is_time
from ._numbers import MISSING, as_number, tidy
from ._rows import DECLARED, split_blocks, tidy_rows

# Earlier ones win a tie: a table with semicolons may well hold commas, but seldom the reverse.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A delimiter scores the share of rows that it gives one width, and this much for a header of that
# width too. Closer scores than the second are a tie.
_HEADED, _TIE = 0.3, 0.11
# The layout is judged from this many rows.
PREVIEW = 300


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and cells[0].lower() not in MISSING


def uncomment(cells: list[str]) -> list[str]:
    """A header as `np.savetxt` writes it."""
    if not cells[0].startswith("# ") and cells[0] != "#":
        return cells
    return [cells[0][2:].strip(), *cells[1:]]


def _fitness(text: str, delimiter: str, wanted: list[str]) -> tuple[bool, float, bool]:
    """How well a delimiter explains the file. Higher is better."""
    try:
        blocks = split_blocks(io.StringIO(text), delimiter, True, 1)
        rows = [cells for _, cells in itertools.islice(tidy_rows(blocks), PREVIEW)]
    except ValueError:
        # A broken row is reported once the delimiter is chosen.
        rows = [
            [tidy(c).strip('"') for c in line.split(delimiter)]
            for line in text.splitlines()[:PREVIEW]
        ]
    named = any(all(name in uncomment(cells) for name in wanted) for cells in rows)
    data = [len(cells) for cells in rows if any(map(is_value, cells))]
    width, count = (collections.Counter(data).most_common(1) or [(0, 0)])[0]
    texts = (uncomment(cells) for cells in rows[:10] if not any(map(is_value, cells)))
    headed = width > 1 and any(len(cells) == width for cells in texts)
    return named, count / max(len(rows), 10) + _HEADED * headed, width > 1


def _likeliest(text: str, names: list[str]) -> str:
    scores = {delimiter: _fitness(text, delimiter, names) for delimiter in _DELIMITERS}
    named, best, _ = max(scores.values())
    close = [d for d, score in scores.items() if score[0] == named and score[1] > best - _TIE]
    return max(close, key=lambda delimiter: scores[delimiter][2])


def choose_delimiter(text: str, options: argparse.Namespace, wanted: list[str]) -> str:
    """From the start of a file."""
    declared = DECLARED.match(text.partition("\n")[0])
    given = options.delimiter or (declared and declared[1])
    if given:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError("--delimiter must be one character, 'tab' or 'space'.")
        return delimiter
    head = [line.strip() for line in text[:100_000].splitlines()[:PREVIEW] if line.strip()]
    head = [line for line in head if line.lower() not in MISSING]
    names = [name for name in wanted if not name.isdecimal()]
    # Lines such as 3,14 are one column with a decimal comma, or two of integers. A header tells.
    numbers = [line for line in head if as_number(tidy(line))]
    above = head[: head.index(numbers[0])] if numbers else []
    grouped = all(number and number.symbol for number in map(as_number, map(tidy, numbers)))
    if len(numbers) > 0.7 * (len(head) - len(above)) and any("," in line for line in numbers):
        if options.decimal == "," or grouped or (above and "," not in above[-1]):
            return "\t" if grouped else ";"
        if not above and not options.decimal:
            raise ValueError(
                f"Lines such as {next(n for n in numbers if ',' in n)} could be two columns or "
                "one. Pass --delimiter , for two, or --decimal , for one."
            )
    # A date may hold a space or a comma, and is still one cell.
    if sum(map(is_time, head[1:])) > 0.7 * len(head[1:]):
        return "\t"
    return _likeliest(text, names)
