"""Calendar dates in the usual spellings, and the order of their day and month."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for length in (3, 4, len(name))
}
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" *(?P<half>[AP]M)? *(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_NAME, _DAY = r"(?P<month>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR, _WEEKDAY = r"(?P<year>\d{4}|\d\d)", r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_SPELLINGS = [
    re.compile(spelling + _CLOCK, re.ASCII | re.IGNORECASE)
    for spelling in (
        r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?|[a-z]{3,9})(?P=gap)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<gap>[-/])(?P<next>\d\d?)(?P=gap)" + _YEAR,
        # 1.2.10 is a label; 01.02.10 and 1.2.2010 are dates.
        r"(?!\d\.\d\d?\.\d\d\b)(?P<first>\d\d?)(?P<gap>\.) ?(?P<next>\d\d?)\. ?" + _YEAR,
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAME}[- ]{_DAY}(?:, ?|[- ]){_YEAR}",
    )
]
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068, and 69 is 1969

DAY_ORDER_MEND = (
    "Pass dayfirst=True (--dayfirst) or dayfirst=False (--no-dayfirst) to odf.read, "
    "or write the dates as 2020-04-03."
)


class Unreadable(Exception):
    """A cell that stops its column from being read; the caller knows where it stands."""

    def __init__(self, cell: object, reason: str, ambiguous: bool = False) -> None:
        super().__init__(reason)
        self.cell, self.reason, self.ambiguous = cell, reason, ambiguous


class _Date(NamedTuple):
    text: str
    parts: dict[str, str]


def date_parts(text: str) -> dict[str, str] | None:
    """The named pieces of `text`, if it has the shape of a date."""
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text.replace("\u202f", " ")):
            month = match.groupdict().get("month", "1")
            return match.groupdict("") if month.isdigit() or month.lower() in _MONTHS else None
    return None


def to_dates(texts: Sequence[str], dayfirst: bool | None) -> list[datetime]:
    """Texts shaped like dates, all read in one order. Times with a zone become UTC."""
    dates = [_Date(text, date_parts(text) or {}) for text in texts]
    for date in dates:
        if bool(date.parts["zone"]) != bool(dates[0].parts["zone"]):
            raise Unreadable(date.text, "and only some dates state a time zone. Write all alike.")
    numeric = [date for date in dates if "first" in date.parts]
    if dayfirst is None and numeric:
        dayfirst = _day_comes_first(numeric)
    moments = []
    for date in dates:
        moment = _moment(date.parts, "dmy" if dayfirst else "mdy")
        if moment is None:
            order = f" with the {'day' if dayfirst else 'month'} first" * ("first" in date.parts)
            raise Unreadable(date.text, f"which is no date in the calendar{order}. Correct it.")
        moments.append(moment)
    return moments


def _day_comes_first(dates: list[_Date]) -> bool:
    by_day = [_moment(date.parts, "dmy") for date in dates]
    by_month = [_moment(date.parts, "mdy") for date in dates]
    if None in by_day and None in by_month:
        return by_day.count(None) <= by_month.count(None)
    dotted = all(date.parts["gap"] == "." for date in dates)  # no country writes month.day.year
    if None not in by_day and None not in by_month and not dotted:
        for date, one, other in zip(dates, by_day, by_month):
            if one != other:
                reason = f"in which the day or the month may come first. {DAY_ORDER_MEND}"
                raise Unreadable(date.text, reason, ambiguous=True)
    dayfirst = None not in by_day
    if all(len(date.parts["year"]) == 2 for date in dates):
        # 20/03/04, 20/03/05 are more likely two days in 2020 than one in each of two years.
        by_year = [_moment(date.parts, "ymd") for date in dates]
        if None not in by_year and _span(by_year) < _span(by_day if dayfirst else by_month):
            reason = f"in which the year may come first or last. {DAY_ORDER_MEND}"
            raise Unreadable(dates[0].text, reason, ambiguous=True)
    return dayfirst


def _span(moments: list[datetime | None]) -> timedelta:
    known = [moment for moment in moments if moment]
    return max(known) - min(known)


def _moment(parts: dict[str, str], order: str) -> datetime | None:
    if "first" in parts:
        placed = dict(zip(order, (parts["first"], parts["next"], parts["year"])))
    else:
        placed = {"y": parts["year"], "m": parts["month"], "d": parts["day"]}
    year, hour = int(placed["y"]), int(parts["hour"] or 0)
    if len(placed["y"]) <= 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    minute, second = int(parts["minute"] or 0), float(parts["second"].replace(",", ".") or 0)
    if hour > 24 or minute > 59 or second >= 61:
        return None
    try:
        day = datetime(year, _MONTHS.get(placed["m"].lower()) or int(placed["m"]), int(placed["d"]))
        return day + timedelta(hours=hour, minutes=minute - _offset(parts["zone"]), seconds=second)
    except (ValueError, OverflowError):
        return None


def _offset(zone: str) -> int:
    """A time zone's lead on UTC, in minutes."""
    if not zone.startswith(("+", "-")):
        return 0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return -minutes if zone[0] == "-" else minutes
