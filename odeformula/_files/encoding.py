"""Tables, arrays and arguments as strict JSON values, and back. Decoding runs nothing."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array


def encode_array(array: Array) -> list[Any]:
    """Flat, with NaN and the infinities as text."""
    return [
        value if math.isfinite(value) else str(value)
        for value in np.ravel(array).astype(float).tolist()
    ]


def decode_array(values: list[Any], shape: tuple[int, ...]) -> Array:
    return np.array([float(value) for value in values]).reshape(shape)


def encode_value(value: Any) -> Any:
    """A cell or an argument. What JSON lacks becomes an object with one key, which names its type."""
    if isinstance(value, (Mapping, pd.Series)):
        return {"dict": {str(key): encode_value(item) for key, item in value.items()}}
    if isinstance(value, (list, tuple)):
        return [encode_value(item) for item in value]
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, (datetime.date, np.datetime64)):
        stamp = pd.Timestamp(value)
        return {"date": [stamp.isoformat(), _zone(stamp)]}
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        return {"nanoseconds": pd.Timedelta(value).as_unit("ns").value}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value if isinstance(value, (bool, int, float, str)) else str(value)


def _zone(stamp: pd.Timestamp) -> str | None:
    """The name of a time zone; a fixed offset needs none."""
    return getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)


def decode_value(value: Any) -> Any:
    if isinstance(value, list):
        return [decode_value(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "dict":
        return {key: decode_value(item) for key, item in content.items()}
    if kind == "date":
        stamp = pd.Timestamp(content[0])
        return stamp if content[1] is None else stamp.tz_convert(content[1])
    return {"nanoseconds": lambda n: pd.Timedelta(int(n), "ns"), "float": float}[kind](content)


def _encode_column(name: Any, cells: pd.Series | pd.Index) -> dict[str, Any]:
    column = {"name": encode_value(name), "cells": [encode_value(cell) for cell in cells.tolist()]}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        column["categories"] = [encode_value(level) for level in cells.dtype.categories.tolist()]
    return column


def _decode_column(column: dict[str, Any]) -> pd.Series:
    cells = pd.Series([decode_value(cell) for cell in column["cells"]], dtype=object)
    if "categories" in column:
        return pd.Series(
            pd.Categorical(cells, [decode_value(level) for level in column["categories"]])
        )
    return cells.where(cells.notna(), np.nan).infer_objects()


def encode_table(frame: pd.DataFrame) -> dict[str, Any]:
    index = frame.index
    return {
        "index": [
            _encode_column(index.names[i], index.get_level_values(i)) for i in range(index.nlevels)
        ],
        "columns": [_encode_column(name, frame[name]) for name in frame.columns],
    }


def decode_table(table: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_decode_column(level), name=level["name"]) for level in table["index"]]
    frame = pd.DataFrame(
        {str(column["name"]): _decode_column(column) for column in table["columns"]}
    )
    return frame.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))
