"""Which series a picture draws together, and whether it parts them by colour or by panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, FormulaError, warn
from .._observations.columns import labels_of, text_of
from .._observations.series import as_read
from .._observations.study import Study
from .._types import Array

PANELS = 144  # in one figure
_COLOURS = 10
_UNASKED_PANELS = 24
_QUARTERS, _UNCUT = 4, 8  # a number with more values than that is cut, unless panels can hold them


@dataclass(frozen=True)
class Strata:
    title: str
    members: dict[str, Array]  # the series under each label
    apart: bool  # each has a panel

    @property
    def pooled(self) -> bool:
        return any(len(series) > 1 for series in self.members.values())


def each_series(study: Study, chosen: Any, apart: bool) -> Strata:
    members = {study.groups.labels[s]: np.array([s]) for s in chosen}
    return Strata(", ".join(study.groups.columns), members, apart)


def strata_of(study: Study, by: Any, panels: bool | None, may_part: bool) -> Strata:
    """By the columns `by`. Else few series each stand alone, and many are pooled: by a factor of
    the formula, if it has one. Panels come unasked only if `may_part`."""
    count = study.problem.series
    if by is None and count > _COLOURS:
        by = _factor_in_formula(study)
    if by is not None:
        title, members = _by_columns(study, by, _UNASKED_PANELS if panels else _UNCUT)
    elif count <= _COLOURS or panels or (count <= _UNASKED_PANELS and may_part and panels is None):
        found = each_series(study, range(count), False)
        title, members = found.title, found.members
    else:
        return Strata("", {"": np.arange(count)}, False)
    apart = len(members) > _COLOURS if panels is None else bool(panels)
    if not apart and len(members) > _COLOURS:
        raise FormulaError(
            f"{title} has {len(members)} levels, and {_COLOURS} colours can be told apart. "
            "Use panels=True."
        )
    if len(members) > PANELS:
        warn(f"Only the first {PANELS} of {len(members)} panels are drawn. See plot_individuals().")
    return Strata(title, dict(list(members.items())[:PANELS]), apart)


def _factor_in_formula(study: Study) -> str | None:
    frame, lines = study.sheet.frame, study.system.covariates.values()
    names = (n for line in lines for t in line.terms for f in t.factors for n in f.node.names())
    return next((n for n in names if n in frame and 1 < frame[n].nunique() <= _COLOURS), None)


def _by_columns(study: Study, by: Any, uncut: int) -> tuple[str, dict[str, Array]]:
    names = list(by) if isinstance(by, (list, tuple)) else [by]
    if not names or not all(isinstance(name, (str, int)) for name in names):
        raise FormulaError('`by` is the name of a column, as in by="Diet", or a list of names.')
    columns = [study.sheet.find(name, "`by`") for name in names]
    codes, labels = zip(*(_levels(study, column, uncut) for column in columns))
    kinds, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    members = {
        ", ".join(words[k] for words, k in zip(labels, kind)): np.flatnonzero(places.ravel() == i)
        for i, kind in enumerate(kinds)
    }
    return ", ".join(columns), members


def _levels(study: Study, column: str, uncut: int) -> tuple[Array, list[str]]:
    """Each series' place among a column's labels, and those."""
    cells = labels_of(study.sheet.frame[column].infer_objects())
    owners = study.by_row(np.indices(study.rows.shape)[0])
    by_series = cells.mask(text_of(cells) == "").groupby(owners)
    if (varies := by_series.nunique().to_numpy() > 1).any():
        raise DataError(
            f"`by` needs one value a series, and {column!r} changes"
            f"{study.groups.named(int(varies.argmax()))}. Choose another column, or add it to "
            "`groups` in ode()."
        )
    values = by_series.first()
    names_series = column in (*study.groups.columns, *study.subjects.columns)
    if values.dtype.kind in "fiu" and values.nunique() > uncut and not names_series:
        ranges = values.groupby(pd.qcut(values, _QUARTERS, labels=False, duplicates="drop"))
        words = [f"{low:.4g} to {high:.4g}" for low, high in zip(ranges.min(), ranges.max())]
        codes = ranges.ngroup().fillna(-1).to_numpy(dtype=int)
    else:
        codes, levels = pd.factorize(values, sort=values.map(type).nunique() == 1 or values.hasnans)
        words = as_read(levels)
    return np.where(codes < 0, len(words), codes), [*words, "blank"]
