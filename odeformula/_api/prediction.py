"""Tables of predictions, and their bands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listed
from .._files.tables import as_table
from .._inference import curves
from .._inference.fitted import Fitted
from .._observations.columns import Sheet, with_index_as_columns
from .._observations.forecast import at_times, check_times, scenario
from .._observations.inputs import Timeline, time_column
from .._observations.problem import Problem
from .._observations.request import initial_values
from .._observations.series import arrange
from .._observations.study import Study
from .._types import Array


@dataclass(frozen=True)
class Query:
    """Where a prediction is wanted: a problem with those times, and the table's rows in it."""

    problem: Problem
    changed: bool
    labels: pd.DataFrame  # the group and time columns
    cells: tuple[Array, Array]  # each row's series, and its place there

    @classmethod
    def of(cls, study: Study, times: Any, initial: Any, inputs: Any, doses: Any) -> Query:
        clock, groups, index = study.clock, study.groups, None
        if times is None:
            series, numbers = (
                np.broadcast_to(np.arange(len(groups))[:, None], study.rows.shape),
                study.problem.times,
            )
            series, numbers, index = (
                study.by_row(series),
                study.by_row(numbers),
                study.sheet.frame.index,
            )
        elif isinstance(times, dict) or hasattr(times, "columns"):
            sheet = Sheet(with_index_as_columns(as_table(times)), "the table of times")
            line, inputs = Timeline.of(sheet, groups, clock), _inputs_in(study, sheet, inputs)
            series, numbers = line.series, line.times
            index = (
                sheet.frame.index
                if np.array_equal(line.rows, np.arange(len(sheet.frame)))
                else None
            )
        else:
            once = clock.convert(times, "the times to predict")
            series, numbers = (
                np.repeat(np.arange(len(groups)), len(once)),
                np.tile(once, len(groups)),
            )
        if not len(numbers):
            raise DataError("There are no times to predict. Give at least one.")
        tables = [None if table is None else as_table(table) for table in (inputs, doses)]
        problem = scenario(study, initial_values(initial), *tables)
        places, real = arrange(series, numbers, len(groups))
        place = np.empty(len(numbers), dtype=np.intp)
        place[places[real]] = np.nonzero(real)[1]
        problem = at_times(problem, np.where(real[:, :1], numbers[places], problem.t0[:, None]))
        check_times(study, problem)
        labels = groups.table().iloc[series].reset_index(drop=True)
        labels[clock.column] = clock.shown(numbers)
        changed = bool(initial) or inputs is not None or doses is not None
        return cls(
            problem, changed, labels if index is None else labels.set_axis(index), (series, place)
        )

    def table(self, names: list[str], values: Array) -> pd.DataFrame:
        return pd.concat(
            [self.labels, pd.DataFrame(values[self.cells], self.labels.index, names)], axis=1
        )


def _inputs_in(study: Study, sheet: Sheet, inputs: Any) -> Any:
    """A table of times may bring the inputs too, as statsmodels' new `exog` does."""
    system, columns = study.system, sheet.frame.columns
    covariates = {
        name
        for line in system.covariates.values()
        for node in line.nodes()
        for name in node.names()
    }
    if (named := covariates & set(columns) - set(study.groups.columns)) and not set(
        study.groups.columns
    ) <= set(columns):
        raise DataError(
            "Predictions are for the fit's own series, so choose them by "
            f"{listed(study.groups.columns)}, not by the covariate {listed(sorted(named))}."
        )
    given = [
        k.name
        for k in system.knowns
        if k.kind == "column" and k.name in columns and k.name not in study.groups.columns
    ]
    if given and inputs is not None:
        raise DataError(
            f"{listed(given)} is in the table of times, and `inputs` is given too. Keep one."
        )
    keys = [time_column(sheet, study.clock), *(c for c in study.groups.columns if c in columns)]
    return sheet.frame[keys + given] if given else inputs


def predict(fitted: Fitted, query: Query) -> pd.DataFrame:
    quantities = fitted.system.quantities
    values = curves.predicted(fitted, query.problem, quantities, query.changed)
    curves.require_solved(query.problem, values[..., : len(fitted.system.states)])
    return query.table([quantity.name for quantity in quantities], values)


class Prediction:
    """Curves with their uncertainty, in long form: each state and shorthand at each time.

    >>> import odeformula as odf
    >>> fit = odf.ode("d(X) = -k*X", {"t": [0, 1, 2, 3], "X": [8.1, 3.9, 2.1, 0.9]}).fit("ml")
    >>> frame = fit.get_prediction([1.5]).summary_frame()
    >>> bool((frame["obs_ci_lower"] < frame["mean_ci_lower"]).all())
    True
    """

    def __init__(self, fitted: Fitted, query: Query) -> None:
        self._query = query
        self._bands = curves.Bands.of(
            fitted, query.problem, fitted.system.quantities, query.changed
        )
        curves.require_solved(query.problem, self._bands.values[..., : len(fitted.system.states)])

    def _long(self, array: Array) -> Array:
        return array[self._query.cells].T.ravel()

    @property
    def predicted_mean(self) -> Array:
        """The curves, in the order of `summary_frame`'s rows."""
        return self._long(self._bands.values)

    @property
    def se_mean(self) -> Array:
        """Their standard errors."""
        return self._long(self._bands.errors)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Two columns of limits: for the curves or, with `obs`, for new observations."""
        return np.column_stack([self._long(end) for end in self._bands.limits(alpha, obs)])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The groups, time and `name`, then statsmodels' columns. `obs_` is NaN if not observed."""
        labels, names = self._query.labels, [quantity.name for quantity in self._bands.quantities]
        columns = {
            "name": np.repeat(names, len(labels)),
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
        }
        for prefix, obs in (("mean", False), ("obs", True)):
            columns |= dict(
                zip((f"{prefix}_ci_lower", f"{prefix}_ci_upper"), self.conf_int(obs, alpha).T)
            )
        return pd.concat(
            [pd.concat([labels] * len(names), ignore_index=True), pd.DataFrame(columns)], axis=1
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())
