"""A study at other times, perhaps with other initial states, inputs or doses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import DataError, choices
from .._system.build import check_no_circle, read_expression, state_index
from .._system.expressions import number
from .._types import Array
from .columns import Sheet, with_index_as_columns
from .doses import check_not_early, fixed_times, read_doses
from .inputs import Timeline, check_span, read_input, varies
from .problem import Problem
from .study import Study, input_columns, settle_inputs


def at_times(problem: Problem, times: Array) -> Problem:
    """The problem with blank rows at `times` (S, N), in any order."""
    blank = np.full((*times.shape, len(problem.noise.families)), np.nan)
    return replace(
        problem, times=times, values=blank, given=blank > 0, weights=None, sides=None, openings=None
    )


def check_times(study: Study, problem: Problem) -> None:
    """Refuse times before t0, or beyond the rows of an input."""
    first, last = problem.times.min(axis=1), problem.times.max(axis=1)
    if (early := first < problem.t0).any():
        s = int(np.argmax(early))
        raise DataError(
            f"The time {first[s]:g} is before t0 = {problem.t0[s]:g}{study.groups.named(s)}, "
            "where the curve starts. Ask for later times, or fit with an earlier `t0`."
        )
    for entry in problem.inputs:
        name = problem.system.knowns[entry.known].name
        check_span(entry, name, varies(entry), problem.t0, last, study.groups)


def scenario(
    study: Study,
    initial: dict[str, float | str],
    inputs: pd.DataFrame | None,
    doses: pd.DataFrame | None,
) -> Problem:
    """The study's problem under other conditions. New doses replace all the old ones."""
    problem, system, groups = study.problem, study.system, study.groups
    if initial:
        values = dict(problem.initial)
        for name, value in initial.items():
            given = (
                read_expression(system, value, True) if isinstance(value, str) else number(value)
            )
            values[state_index(system.states, name, "initial")] = given
        check_no_circle(system.states, values)
        problem = replace(problem, initial=tuple(sorted(values.items())))
    if inputs is not None:
        problem = _with_inputs(
            study, problem, Sheet(with_index_as_columns(inputs), "the inputs table")
        )
    if doses is not None:
        sheet = Sheet(doses, "the doses table")
        dosing = read_doses(
            sheet, system, groups, study.clock, lambda text: read_expression(system, text, False)
        )
        check_not_early(fixed_times(dosing, system, problem.knowns), problem.t0, groups)
        problem = replace(problem, doses=dosing)
    return problem


def _with_inputs(study: Study, problem: Problem, sheet: Sheet) -> Problem:
    system = study.system
    places = {known.name: k for k, known in enumerate(system.knowns) if known.kind == "column"}
    entries = {entry.known: entry for entry in problem.inputs}
    line = Timeline.of(sheet, study.groups, study.clock)
    for name in input_columns(sheet, study.clock, study.groups):
        if name not in places:
            raise DataError(f"The model has no input {name!r}. {choices(name, places, 'inputs')}")
        linear = study.request.interpolate.get(name) == "linear"
        entries[places[name]] = read_input(line, name, places[name], linear, study.groups)
    knowns, varying = settle_inputs(system, problem.knowns, list(entries.values()), problem.t0)
    return replace(problem, knowns=knowns, inputs=varying)
