"""Times as numbers: dates and elapsed times count in days."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .._files.tables import text_to_times
from .._types import Array
from .columns import Sheet

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    column: str
    kind: str = "number"  # number, elapsed or date
    origin: pd.Timestamp | None = None

    @classmethod
    def of(cls, sheet: Sheet, column: str) -> tuple[Clock, Array]:
        """The clock that a table's time column sets, and that column on it."""
        cells = _typed(sheet.frame[column], column)
        kind = {"M": "date", "m": "elapsed"}.get(cells.dtype.kind, "number")
        clock = cls(column, kind, pd.Timestamp(cells.min()) if kind == "date" else None)
        return clock, clock.read(sheet, column, cells)

    @property
    def unit(self) -> str:
        if self.origin is None:
            return "days" if self.kind == "elapsed" else ""
        return f"days since {str(self.origin).removesuffix(' 00:00:00')}"

    def read(self, sheet: Sheet, column: str, cells: pd.Series | None = None) -> Array:
        """A column of times. Plain numbers are always on the clock already."""
        cells = _typed(sheet.frame[column], column) if cells is None else cells
        kind = cells.dtype.kind
        if kind in "Mm" and self.kind != {"M": "date", "m": "elapsed"}[kind]:
            raise DataError(
                f"In {sheet.title}, {column!r} holds {'dates' if kind == 'M' else 'elapsed times'}"
                f", but the data's times are of another kind ({self.kind}). Use the same kind."
            )
        if kind == "M":
            cells = pd.Series(self._local(pd.DatetimeIndex(cells), sheet) - self.origin)
        if kind in "Mm":
            cells = pd.Series(pd.TimedeltaIndex(cells) / _DAY)
        times = sheet.numbers(column, cells)
        sheet.refuse(np.isnan(times), column, "the time is missing", "Fill it in or drop the row.")
        return times

    def _local(self, dates: pd.DatetimeIndex, sheet: Sheet) -> pd.DatetimeIndex:
        zone = self.origin.tz if self.origin is not None else None
        if dates.tz is not None and zone is None:
            raise DataError(f"In {sheet.title}, dates have a time zone, and the data's have none.")
        return dates.tz_localize(zone) if dates.tz is None else dates.tz_convert(zone)

    def convert(self, times: Any, title: str) -> Array:
        """One time or several, given as an argument."""
        if np.ndim(times) > 1:
            raise DataError(f"{title} must be one time, or a flat list of times.")
        cells = pd.Series(times if np.ndim(times) else [times]).reset_index(drop=True)
        return self.read(Sheet(cells.to_frame(self.column), title), self.column)

    def shown(self, times: Array) -> Any:
        """Numbers back as the kind of time that the data has."""
        if self.kind == "number":
            return times
        elapsed = pd.to_timedelta(times, unit="D").round("us")
        return elapsed if self.origin is None else self.origin + elapsed


def _typed(cells: pd.Series, name: str) -> pd.Series:
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiuMm":
        return cells
    if isinstance(cells.dtype, pd.DatetimeTZDtype) or cells.dtype.kind in "fiu":
        return cells
    return text_to_times(cells.astype(object), name)
