"""Tables of predictions, and their bands."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listed, warn
from .._files.tables import as_table
from .._inference import curves
from .._inference.fitted import Fitted
from .._observations import windows
from .._observations.cells import for_each_observed
from .._observations.columns import Sheet, with_index_as_columns
from .._observations.forecast import at_times, check_times, repeats_input, scenario
from .._observations.inputs import Timeline, time_column
from .._observations.measurements import check_initial, weights_about
from .._observations.problem import Problem
from .._observations.request import initial_values
from .._observations.schedule import check_doses
from .._observations.series import arrange, as_read
from .._observations.study import Study
from .._types import Array


@dataclass(frozen=True)
class Query:
    """Where a prediction is wanted: a problem with those times, and the table's rows in it."""

    problem: Problem
    changed: bool
    labels: pd.DataFrame  # the group and time columns
    cells: tuple[Array, Array]  # each row's series, and its place there
    line: Timeline  # the rows as they were asked for

    @classmethod
    def of(cls, study: Study, times: Any, initial: Any, inputs: Any, doses: Any) -> Query:
        line = _timeline(study, times)
        if not len(line.times):
            raise DataError("There are no times to predict. Give at least one.")
        beside_times = inputs is None
        if _is_table(times):
            _check_covariates(study, line)
            inputs = _inputs_in(study, line, inputs)
        inputs, doses = (None if table is None else as_table(table) for table in (inputs, doses))
        problem = scenario(study, initial_values(initial), inputs, doses, beside_times)
        places, real = arrange(line.series, line.times, len(study.groups))
        place = np.empty(len(line.times), dtype=np.intp)
        place[places[real]] = np.nonzero(real)[1]
        problem = at_times(problem, np.where(real[:, :1], line.times[places], problem.t0[:, None]))
        check_times(study, problem)
        for note in windows.notes_on_new_times(study.problem, problem.times, real):
            warn(note)
        changed = problem.initial != study.problem.initial or not (inputs is None and doses is None)
        return cls(problem, changed, _labels(study, line), (line.series, place), line)

    def table(self, names: list[str], values: Array) -> pd.DataFrame:
        return self.labels.assign(**dict(zip(names, values[self.cells].T)))


def _is_table(times: Any) -> bool:
    return isinstance(times, dict) or hasattr(times, "columns")


def _timeline(study: Study, times: Any) -> Timeline:
    """The data's own rows, a table's, or a list of times for every series."""
    clock, groups = study.clock, study.groups
    if times is None:
        series = study.by_row(np.indices(study.rows.shape)[0])
        own = study.by_row(study.problem.times)
        return Timeline(study.sheet, np.arange(len(series)), series, own)
    if _is_table(times):
        frame = with_index_as_columns(as_table(times))
    else:
        frame = pd.DataFrame({clock.column: clock.convert(times, "the times to predict")})
    return Timeline.of(Sheet(frame, "the table of times"), groups, clock)


def _labels(study: Study, line: Timeline) -> pd.DataFrame:
    """The group and time columns, under the index of the table asked for if rows match."""
    labels = study.groups.table().iloc[line.series].reset_index(drop=True)
    labels[study.clock.column] = study.clock.shown(line.times)
    index = line.sheet.frame.index
    return labels.set_axis(index) if np.array_equal(line.rows, np.arange(len(index))) else labels


def _check_covariates(study: Study, line: Timeline) -> None:
    """Refuse covariates that are not the series' own, as they would go unused."""
    nodes = [node for statement in study.system.covariates.values() for node in statement.nodes()]
    for name in sorted({name for node in nodes for name in node.names()}):
        if name in line.sheet.frame and name in study.sheet.frame:
            fitted = study.sheet.frame[name].iloc[study.rows[line.series, 0]]
            if as_read(fitted) != as_read(line.sheet.frame[name].iloc[line.rows]):
                raise DataError(
                    "Predictions are for the fit's own series, so choose them by "
                    f"{listed(study.groups.columns)}, not by the covariate {name!r}."
                )


