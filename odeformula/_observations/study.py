"""A request to a `Study`: the arrays that estimators need, and the labels that views do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import Caution, DataError
from .._system.build import build_system
from .._system.system import System
from .._types import Array
from . import windows
from .cells import noise_model, notes_on_pooling
from .clock import Clock
from .columns import Sheet, side_sheet, with_index_as_columns
from .context import context_of, find_time
from .covariates import code_covariates
from .doses import read_doses
from .inputs import Timeline, check_span, varies
from .knowns import notes_on_unused, read_knowns, settle_inputs
from .measurements import with_measurements
from .moments import landmarks, snap, starting_times
from .priors import with_priors
from .problem import Problem
from .process import with_process
from .request import Request
from .schedule import check_doses, fixed_times, notes_on_peaks
from .series import Groups, arrange, by_row
from .unknowns import bound_arrays


@dataclass(frozen=True)
class Study:
    request: Request
    problem: Problem  # one fit
    sheet: Sheet
    clock: Clock
    groups: Groups
    rows: Array  # (S, N) positions in the table
    real: Array  # (S, N) false in the padding
    coefficients: list[str]
    notes: list[Caution]  # what was assumed of the data

    @property
    def system(self) -> System:
        return self.problem.system

    @property
    def own_names(self) -> list[str]:
        return [f"{self.system.states[i].label}(t0)" for i in self.system.free]

    @cached_property
    def names(self) -> list[str]:
        """Of all the unknowns."""
        marks = [f"[{label}]" for label in self.groups.labels] if self.groups.columns else [""]
        own = self.own_names
        return self.coefficients + [name + mark for mark in marks for name in own]

    def by_row(self, array: Array) -> Array:
        """(S, N, ...) back in the table's order."""
        return by_row(array, self.rows, self.real)


def assemble(request: Request) -> Study:
    """Check the request's tables against its formula, and stack them."""
    data, clock, groups = _read_data(request)
    sheet = data.sheet
    inputs, dose_sheet = side_sheet(request.inputs, "inputs"), side_sheet(request.doses, "doses")
    system = build_system(context_of(request, sheet, inputs, dose_sheet, clock, groups))
    rows, real = arrange(data.series, data.times, len(groups))
    times = data.times[rows]

    line = None if inputs is None else Timeline.of(inputs, groups, clock)
    knowns, entries = read_knowns(request, system, data, line, clock, groups)
    doses = None
    if dose_sheet is not None:
        meanings = dict(zip(system.context.doses, system.dose_values))
        doses = read_doses(dose_sheet, system, groups, clock, meanings.__getitem__)
    dose_times = fixed_times(doses, system, knowns)
    t0 = starting_times(request, times, dose_times, clock, groups)
    if request.t0 is not None or doses is not None or inputs is not None:
        times = snap(times, landmarks(t0, dose_times, entries))
        early, mend = times < t0[:, None], "Give an earlier `t0`, or drop the row."
        sheet.refuse(by_row(early, rows, real), clock.column, "the time {} is before t0", mend)
    for entry in entries:
        name = system.knowns[entry.known].name
        needed = varies(entry) | (name in system.context.inputs)
        check_span(entry, name, needed, t0, times[:, -1], clock, groups)
    knowns, varying = settle_inputs(system, knowns, entries, t0)

    coefficients, coding = code_covariates(system, sheet, rows)
    lower, upper = bound_arrays(request.bounds, system, coefficients, groups)
    blank = np.full((*times.shape, len(system.observed)), np.nan)
    problem = Problem(
        system=system,
        noise=noise_model(system, request.noise, request.sigma),
        initial=tuple(system.initial.items()),
        t0=t0,
        times=times,
        values=blank,
        given=np.zeros(blank.shape, dtype=bool),
        weights=None,
        sides=None,
        openings=windows.openings(system.observed, times, t0),
        sizes=np.zeros((len(t0), len(system.states))),
        knowns=knowns,
        inputs=varying,
        doses=doses,
        coding=coding,
        lower=lower,
        upper=upper,
    )
    check_doses(problem, clock, groups)
    if request.priors:
        problem = with_priors(problem, request.priors, coefficients, groups)
    problem, notes = with_measurements(problem, request, sheet, groups, rows, real)
    problem = with_process(problem, request.process)
    notes += notes_on_peaks(problem, clock, groups)
    notes += notes_on_unused(system) + notes_on_pooling(system, problem.noise)
    return Study(request, problem, sheet, clock, groups, rows, real, coefficients, notes)


def _read_data(request: Request) -> tuple[Timeline, Clock, Groups]:
    """Each row's series and time."""
    sheet = Sheet(with_index_as_columns(request.data))
    time = find_time(request, sheet)
    if not len(sheet.frame):
        raise DataError("The data has too few rows: none. Check how it was read or filtered.")
    grouping = tuple(sheet.find(name, "`groups`") for name in request.groups)
    if time in grouping:
        raise DataError(f"{time!r} is the time, so it cannot tell series apart. Mend `groups`.")
    groups, series = Groups.of(sheet, grouping)
    if grouping:
        sheet = replace(sheet, groups=grouping)
    clock, times = Clock.of(sheet, time)
    return Timeline(sheet, np.arange(len(times)), series, times, is_data=True), clock, groups
