"""The table of doses."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from .._errors import DataError, choices, listed
from .._system.functions import Expr
from .._system.names import match_name
from .._system.system import System
from .._types import Array
from .clock import Clock
from .columns import Sheet, text_of
from .inputs import time_column
from .problem import Doses
from .series import Groups, arrange

# Numbers, dates and elapsed times written as text; any other text is arithmetic.
_LITERAL = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*|\d+:\d\d.*")


def _fields(sheet: Sheet, clock: Clock) -> list[str | None]:
    """The columns for time, amount and duration."""
    duration = match_name("duration", sheet.frame.columns)
    return [time_column(sheet, clock), sheet.find("amount", "A dose"), duration]


def _arithmetic(cells: pd.Series) -> Array:
    """Each cell's text where that is arithmetic, else nothing."""
    if cells.dtype.kind in "fiuMm":
        return np.full(len(cells), "", dtype=object)
    written = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    words = text_of(cells)
    return np.where(written & [not _LITERAL.fullmatch(word) for word in words], words, "")


def dose_texts(sheet: Sheet, clock: Clock) -> tuple[str, ...]:
    columns = [sheet.frame[name] for name in _fields(sheet, clock) if name]
    return tuple(dict.fromkeys(text for cells in columns for text in _arithmetic(cells) if text))


def read_doses(
    sheet: Sheet, system: System, groups: Groups, clock: Clock, meaning: Callable[[str], Expr]
) -> Doses | None:
    """The doses of every series. `meaning` gives the expression for a cell's arithmetic."""
    fields, target = _fields(sheet, clock), sheet.find("state", "A dose")
    grouping = {column.casefold() for column in groups.columns}
    if extra := [
        c for c in sheet.frame if c not in (*fields, target) and c.casefold() not in grouping
    ]:
        raise DataError(
            f"The doses table has the column(s) {listed(extra)}, which would go unused. It takes "
            "the time, the columns named in `groups`, 'state', 'amount' and 'duration'."
        )
    if sheet.frame.empty:
        return None
    sheet = Sheet(
        sheet.frame, sheet.title, tuple(c for c in sheet.frame if c.casefold() in grouping)
    )
    state = _states(sheet, target, system)
    texts = dose_texts(sheet, clock)
    numbers, choice = np.zeros((len(state), 3)), np.full((len(state), 3), -1)
    for i, column in enumerate(fields):
        if column:
            words = _arithmetic(sheet.frame[column])
            choice[:, i] = [texts.index(word) if word else -1 for word in words]
            plain = Sheet(sheet.frame[words == ""], sheet.title, sheet.groups)
            if len(plain.frame):
                numbers[words == "", i] = _read_field(plain, column, i, clock)
    infusion = (numbers[:, 2] > 0) | (choice[:, 2] >= 0)
    rows, series = groups.assign(sheet)
    places, real = arrange(series, numbers[rows, 0], len(groups))
    rows = rows[places]
    return Doses(
        state=np.where(real, state[rows], -1),
        infusion=real & infusion[rows],
        numbers=np.where(real[..., None], numbers[rows], 0.0),
        choice=np.where(real[..., None], choice[rows], -1),
        expressions=tuple(map(meaning, texts)),
        infused=tuple(np.unique(state[infusion]).tolist()),
    )


def _states(sheet: Sheet, column: str, system: System) -> Array:
    names, words = [state.name for state in system.states], text_of(sheet.frame[column])
    matches = [match_name(word, names) for word in words]
    unknown = np.array([match is None for match in matches])
    mend = choices(words[np.argmax(unknown)], names, "states")
    sheet.refuse(unknown, column, "the dose is for an unknown state {}", mend)
    return np.array([names.index(str(match)) for match in matches])


def _read_field(sheet: Sheet, column: str, field: int, clock: Clock) -> Array:
    if field == 0:
        return clock.read(sheet, column)
    cells = sheet.frame[column]
    if field == 2 and cells.dtype.kind == "m" and clock.kind != "number":
        cells = cells / pd.Timedelta(days=1)
    values = sheet.numbers(column, cells)
    if field == 1:
        sheet.refuse(np.isnan(values), column, "the amount is blank", "Fill it in or drop the row.")
    else:
        sheet.refuse(values < 0, column, "the duration {} is negative", "Blank it for a bolus.")
    return np.nan_to_num(values)


def fixed_times(doses: Doses | None, system: System, knowns: Array) -> Array:
    """Each dose's time (S, D) where no parameter moves it, else infinity."""
    if doses is None:
        return np.full((len(knowns), 1), np.inf)
    times, choice = doses.numbers[..., 0], doses.choice[..., 0]
    if doses.expressions:
        unknown = np.full((1, len(system.parameters)), np.nan)
        values = system.constants(doses.expressions)(unknown, knowns)[0]
        times = np.where(choice < 0, times, np.take_along_axis(values, choice, 1))
    return np.where((doses.state < 0) | np.isnan(times), np.inf, times)


def check_not_early(times: Array, t0: Array, groups: Groups) -> None:
    if (early := times < t0[:, None]).any():
        s, d = np.argwhere(early)[0]
        raise DataError(
            f"In the doses table, the dose at {times[s, d]:g}{groups.named(s)} comes before "
            f"t0 = {t0[s]:g}. Give an earlier `t0`, or drop the dose."
        )
