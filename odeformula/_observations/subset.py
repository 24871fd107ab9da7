"""`subset`: the rows of the data that a model is of."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .._system.names import match_name
from .._types import Mask
from .columns import Sheet, with_index_as_columns
from .events import still_acting
from .request import Request
from .series import as_read
from .study import default_groups


def with_subset(request: Request, subset: Any) -> Request:
    """The inputs and doses of a series that is left out whole go with it. Other doses stay."""
    mask = _mask(subset, request.data.index)
    whole = with_index_as_columns(request.data)
    labels = request.groups or default_groups(request, Sheet(whole, "the data"))
    columns = [name for label in labels if (name := match_name(label, whole.columns))]
    if request.events:
        series = list(zip(*(as_read(whole[c]) for c in columns))) or [()] * len(mask)
        if (acting := still_acting(whole, series, mask)).any():
            warn(
                f"`subset` leaves out {acting.sum()} dose(s) or reset(s) that act on the rows it "
                "keeps, so they stay in the model. If they never happened, drop them from the "
                "table."
            )
        mask = mask | acting
    tables = {"data": request.data[mask]}
    for name in ("inputs", "doses"):
        if (table := getattr(request, name)) is None:
            continue
        side = with_index_as_columns(table)
        shared = {c: theirs for c in columns if (theirs := match_name(c, side.columns))}
        keys = list(zip(*(as_read(whole[c]) for c in shared)))
        gone = set(keys) - {key for key, kept in zip(keys, mask) if kept}
        rows = zip(*(as_read(side[c]) for c in shared.values()))
        tables[name] = table[[key not in gone for key in rows]] if gone else table
    return replace(request, **tables)


def _mask(subset: Any, index: pd.Index) -> Mask:
    """A Series is matched by its index, as in pandas, and anything else by position."""
    form = "`subset` is True or False for each row of the data, as in data['day'] < 10"
    if isinstance(subset, pd.Series) and not subset.index.equals(index):
        if not (subset.index.is_unique and index.isin(subset.index).all()) or index.name == "line":
            raise DataError(
                "The index of `subset` differs from the data's. Make it from the same table, or "
                "pass subset.to_numpy() to match rows by position."
            )
        subset = subset.reindex(index)
    if isinstance(subset, str):
        raise DataError(f"{form}, and no text. Use data.eval({subset!r}).")
    values = np.asarray(subset, dtype=None if hasattr(subset, "dtype") else object)
    if values.shape != (len(index),):
        raise DataError(f"{form}. It has {values.size} value(s), and the data {len(index)} rows.")
    if values.dtype != bool and not all(isinstance(x, (bool, np.bool_)) for x in values):
        raise DataError(f"{form}. It holds something else, such as a blank, a number or a label.")
    if not values.any():
        raise DataError("`subset` keeps no row. Check its condition.")
    return values.astype(bool)
