"""Any table in memory to a DataFrame of our own."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listed

# From pandas 3, a change to either frame copies first, and a shallow copy takes half the time.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A copy of `data` with its index, and with column names that are distinct, stripped text."""
    table = (
        data.copy(deep=not _COPY_ON_WRITE) if isinstance(data, pd.DataFrame) else _converted(data)
    )
    if isinstance(table.columns, pd.MultiIndex):
        raise DataError(
            "The table's columns have several levels of names. Give each one name, as in "
            "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
        )
    given = table.columns.tolist()
    names = [unicodedata.normalize("NFC", str(name).strip()) for name in given]
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise DataError(f"Several columns are called {listed(repeated)}. Give each its own name.")
    if names != given:
        table.columns = names
    return table


def _converted(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        if data.name is None:
            raise DataError("The Series has no name. Name it after its state: data.rename('X').")
        return data.to_frame().copy()
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(list(data))
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "get_columns"):
        return _from_columns({column.name: column.to_numpy() for column in data.get_columns()})
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas().copy()
    mend = " Call .collect() on it first." if type(data).__name__ == "LazyFrame" else ""
    raise DataError(
        "A table must be a DataFrame, a dict of columns, a list of dicts or a file's path, "
        f"not {type(data).__name__}.{mend}"
    )


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Single values are repeated; Series must agree, as aligning them would invent gaps."""
    columns, lengths, index = {}, {}, None
    for name, values in data.items():
        if isinstance(values, Mapping):
            values = pd.Series(values)
        elif isinstance(values, set | frozenset) or getattr(values, "ndim", 1) > 1:
            raise DataError(f"Column {name!r} is no list of values. Give one value for each row.")
        elif type(values).__module__.startswith(("polars", "pyarrow")):
            values = np.asarray(values)
        if pd.api.types.is_list_like(values):
            values = values if hasattr(values, "__len__") else list(values)
            lengths[name] = len(values)
        if isinstance(values, pd.Series):
            if index is not None and len(index) == len(values) and not index.equals(values.index):
                raise DataError(
                    f"Column {name!r} has another index than the Series before it. Align them, "
                    "or pass their .to_numpy()."
                )
            index = values.index
        columns[name] = values
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name!r} has {size}" for name, size in list(lengths.items())[:12])
        raise DataError(f"The columns differ in length: {sizes}. Fill the gaps with NaN.")
    if not columns:
        raise DataError("The dict holds no columns. Give a list of values for each name.")
    try:
        return pd.DataFrame(columns, index=None if lengths else [0], copy=True)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict is no table ({error}). Give a list for each name.") from None
