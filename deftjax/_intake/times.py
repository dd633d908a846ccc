"""Dates and durations, to numbers and back.

A date counts days since 1970 began, in UTC if it has a time zone. A duration counts seconds, and a
time of day is the duration since midnight. An estimate's `units` say which, with any zone.
"""

import dataclasses
import datetime as dt
import re
import zoneinfo
from typing import Any

import numpy as np

DATES, DURATIONS = "days since 1970", "seconds"
DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1)
_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):?(\d\d)")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_KINDS = dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64
# The days since 1970 that Python's dates can hold, in any zone.
_FIRST, _LAST = -719_161, 2_932_895


@dataclasses.dataclass(frozen=True, eq=False)
class Times:
    """A column that has been read already."""

    numbers: np.ndarray
    unit: str


def is_date(unit: Any) -> bool:
    return isinstance(unit, str) and unit.startswith(DATES)


def is_time(unit: Any) -> bool:
    return isinstance(unit, str) and (unit == DURATIONS or is_date(unit))


def _zone(name: str) -> dt.tzinfo:
    if name == "UTC":
        return dt.UTC
    if offset := _OFFSET.fullmatch(name):
        return dt.timezone(
            int(f"{offset[1]}1") * dt.timedelta(0, 3600 * int(offset[2]) + 60 * int(offset[3]))
        )
    return zoneinfo.ZoneInfo(name)


def zone_of(unit: str | None) -> dt.tzinfo | None:
    name = unit and unit.partition(", ")[2]
    return _zone(name) if name else None


def dates_in(zone: Any, example: Any = None) -> str:
    """The unit of dates in a zone. One that has no name keeps the offset of an `example`."""
    if zone is None:
        return DATES
    # dateutil names a zone by its file.
    name = re.sub(r"^.*(zoneinfo|dateutil)/|'\)$", "", str(zone))
    try:
        _zone(name)
    except (KeyError, ValueError, OSError):
        offset = example.utcoffset() if isinstance(example, dt.datetime) else None
        name = str(dt.timezone(offset or dt.timedelta()))
    return f"{DATES}, {name}"


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType")


def first_item(objects: np.ndarray) -> Any:
    """The first that is neither missing nor an open end."""
    items = (x for x in objects.flat if not _is_missing(x))
    return next((x for x in items if not isinstance(x, float) or np.isfinite(x)), None)


def time_unit(value: Any) -> str | None:
    """The unit of one date or duration, or of an array of them. None for anything else."""
    if isinstance(value, Times):
        return value.unit
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = first_item(value)
    if isinstance(value, np.ndarray | np.generic):
        return {"M": DATES, "m": DURATIONS}.get(value.dtype.kind)
    if not isinstance(value, _KINDS) or _is_missing(value):
        return None
    if isinstance(value, dt.date):
        return dates_in(getattr(value, "tzinfo", None), value)
    return DURATIONS


def from_numpy(values: Any) -> Any:
    """Days or seconds, with NaN for NaT."""
    if values.dtype.kind == "m":
        if np.datetime_data(values.dtype)[0] in ("Y", "M"):
            raise ValueError("Months and years have no one length. Give the duration in days.")
        return values / np.timedelta64(1, "s")
    days = values.astype("datetime64[D]")
    return (days - np.datetime64(0, "D")) / np.timedelta64(1, "D") + (
        values - days
    ) / np.timedelta64(1, "D")


def _parsed(name: str, text: str, unit: str) -> Any:
    if unit == DURATIONS and (clock := _CLOCK.fullmatch(text)):
        hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    try:
        # A year or a month stands for its first day.
        whole = text + "-01-01"[len(text) - 4 :] * (len(text) in (4, 7))
        date = dt.datetime.fromisoformat(whole)
    except ValueError:
        form = "2024-03-31 08:15" if is_date(unit) else "08:15:00"
        raise ValueError(
            f"`{name}` holds {text!r}, which is no time. Write it like {form}."
        ) from None
    return date if date.tzinfo else date.replace(tzinfo=zone_of(unit))


