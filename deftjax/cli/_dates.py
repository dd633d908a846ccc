"""Cells that hold dates, times of day or durations."""

import argparse
import datetime as dt
import re
import warnings
from typing import Any, NamedTuple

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
    r"(?:(-?\d{1,6}) days?,? \+?)?(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?"
    r"(?: ?([ap])\.?m\.?)?",
    re.I | re.ASCII,
)
_LONGEST = 64
_SHORT_YEAR = re.compile(
    rf"(?:\d\d?[-/.]\d\d?[-/.]|(?:[a-z]+, )?\d\d?[- ]{_MONTH}[- ,]+)(\d\d)(?!\d)", re.I | re.ASCII
)


class Reading(NamedTuple):
    """What a column's cells may leave open."""

    day_first: bool = False
    first_year: int = 2000  # of the hundred that two digits can mean
    minutes_first: bool = False  # in a clock of two parts


def is_time(cell: str) -> bool:
    return len(cell) <= _LONGEST and any(p.fullmatch(cell) for p in (_ISO, _CLOCK, _LOCAL, _WORDED))


def _day_first(column: list[str], order: str | None, name: str) -> bool:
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


def _first_year(column: list[str], name: str) -> int:
    """Two digits are of this century, unless that would put one of the dates in a future year."""
    for found in filter(None, map(_SHORT_YEAR.match, column)):
        if 2000 + int(found[1]) > dt.date.today().year:
            raise ValueError(
                f"In column {name!r}, the century of {found.string} is not clear. Pass the first "
                "year that two digits can mean, as --first-year 1930 for 1930 to 2029."
            )
    return 2000


def _minutes_first(column: list[str], periodic: bool, name: str) -> bool:
    """Only seconds have decimals. Times of day end at 24:00, and begin as 08:15 or 8:15 am."""
    clocks = list(filter(None, map(_CLOCK.fullmatch, column)))
    if not (short := [x for x in clocks if not (x[1] or x[5] or x[7])]):
        return False
    if any(x[6] for x in short):
        return True
    late = next((x for x in short if 60 * int(x[3]) + int(x[4]) > 24 * 60), None)
    padded = any(re.match(r"0\d", x[3]) for x in short)
    if late or not (periodic or padded or any(x[1] or x[7] for x in clocks)):
        raise ValueError(
            f"In column {name!r}, times such as {(late or short[0])[0]} could be hours and "
            "minutes, or minutes and seconds. Pass --clock h:m or --clock m:s."
        )
    return False


def reading_of(column: list[str], options: argparse.Namespace, name: str) -> Reading:
    """From the options, or else from the cells that can be read only one way."""
    clock = options.clock
    return Reading(
        _day_first(column, options.date_order, name),
        options.first_year or _first_year(column, name),
        clock == "m:s" if clock else _minutes_first(column, options.periodic, name),
    )


def _duration(clock: re.Match[str], minutes_first: bool) -> dt.timedelta | None:
    days, minus, hours, minutes, seconds, part, half = clock.groups()
    if minutes_first and not (days or seconds or half):
        hours, minutes, seconds = 0, hours, minutes
    if half and int(hours) > 12 or part and not seconds:
        return None
    hours = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    seconds = float(f"{seconds or 0}.{(part or '')[1:]}")
    span = dt.timedelta(0, seconds, minutes=int(minutes), hours=hours)
    return dt.timedelta(int(days or 0)) + (-span if minus else span)


def as_time(cell: str, reading: Reading) -> Any:
    """A `datetime`, a `timedelta`, or None if it is neither."""
    if not is_time(cell):
        return None
    if clock := _CLOCK.fullmatch(cell):
        return _duration(clock, reading.minutes_first)
    if short := _SHORT_YEAR.match(cell):
        year = reading.first_year + (int(short[1]) - reading.first_year) % 100
        cell = f"{cell[: short.start(1)]}{year:04}{cell[short.end() :]}"
    days = reading.day_first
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