def _inputs_in(study: Study, line: Timeline, inputs: Any) -> Any:
    """A table of times may bring new inputs too, as statsmodels' new `exog` does.

    Some of the data's own rows are no new input: they lack what happened between them.
    """
    sheet, keys = line.sheet, line.sheet.groups
    names = [known.name for known in study.system.knowns if known.kind == "column"]
    given = [name for name in names if name in sheet.frame and name not in keys]
    given = [name for name in given if not repeats_input(study, line, name)]
    if given and inputs is not None:
        raise DataError(
            f"{listed(given)} is in the table of times, and `inputs` is given too. Keep one."
        )
    columns = [time_column(sheet, study.clock), *keys, *given]
    return sheet.frame[columns].reset_index(drop=True) if given else inputs


def _require_curves(fitted: Fitted, query: Query, values: Array) -> None:
    states, study, problem = len(fitted.system.states), fitted.study, query.problem
    if problem.doses is not study.problem.doses or problem.knowns is not study.problem.knowns:
        parameters = problem.parameters(fitted.estimates.unknowns)
        check_doses(problem, study.clock, study.groups, parameters)
    if query.changed and not np.isfinite(values[..., :states]).all():
        with np.errstate(all="ignore"):
            start = query.problem.initial_states(fitted.estimates.unknowns)[0]
        check_initial(query.problem, start, tuple(range(states)), fitted.study.groups)
    curves.require_solved(query.problem, values[..., :states])


def predict(fitted: Fitted, query: Query) -> pd.DataFrame:
    quantities = fitted.system.quantities
    values = curves.predicted(fitted, query.problem, quantities, query.changed)
    _require_curves(fitted, query, values)
    return query.table([quantity.name for quantity in quantities], values)


def _new_weights(fitted: Fitted, query: Query, values: Array) -> Array | None:
    """The weights (S, N, c) of observations at the rows asked for; NaN where they cannot be had."""
    system, line, request = fitted.system, query.line, fitted.study.request
    if request.weights is None:
        return None
    observed = values[query.cells][:, [system.quantities.index(q) for q in system.observed]]
    sheet = Sheet(line.sheet.frame.iloc[line.rows], line.sheet.title)
    weights = np.full((*values.shape[:2], len(system.observed)), np.nan)
    for c, text in enumerate(for_each_observed(request.weights, system, "weights")):
        with suppress(DataError):  # the rows lack a column that the weight is made of
            one = {system.observed[c].name: text}
            weights[..., c][query.cells] = weights_about(observed, fitted.problem, one, sheet)[:, c]
    return np.where(weights > 0, weights, np.nan)


class Prediction:
    """Curves with their uncertainty, in long form: each state and shorthand at each time.

    >>> import odeformula as odf
    >>> fit = odf.ode("d(X) = -k*X", {"t": [0, 1, 2, 3], "X": [8.1, 3.9, 2.1, 0.9]}).fit("ml")
    >>> frame = fit.get_prediction([1.5]).summary_frame()
    >>> bool((frame["obs_ci_lower"] < frame["mean_ci_lower"]).all())
    True
    """

    def __init__(self, fitted: Fitted, query: Query) -> None:
        quantities = fitted.system.quantities
        self._query = query
        self._bands = curves.Bands.of(fitted, query.problem, quantities, query.changed)
        _require_curves(fitted, query, self._bands.values)
        curves.warn_if_start_is_assumed(fitted)
        self._weights = _new_weights(fitted, query, self._bands.values)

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
        limits = self._bands.limits(alpha, obs, self._weights)
        return np.column_stack([self._long(end) for end in limits])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The groups, time and `name`, then statsmodels' columns.

        `obs_` is NaN for a name that is not observed, and under `weights` unless the table of
        times has the columns that they are made of.
        """
        labels, names = self._query.labels, [quantity.name for quantity in self._bands.quantities]
        columns = {
            "name": np.repeat(names, len(labels)),
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
        }
        for prefix, obs in (("mean", False), ("obs", True)):
            lower, upper = self.conf_int(obs, alpha).T
            columns |= {f"{prefix}_ci_lower": lower, f"{prefix}_ci_upper": upper}
        repeated = pd.concat([labels] * len(names), ignore_index=True)
        return pd.concat([repeated, pd.DataFrame(columns)], axis=1)

    def __repr__(self) -> str:
        return repr(self.summary_frame())
