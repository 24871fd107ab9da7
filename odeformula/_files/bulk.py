"""Large, regular files at the speed of pandas' own parser."""

from __future__ import annotations

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, OdeformulaWarning
from .columns import LABEL_ROWS, Column, interpret
from .delimited import find_separator, split_rows
from .layout import arrange
from .numerals import MISSING, evidence
from .options import WHITESPACE, Options

LARGE = 20_000  # characters; below this, reading cell by cell takes a few milliseconds
_HEAD, _TAIL = 30, 5  # the lines that show the layout


def read_regular(text: str, options: Options, name: str) -> pd.DataFrame | None:
    """The table of a file with names on line 1 and a row on every other, or else `None`."""
    if len(text) < LARGE or options.header not in (None, 1) or ("#" in text and "\n#" in text):
        return None
    with warnings.catch_warnings():
        # Whatever deserves a remark is left to the careful reader.
        warnings.simplefilter("error", OdeformulaWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            return _read(text, options, name)
        except (DataError, OdeformulaWarning, pd.errors.ParserWarning, ValueError, OverflowError):
            return None


def _read(text: str, options: Options, name: str) -> pd.DataFrame | None:
    raw = text.encode()
    sample = _ends(text)
    sep = options.sep or find_separator(sample)
    if sep == WHITESPACE or not sep.isascii():
        return None
    grid = arrange(split_rows(sample, sep, name), options.header, sep, name)
    if grid.lines != list(range(2, len(sample) + 1)):
        return None
    proven = evidence(str(cell) for cells in grid.columns.values() for cell in cells)[0]
    mark = options.decimal or ("," if proven == {","} else ".")
    if mark == sep or not (options.decimal or sep == "," or proven == {mark} or "." not in text):
        return None

    def parse(**more: Any) -> pd.DataFrame:
        common = {"index_col": False, "skipinitialspace": True, "keep_default_na": False}
        return pd.read_csv(io.BytesIO(raw), sep=sep, decimal=mark, **common, **more)

    table = parse(na_values=sorted(MISSING))
    characters = np.frombuffer(raw, np.uint8, len(raw.rstrip(b"\n")))
    size = np.count_nonzero(characters == ord("\n"))
    if len(table) != size or [label.strip() for label in table.columns] != list(grid.columns):
        return None
    table.columns = list(grid.columns)
    gaps = table.isna().to_numpy()
    separators = np.count_nonzero(characters == ord(sep))
    short = gaps[:, -1].any() and ('"' in text or separators != (size + 1) * (table.shape[1] - 1))
    if gaps.all(axis=1).any() or (short and not _even(text, sep, table.shape[1])):
        return None

    def place(row: int) -> str:
        return f"line {row + 2} of {name}"

    padded = _has_padded_number(characters, sep)
    unsure = [i for i, label in enumerate(table) if _is_unsure(table[label], padded)]
    if unsure:
        plain = not gaps[:, unsure].any() and all(
            pd.api.types.infer_dtype(table.iloc[:, i]) == "string" for i in unsure
        )
        texts = table.iloc[:, unsure] if plain else parse(usecols=unsure, dtype=object)
        columns = []
        for i, (_, cells) in zip(unsure, texts.items()):
            codes, distinct = pd.factorize(cells)
            stripped = [cell.strip() for cell in distinct.tolist()]
            if table.columns[i] in stripped:  # a second header, perhaps
                return None
            columns.append(Column(table.columns[i], stripped, codes, place))
        for label, values in interpret(columns, options, sep, frozenset(proven)).items():
            table[label] = values
    first = table.iloc[:, 0]
    numbering = first.name == "Unnamed: 0" and first.dtype.kind == "i" and first[0] in (0, 1)
    if numbering and (np.diff(first) == 1).all():
        del table[first.name]
    return table.set_axis(pd.RangeIndex(2, size + 2, name="line"))


def _ends(text: str) -> list[str]:
    """The first and the last few lines."""
    *head, rest = text.split("\n", _HEAD)
    rest = rest.rstrip("\n")
    return head + rest.rsplit("\n", _TAIL)[-_TAIL:] if rest else head


def _even(text: str, sep: str, width: int) -> bool:
    return all(line.count(sep) >= width - 1 for line in text.rstrip("\n").split("\n"))


def _has_padded_number(characters: np.ndarray, sep: str) -> bool:
    """Whether any cell may start like 007."""
    before, after = characters[:-2], characters[2:]
    starts = (before == ord(sep)) | (before <= ord('"'))  # also line ends and spaces
    return bool((starts & (characters[1:-1] == ord("0")) & (after - ord("0") < 10)).any())


def _is_unsure(values: pd.Series, padded: bool) -> bool:
    """Whether pandas' reading of a column may differ from ours."""
    if values.dtype.kind not in "if":
        return values.dtype.kind != "b"
    numbers = values.to_numpy()
    numbers = numbers[~np.isnan(numbers)]
    if (numbers == np.round(numbers)).all():
        return padded or np.abs(numbers).max(initial=0) > 2**53
    # Long runs of one fraction may be labels, among which 1.1 is not 1.10.
    return np.count_nonzero(numbers[1:] != numbers[:-1]) * LABEL_ROWS < len(numbers)