def _check(name: str, own: str, unit: str | None, length: bool) -> None:
    if not is_time(unit):
        kind = "dates" if is_date(own) else "durations"
        raise ValueError(f"`{name}` holds {kind}, where the samples do not. Give real numbers.")
    if is_date(own) != (is_date(unit) and not length):
        wanted = "durations, not dates" if is_date(own) else "dates, not durations"
        raise ValueError(f"`{name}` must hold {wanted}.")
    if is_date(own) and (own == DATES) != (unit == DATES):
        theirs = "none" if unit == DATES else f"the zone {zone_of(unit)}"
        raise ValueError(
            f"`{name}` has {'no' if own == DATES else 'a'} time zone, and the samples have "
            f"{theirs}. Give both a zone, or neither."
        )


def to_numbers(name: str, value: Any, unit: str | None, length: bool = False) -> Any:
    """Times as numbers in `unit`. A `length` is a duration, also along an axis of dates.

    Text and calendar days are read in the unit's zone. Numbers stay as they are.
    """
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        items = [to_numbers(name, item, unit, length) for item in value.flat]
        return np.array(items, float).reshape(value.shape)
    if _is_missing(value):
        return np.nan
    if isinstance(value, str) and unit:
        value = _parsed(name, value, DURATIONS if length else unit)
    elif isinstance(value, dt.date) and not isinstance(value, dt.datetime):
        value = dt.datetime.combine(value, dt.time(), zone_of(unit) if is_date(unit) else None)
    if (own := time_unit(value)) is None:
        return value
    _check(name, own, unit, length)
    if isinstance(value, dt.datetime):
        return (
            value.replace(tzinfo=None) - (value.utcoffset() or dt.timedelta()) - _EPOCH
        ) / dt.timedelta(1)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value, None) - _EPOCH
    if isinstance(value, dt.timedelta):
        numbers = value.total_seconds()
    else:
        numbers = value.numbers if isinstance(value, Times) else from_numpy(value)
    if np.ma.isMaskedArray(numbers):
        numbers = np.ma.filled(numbers, np.nan)
    return numbers / DAY if length and is_date(unit) else numbers


def to_times(numbers: Any, unit: str, length: bool = False) -> Any:
    """NumPy's dates or durations, with NaT for NaN. With a zone, `datetime` objects and None."""
    seconds = np.asarray(numbers, float) * (DAY if is_date(unit) else 1)
    largest = np.max(np.abs(seconds), initial=0, where=np.isfinite(seconds))
    dated = is_date(unit) and not length
    # The finest tick in which 64 bits hold them. Dates in float64 are no finer than microseconds.
    tick, rate = (
        ("s", 1) if largest > 9e12 else ("us", 1e6) if dated or largest > 1 else ("ns", 1e9)
    )
    ticks = np.where(np.isfinite(seconds), np.round(seconds * rate), np.nan)
    spans = ticks.astype(f"timedelta64[{tick}]")
    if not dated:
        return spans[()]
    dates, zone = np.datetime64(0, "s") + spans, zone_of(unit)
    if zone is None:
        return dates
    held: Any = np.clip(dates, np.datetime64(_FIRST, "D"), np.datetime64(_LAST, "D"))
    items = [x and x.replace(tzinfo=dt.UTC).astimezone(zone) for x in held.ravel().tolist()]
    return np.array(items, object).reshape(seconds.shape)[()]


def duration_scale(seconds: float) -> tuple[str, float]:
    """The unit in which a span of this size reads best, and its length in seconds."""
    scales = {"days": DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6}
    return next((pair for pair in scales.items() if seconds >= 3 * pair[1]), ("ns", 1e-9))


def time_text(number: float, unit: str, span: float, length: bool = False) -> str:
    """One time, as finely as it takes to tell apart places within `span`."""
    seconds = span * (DAY if is_date(unit) else 1)
    if length or not is_date(unit):
        own = number * (DAY if is_date(unit) else 1)
        name, size = duration_scale(max(seconds, abs(own)))
        digits = 4 + int(np.log10(max(abs(own) / seconds, 1))) if np.isfinite(own) else 4
        return f"{own / size + 0.0:.{digits}g} {name}"
    steps = ("D", 30 * DAY, DAY), ("m", 3600, 60), ("s", 60, 1), ("us", 0, 1e-6)
    tick, _, step = next(row for row in steps if seconds >= row[1])
    # Half a step, so that the digits that are kept are rounded.
    date = to_times(number + step / 2 / DAY, unit)
    date = np.datetime64(date.replace(tzinfo=None)) if isinstance(date, dt.datetime) else date
    return str(np.datetime_as_string(date, tick)).replace("T", " ")  # pyright: ignore
