"""Large, regular files at the speed of pandas' own parser."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OdeformulaWarning
from . import remarks
from .columns import LABEL_ROWS, Column, interpret
from .delimited import find_separator, split_rows
from .layout import arrange
from .numerals import MISSING, evidence
from .options import WHITESPACE, Options

LARGE = 20_000  # characters; below this, reading cell by cell takes a few milliseconds
_BLOCK = 1 << 17  # characters scanned at once, to stay in the processor's cache
_HEAD, _TAIL = 30, 5  # the lines that show the layout
_ROWS = {"header": None, "skiprows": 1}  # pandas' options for all but the names
# Older parsers keep 17 digits, leading zeros among them, unless asked; newer ones deprecate asking.
_EXACT = {} if pd.to_numeric("0.00000000000000001234") else {"float_precision": "round_trip"}


def read_regular(text: str, options: Options, name: str) -> pd.DataFrame | None:
    """The table of a file with names on line 1 and a row on every other, or else `None`."""
    plain = options.header in (None, 1) and options.table is None
    if len(text) < LARGE or not plain or ("#" in text and "\n#" in text):
        return None
    try:
        # Whatever deserves a remark is left to the careful reader. Columns of mixed types are read
        # again as text; `low_memory=False` would avoid their warning, but slows every file.
        with remarks.raised(), remarks.ignored(pd.errors.DtypeWarning):
            return _read(text, options, name)
    except (OdeformulaWarning, ValueError, OverflowError, csv.Error):
        return None


def _read(text: str, options: Options, name: str) -> pd.DataFrame | None:
    raw = text.encode()
    sample = _ends(text)
    sep = options.sep or find_separator(sample)
    if not sep.isascii():
        return None
    grid = arrange(split_rows(sample, sep, name), options, sep, name)
    if grid.lines != list(range(2, len(sample) + 1)):
        return None
    proven = evidence(str(cell) for cells in grid.columns.values() for cell in cells)[0]
    mark = options.decimal or ("," if proven == {","} else ".")
    if mark == sep or not (options.decimal or sep == "," or proven == {mark} or "." not in text):
        return None

    def parse(**more: Any) -> pd.DataFrame:
        common = {"skipinitialspace": True, "keep_default_na": False, **_EXACT}
        pattern = r"\s+" if sep == WHITESPACE else sep
        return pd.read_csv(io.BytesIO(raw), sep=pattern, decimal=mark, **common, **more)

    table = _named_columns(parse)
    if table is None:
        return None
    characters = np.frombuffer(raw, np.uint8)
    end = raw[-_BLOCK:]
    size = np.count_nonzero(characters == ord("\n")) - (len(end) - len(end.rstrip(b"\n")))
    if len(table) != size or [label.strip() for label in table.columns] != list(grid.columns):
        return None
    table.columns = list(grid.columns)
    gaps = table.isna().to_numpy()
    if gaps[:, -1].any() and (gaps.all(axis=1).any() or not _is_even(text, sep, table.shape)):
        return None

    def place(row: int) -> str:
        return f"line {row + 2} of {name}"

    padded = _has_padded_number(characters, sep)
    unsure = [i for i, label in enumerate(table) if _is_unsure(table[label], padded)]
    if unsure:
        plain = not gaps[:, unsure].any() and all(
            pd.api.types.infer_dtype(table.iloc[:, i]) == "string" for i in unsure
        )
        texts = table.iloc[:, unsure] if plain else parse(usecols=unsure, dtype=object, **_ROWS)
        columns = []
        for i, (_, cells) in zip(unsure, texts.items()):
            codes, distinct = pd.factorize(cells)
            stripped = [cell.strip() for cell in distinct.tolist()]
            if table.columns[i] in stripped:  # a second header, perhaps
                return None
            columns.append(Column(table.columns[i], stripped, codes, place))
        if sep != "," and any(evidence(column.texts())[0] - {mark} for column in columns):
            return None  # with both marks in use, what pandas took for numbers is in doubt
        for label, values in interpret(columns, options, sep, frozenset(proven)).items():
            table[label] = values
    first = table.iloc[:, 0]
    numbering = first.name == "Unnamed: 0" and first.dtype.kind == "i" and first[0] in (0, 1)
    if numbering and (np.diff(first) == 1).all():
        del table[first.name]
    return table.set_axis(pd.RangeIndex(2, size + 2, name="line"))


def _named_columns(parse: Callable[..., pd.DataFrame]) -> pd.DataFrame | None:
    """The table, or `None` if rows run past the names by more than a closing separator."""
    first = parse(nrows=1, dtype=object)  # pandas makes an index of the cells that are too many
    spare = 0 if isinstance(first.index, pd.RangeIndex) else first.index.nlevels
    if spare > 1:
        return None
    table = parse(na_values=sorted(MISSING), names=range(first.shape[1] + spare), **_ROWS)
    if spare and table.pop(first.shape[1]).notna().any():
        return None
    table.columns = first.columns
    return table


def _ends(text: str) -> list[str]:
    """The first and the last few lines."""
    if len(text) > 2 * _BLOCK and text.count("\n", 0, _BLOCK) > _HEAD:
        tail = text[-_BLOCK:].rstrip("\n")
        if tail.count("\n") > _TAIL:
            text = text[:_BLOCK] + tail  # the middle is not needed, and is slow to copy
    *head, rest = text.rstrip("\n").split("\n", _HEAD)
    return head + rest.rsplit("\n", _TAIL)[-_TAIL:]


def _is_even(text: str, sep: str, shape: tuple[int, int]) -> bool:
    """Whether every row has all its cells; pandas would fill a short one in silence."""
    rows, width = shape
    if sep != WHITESPACE and '"' not in text:
        return text.count(sep) == (rows + 1) * (width - 1)
    lines = text.rstrip("\n").split("\n")
    if '"' not in text:
        return all(len(line.split()) == width for line in lines)
    cells = csv.reader(
        map(str.strip, lines) if sep == WHITESPACE else lines, delimiter=sep, skipinitialspace=True
    )
    return all(len(row) == width for row in cells)


def _has_padded_number(characters: np.ndarray, sep: str) -> bool:
    """Whether any cell may start like 007."""
    for start in range(0, len(characters), _BLOCK):
        block = characters[start : start + _BLOCK + 2]
        before, zero, after = block[:-2], block[1:-1], block[2:]
        starts = (before == ord(sep)) | (before <= ord('"'))  # also line ends and spaces
        if (starts & (zero == ord("0")) & (after - ord("0") < 10)).any():
            return True
    return False


def _is_unsure(values: pd.Series, padded: bool) -> bool:
    """Whether pandas' reading of a column may differ from ours."""
    if values.dtype.kind not in "if":
        return values.dtype.kind != "b"
    numbers = values.to_numpy()
    numbers = numbers[~np.isnan(numbers)]
    if (numbers == np.round(numbers)).all():
        return padded or np.abs(numbers).max(initial=0) > 2**53
    # Long runs of one fraction may be labels, among which 1.1 is not 1.10.
    return int(np.count_nonzero(numbers[1:] != numbers[:-1])) * LABEL_ROWS < len(numbers)
