"""Elapsed times: 1:30:00, 2 days 01:30:00, 1:30 and 90 min."""

from __future__ import annotations

import re
from datetime import timedelta

_FLAGS = re.ASCII | re.IGNORECASE
_FULL = re.compile(
    r"(?P<sign>-)?(?:(?P<days>\d{1,6})(?: ?d(?:ays?)?,? \+?|\.))?"
    r"(?P<hours>\d{1,7}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
    r"(?: ?(?P<half>[AP]M))?",
    _FLAGS,
)
TWO_PARTS = re.compile(r"(-)?(\d{1,7}):([0-5]\d)([.,]\d+)?", _FLAGS)
_CLOCK = re.compile(r"(\d\d?:[0-5]\d)( ?[AP]M)", _FLAGS)
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("wk week weeks", 604_800),
    )
    for name in names.split()
}
_AMOUNT = re.compile(r"(-?\d{1,6}(?:\.\d+)?) ?([a-z]+)", _FLAGS)


def duration(text: str) -> timedelta | None:
    """A time with hours, minutes and seconds, which can be nothing else."""
    match = _FULL.fullmatch(text)
    if not match:
        return None
    hours, sign = int(match["hours"]), -1 if match["sign"] else 1
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].upper() == "PM")
    seconds = float(match["seconds"].replace(",", "."))
    clock = timedelta(hours=hours, minutes=int(match["minutes"]), seconds=seconds)
    days = timedelta(days=int(match["days"] or 0))
    # Python and pandas write an hour before zero as "-1 days +23:00:00".
    return sign * days + clock if "d" in text.lower() else sign * (days + clock)


def loose_duration(text: str) -> timedelta | None:
    """Also 1:30 and 24 h, which outside a time column may be a dilution and a label."""
    if match := TWO_PARTS.fullmatch(text):
        sign, large, small, fraction = match.groups("")
        if not fraction:
            return duration(f"{text}:00")
        seconds = 60 * int(large) + float(small + fraction.replace(",", "."))
        return timedelta(seconds=-seconds if sign else seconds)
    if match := _CLOCK.fullmatch(text):
        return duration(f"{match[1]}:00{match[2]}")
    if (match := _AMOUNT.fullmatch(text)) and match[2].lower() in _SECONDS:
        return timedelta(seconds=float(match[1]) * _SECONDS[match[2].lower()])
    return duration(text)
