"""Tables, arrays and arguments as strict JSON values, and back. Decoding runs nothing.

These encodings are part of the stored format, which `vignettes/storage.md` describes.
"""

from __future__ import annotations

import datetime
import math
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def encode_array(array: Any) -> Any:
    """A number, or nested lists of them, with "nan", "inf" and "-inf" for what JSON lacks."""
    numbers = np.asarray(array, dtype=float)
    cells, odd = numbers.astype(object), ~np.isfinite(numbers)
    cells[odd] = numbers[odd].astype(str)
    return cells.tolist()


def decode_array(values: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return array.reshape(shape)


def encode_argument(value: Any) -> Any:
    """Dicts and lists of cells."""
    if isinstance(value, (Mapping, pd.Series)):
        return {str(key): encode_argument(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [encode_argument(item) for item in value]
    return encode_cell(value[()] if isinstance(value, np.ndarray) else value)


def encode_cell(cell: Any) -> Any:
    """What JSON lacks becomes an object with one key, which names its type; anything else, text."""
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return None
    if isinstance(cell, (datetime.datetime, np.datetime64)):
        stamp = pd.Timestamp(cell)
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        return {"datetime": [stamp.isoformat(), zone]}
    if isinstance(cell, datetime.date):
        return {"date": cell.isoformat()}
    if isinstance(cell, (datetime.timedelta, np.timedelta64)):
        span = pd.Timedelta(cell)
        return {"nanoseconds": int(span.to_timedelta64().view("i8")) * _NANOSECONDS[span.unit]}
    if isinstance(cell, pd.Period):
        return {"period": [cell.start_time.isoformat(), cell.freqstr]}
    if isinstance(cell, pd.Interval):
        return {"interval": [encode_cell(cell.left), encode_cell(cell.right), cell.closed]}
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and not math.isfinite(cell):
        return {"float": str(cell)}
    return cell if isinstance(cell, (bool, int, float, str)) else str(cell)


def _stamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    return stamp if zone is None else stamp.tz_convert(zoneinfo.ZoneInfo(zone))


def _span(nanoseconds: int) -> pd.Timedelta:
    """In microseconds where that is exact, for nanoseconds reach only 292 years."""
    unit = "ns" if nanoseconds % 1000 else "us"
    return pd.Timedelta(np.timedelta64(nanoseconds // _NANOSECONDS[unit], unit))  # type: ignore


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "datetime": lambda pair: _stamp(*pair),
    "date": datetime.date.fromisoformat,
    "nanoseconds": _span,
    "period": lambda pair: pd.Timestamp(pair[0]).to_period(pair[1]),
    "interval": lambda parts: pd.Interval(*map(decode_cell, parts)),
    "float": float,
}


def decode_cell(value: Any) -> Any:
    if not isinstance(value, (dict, list)):
        return value
    ((kind, content),) = dict(value).items()
    return _DECODERS[kind](content)


def _encode_column(name: Any, cells: pd.Series | pd.Index) -> dict[str, Any]:
    values = cells.tolist()
    if cells.dtype.kind == "f" and (size := getattr(cells.dtype, "itemsize", 8)) < 8:
        # A fit reads a single-precision 0.1 as the decimal, so that is what is kept.
        values = cells.to_numpy(f"f{size}", na_value=np.nan).astype(str).astype(float).tolist()
    column = {"name": encode_cell(name), "cells": [encode_cell(cell) for cell in values]}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        column["categories"] = [encode_cell(level) for level in cells.dtype.categories.tolist()]
    return column


def _decode_column(column: dict[str, Any]) -> pd.Series:
    values = [decode_cell(cell) for cell in column["cells"]]
    cells = pd.Series([np.nan if value is None else value for value in values], dtype=object)
    if "categories" in column:
        levels = [decode_cell(level) for level in column["categories"]]
        if not set(values) <= {None, *levels}:
            raise ValueError("a cell is none of its column's categories")
        return pd.Series(pd.Categorical(values, levels))
    # As labels, 1 and 2.5 must not become 1.0 and 2.5.
    return cells if {int, float} <= set(map(type, values)) else cells.infer_objects()


def encode_table(frame: pd.DataFrame) -> dict[str, Any]:
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    return {
        "index": [_encode_column(level.name, level) for level in levels],
        "columns": [_encode_column(name, frame[name]) for name in frame.columns],
    }


def decode_table(table: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_decode_column(level), name=level["name"]) for level in table["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame(
        {str(column["name"]): _decode_column(column).array for column in table["columns"]}, index
    )
