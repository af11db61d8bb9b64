"""Takes a column of dates and times apart. A pattern finds the fields once for each shape that the cells have."""

import datetime
import functools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dplq.algebra.arrays import Array, Mask
from dplq.files.tables.cells import Cells, Column, characters, distinct, from_characters, shapes
from dplq.problem.schedule import DAY

HOUR = 3600
ORDERS = ("dmy", "mdy", "ymd")

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_STAMP = re.compile(  # of a shape, in which every digit is 1
    rf"""
    (?:(?P<weekday>{"|".join(_WEEKDAYS)})[a-z]{{0,6}}\.?,?\ +)?
    (?P<date> 1{{1,4}}(?P<mark>[-/.])\ ?11?(?P=mark)\ ?1{{1,4}}\.? | 1{{8}} | 1111-11 | 1111-{_MONTH}-11
            | 11?\.?[-/\ ]?{_MONTH}[-/\ ]?(?:1111|11) | {_MONTH}\ +11?,?\ 1111 | 11?/11?(?=\ +11?:) )?
    (?:(?P<gap>[t_:]|,?\ +)?
       (?P<hour>1{{1,3}}(?=:)|11?) (?:[:.]?(?P<minute>11) (?:[:.]?(?P<second>11) (?:[.,](?P<fraction>1+))?)?)?
       (?:\ ?(?P<half>[ap])\.?m\.?)?
       (?:\ ?(?P<sign>[-+])(?P<hours_east>11)(?::?(?P<minutes_east>11))?(?![-.:1]))?
    )?
    (?:\ ?\(?(?P<zone>{"|".join(_ZONES)})\)?)?
    (?P<end>(?:\ +(?:-|to)\ +|\ ?(?:/|\xe2\x80\x93)\ ?|-)(?:11?:11|1{{1,4}}[-/.]11?[-/.]1).*)?
    """.encode("latin-1"),
    re.VERBOSE | re.IGNORECASE,
)


@dataclass(frozen=True)
class Stamps:
    """For each row: its date as written, seconds from midnight, and its zone's seconds east of UTC, or NaN.

    A weekday without a date counts in `clock`, from Monday. An interval stands for its start.
    """

    dates: Cells
    clock: Array
    east: Array


def is_stamp(cell: str) -> bool:
    return _fields(re.sub("[0-9]", "1", cell)) is not None


def read_stamps(column: Column) -> Stamps:
    forms, which = distinct(shapes(column.cells))
    count, codes = len(which), characters(column.cells)
    dates, clock, east = np.zeros(count, column.cells.dtype), np.zeros(count), np.full(count, np.nan)
    valid = np.zeros(count, dtype=bool)
    for number, form in enumerate(forms):
        if fields := _fields(form):
            rows = slice(None) if len(forms) == 1 else which == number
            alike = codes[rows]
            if fields["date"]:
                dates[rows] = from_characters(alike[:, slice(*fields.span("date"))])
            clock[rows], valid[rows] = _clock(alike, fields)
            east[rows] = _east(alike, fields, clock[rows])
    if not valid.all():
        row = valid.argmin()
        raise column.error(row, f"{column.text(row)[:60]!r} is not a time. Write it as 2024-05-01 13:30:00.")
    for what, lacking in (("date", dates == b""), ("zone", np.isnan(east))):
        if lacking.any() and not lacking.all():
            row = lacking.argmax()
            raise column.error(row, f"{column.text(row)!r} has no {what}, though other times do. Give it one.")
    return Stamps(dates, clock, east)


def lacks_year(stamps: Stamps) -> bool:
    return bool(stamps.dates[0].count(b"/") == 1)


def day_number(date: str, order: str) -> float:
    """Days since 1970, or NaN. A year of four digits or a month's name at the start leaves no choice of order."""
    parts = re.findall("[0-9]+|[a-z]+", date.lower())
    if len(parts) == 1:
        parts = [date[:4], date[4:6], date[6:]]
    elif len(parts) == 2:
        parts.append("1")
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(part)] for part in "ymd")
    month = str(_MONTHS.index(month[:3]) + 1) if month.isalpha() else month
    try:
        found = datetime.datetime.strptime(f"{year} {month} {day}", "%Y %m %d" if len(year) == 4 else "%y %m %d")
    except ValueError:
        return np.nan
    return (found - datetime.datetime(1970, 1, 1)).days


@functools.lru_cache(maxsize=1024)
def _fields(shape: str) -> re.Match[bytes] | None:
    fields = _STAMP.fullmatch(shape.encode())
    if fields is None or not (fields["date"] or fields["hour"]):
        return None
    if fields["date"] and fields["hour"] and not fields["gap"] and not fields["date"].isdigit():
        return None
    if fields["hour"] and not fields["half"]:
        # A bare number could be an hour, a half-hour's number or anything else.
        if not fields["date"] and b":" not in fields[0]:
            return None
        if not fields["minute"] and fields["gap"] not in (None, b"T", b"t"):
            return None
    return fields


def _digits(codes: NDArray[np.uint8], fields: re.Match[bytes], name: str) -> Array:
    value = np.zeros(len(codes))
    for place in range(*fields.span(name)):
        value *= 10
        value += codes[:, place] - ord("0")
    return value


def _clock(codes: NDArray[np.uint8], fields: re.Match[bytes]) -> tuple[Array, Mask]:
    """Seconds from midnight, and where a clock can show them. Without a date, hours may count on past 24."""
    hour, minute, second = (_digits(codes, fields, name) for name in ("hour", "minute", "second"))
    valid = (minute < 60) & (second < 61)
    if fields["half"]:
        valid &= hour <= 12
        hour = hour % 12 + (12 if fields["half"].lower() == b"p" else 0)
    seconds = hour * HOUR + minute * 60 + second
    if fields["fraction"]:
        seconds += _digits(codes, fields, "fraction") / 10.0 ** len(fields["fraction"])
    if fields["date"]:
        valid &= seconds <= DAY
    elif fields["weekday"]:
        seconds += DAY * _WEEKDAYS.index(fields["weekday"].decode().lower())
    return seconds, valid


def _east(codes: NDArray[np.uint8], fields: re.Match[bytes], clock: Array) -> Array | float:
    named = _ZONES[fields["zone"].decode().lower()] * HOUR if fields["zone"] else np.nan
    if not fields["sign"]:
        return named
    offset = _digits(codes, fields, "hours_east") * HOUR + _digits(codes, fields, "minutes_east") * 60
    if fields["sign"] == b"+":
        return offset
    # In 13:00-14:00, the second part ends an interval. A zone has two offsets at most, which don't follow the clock.
    follows = np.ptp((offset - clock) % DAY) == 0 and np.ptp(offset) > 0
    return named if follows or len(np.unique(offset)) > 2 else -offset
