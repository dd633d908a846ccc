"""Cells that hold dates, times of day or durations."""

import datetime as dt
import re
import warnings
from typing import Any

from dateutil import parser

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ZONE = r"(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
_TIME = rf"(?:,?[ T]+\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?{_ZONE})?"
_ISO = re.compile(rf"\d{{4}}(?:([-/.])\d\d?\1\d\d?{_TIME}|-\d\d)", re.I | re.ASCII)
_WORDED = re.compile(
    rf"(?:[a-z]+, )?(?:\d\d?[- ]{_MONTH}[- ,]+(?:\d\d){{1,2}}|"
    rf"{_MONTH} (?:\d\d?(?:st|nd|rd|th)?,? )?\d{{4}}){_TIME}",
    re.I | re.ASCII,
)
# The year comes last, and the order of day and month depends on the country.
_LOCAL = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d\d){{1,2}}{_TIME}", re.I | re.ASCII)
_CLOCK = re.compile(
    r"(?:(-?\d{1,6}) days?,? \+?)?(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?([ap])\.?m\.?)?",
    re.I | re.ASCII,
)
_LONGEST = 64


def is_time(cell: str) -> bool:
    return len(cell) <= _LONGEST and any(p.fullmatch(cell) for p in (_ISO, _CLOCK, _LOCAL, _WORDED))


def day_first(column: list[str], order: str | None, name: str) -> bool:
    """By the dates that can be read only one way. 01/02/2024 alone is never guessed."""
    found = list(filter(None, map(_LOCAL.fullmatch, column)))
    if order or not found:
        return order == "dmy"
    days = any(int(one[1]) > 12 or one[2] == "." for one in found)
    if days == any(int(one[3]) > 12 for one in found):
        raise ValueError(
            f"In column {name!r}, dates such as {found[0][0]} could begin with the day or with the "
            "month. Pass --date-order dmy or --date-order mdy."
        )
    return days


def _duration(clock: re.Match[str]) -> dt.timedelta | None:
    days, minus, hours, minutes, seconds, half = clock.groups()
    if half and int(hours) > 12:
        return None
    hours = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    span = dt.timedelta(
        0, float((seconds or "0").replace(",", ".")), minutes=int(minutes), hours=hours
    )
    return dt.timedelta(int(days or 0)) + (-span if minus else span)


def as_time(cell: str, days: bool) -> Any:
    """A `datetime`, a `timedelta`, or None if it is neither."""
    if not is_time(cell):
        return None
    if clock := _CLOCK.fullmatch(cell):
        return _duration(clock)
    local = _LOCAL.fullmatch(cell)
    # dateutil would swap a month that does not exist for the day.
    if local and int(local[3 if days else 1]) > 12:
        return None
    try:
        return dt.datetime.fromisoformat(cell)
    except ValueError:
        pass
    try:
        with warnings.catch_warnings(action="error"):
            date = parser.parse(
                cell, dayfirst=bool(local) and days, default=dt.datetime(1970, 1, 1)
            )
        return (
            date.replace(tzinfo=dt.timezone(date.utcoffset() or dt.timedelta()))
            if date.tzinfo
            else date
        )
    except (ValueError, OverflowError, Warning):
        return None
