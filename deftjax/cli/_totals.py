"""Rows that sum up the others, as their labels tell."""

import collections
import re

from ._column import is_value
from ._rows import Row

Label = tuple[int, str]  # the first cell of a row that holds text, and its column

_TOTAL = r"(grand |overall )?totals?( \(.*\))?|summe|gesamt|insgesamt|合計"
_SURE = re.compile(
    rf"{_TOTAL}|sub-?totals?|sum|mean|average|avg|median|std\.? ?dev\.?|standard deviation|"
    r"mittelwert|moyenne"
)
# These could be names, and count only beside a sure one.
_DOUBTFUL = re.compile(r"all|overall|count|n|min(imum)?|max(imum)?|sd|se|std|var(iance)?|range")
_SUBTOTAL = re.compile(r"sub-?total\b.*|.+ (sub-?)?total")


def _label(cells: list[str]) -> Label:
    texts = ((a, x) for a, x in enumerate(cells) if x and not is_value(x))
    a, text = next(texts, (0, ""))
    return a, text.lower().rstrip(": ")


class Totals:
    """A table may close with several, or open with one. Only then are there subtotals too."""

    def __init__(self) -> None:
        self.closing: list[tuple[int, Label]] = []  # with their lines, from the last up
        self.anywhere: dict[Label, list[int]] = collections.defaultdict(list)

    @staticmethod
    def may_be_in(text: str) -> bool:
        return "otal" in text or "OTAL" in text

    def notice(self, line: int, cells: list[str]) -> None:
        """Of any row in which one may be."""
        if "total" in (label := _label(cells))[1]:
            self.anywhere[label].append(line)

    def closes(self, line: int, cells: list[str]) -> bool:
        """Whether a row is labelled as one, if all below it are no data."""
        label = _label(cells)
        if found := any(words.fullmatch(label[1]) for words in (_SURE, _DOUBTFUL, _SUBTOTAL)):
            self.closing.append((line, label))
        return found

    def found(self, near: list[Row]) -> tuple[list[int], str]:
        """Their lines and labels, given the rows `near` either end of the table."""

        def is_unique(label: Label) -> bool:
            """One that repeats is a category, such as "Sales total"."""
            a, text = label
            seen = sum(cells[a].lower().rstrip(": ") == text for _, cells in near)
            return max(seen, len(self.anywhere.get(label, ()))) == 1

        rows = {}
        for line, label in self.closing:
            if not (is_unique(label) or label[1].startswith("sub")):
                break
            rows[line] = label[1]
        if near and re.fullmatch(_TOTAL, (top := _label(near[0][1]))[1]) and is_unique(top):
            rows[near[0][0]] = top[1]
        if not any(map(_SURE.fullmatch, rows.values())):
            return [], ""
        partial = {
            line
            for (_, text), lines in self.anywhere.items()
            if _SUBTOTAL.fullmatch(text) and (len(lines) == 1 or text.startswith("sub"))
            for line in lines
        } - rows.keys()
        labels = ", ".join(rows[line] for line in sorted(rows)) + ", subtotals" * bool(partial)
        return [*rows, *partial], labels
