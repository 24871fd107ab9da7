"""Flags' text as the library's arguments."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, choices
from .._observations.columns import Sheet, text_of

# A comma starts another pair only outside brackets, and before NAME=.
_NEXT_PAIR = re.compile(r",(?![^()]*\))(?=[^,=]+(?<![<>!])=(?!=))")
_PAIR = re.compile(r"\s*([^=]*[^=<>!\s])\s*=(?!=)\s*(.*)", re.DOTALL)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _bounds(text: str) -> tuple[Any, ...]:
    ends = [end.strip() for end in re.split("[:,]", text.strip("()[] "))]
    if len(ends) != 2:
        raise FormulaError(f"--bounds takes NAME=LOW:HIGH, as in k=0:10 or k=0:, not {text!r}.")
    return tuple(None if end.lower() in ("", "none") else number_or_text(end) for end in ends)


def by_name(flag: str, texts: Sequence[str] | None) -> Any:
    """A dict from NAME=VALUE pairs, or the one value that holds for every name."""
    if texts is None:
        return None
    converters: dict[str, Callable[[str], Any]] = {
        "bounds": _bounds,
        "weights": str,
        "censored": str.strip,
    }
    convert = converters.get(flag, number_or_text)
    parts = [part for text in texts for part in _NEXT_PAIR.split(text)]
    pairs = [_PAIR.fullmatch(part) for part in parts]
    if flag in ("noise", "sigma", "weights", "bandwidth") and pairs == [None]:
        return convert(parts[0])
    found = {}
    for part, pair in zip(parts, pairs):
        if pair is None or not pair[2]:
            raise FormulaError(f"--{flag} takes NAME=VALUE, not {part!r}.")
        if pair[1] in found:
            raise FormulaError(f"--{flag} gives {pair[1]!r} twice. Keep one.")
        found[pair[1]] = convert(pair[2])
    return found


def names(texts: Sequence[str] | None, whole: Sequence[str] = ()) -> list[str] | None:
    """Names separated by commas, except in one that is known `whole`."""
    if texts is None:
        return None
    return [
        name.strip() for text in texts for name in ([text] if text in whole else text.split(","))
    ]


def keep_rows(table: pd.DataFrame, conditions: Sequence[str] | None) -> pd.DataFrame:
    """Rows that match in every column named; a column named twice may have either value."""
    wanted: dict[str, Any] = {}
    for condition in (part for text in conditions or () for part in _NEXT_PAIR.split(text)):
        name, equals, value = (part.strip() for part in condition.partition("="))
        if not equals:
            raise FormulaError(f"--where takes COLUMN=VALUE, not {condition!r}.")
        column = Sheet(table).find(name, "--where")
        words = text_of(table[column])
        match = words == value
        if not match.any() and table[column].dtype.kind in "fiu":
            match = (table[column] == number_or_text(value)).to_numpy()
        if not match.any():
            raise DataError(
                f"--where: no row has {column} = {value!r}. "
                f"{choices(value, dict.fromkeys(words), 'values')}"
            )
        wanted[column] = match | wanted.get(column, False)
    return table[np.all(list(wanted.values()), axis=0)] if wanted else table
