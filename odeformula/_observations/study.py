"""A request to a `Study`: the arrays that estimators need, and the labels that views do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import DataError, FormulaError, choices, listed, warn
from .._language.statements import parse_formula
from .._system.build import build_system
from .._system.system import Context, System
from .._types import Array
from . import cells, windows
from .clock import Clock
from .columns import Sheet, time_columns, with_index_as_columns
from .covariates import code_covariates
from .doses import check_not_early, dose_texts, fixed_times, read_doses
from .inputs import Timeline, check_span, read_input, time_column, value_at, varies
from .problem import Input, Problem
from .request import Request, one_of
from .series import Groups, arrange
from .unknowns import bound_arrays

_SAME = 1e-12  # a cell this close to a known initial state, relatively, only repeats it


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
    notes: list[str]  # what was assumed of the data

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
        return self.coefficients + [name + mark for mark in marks for name in self.own_names]

    def by_row(self, array: Array) -> Array:
        """(S, N, ...) back in the table's order."""
        out = np.empty((len(self.sheet.frame), *array.shape[2:]), dtype=array.dtype)
        out[self.rows[self.real]] = array[self.real]
        return out


def assemble(request: Request) -> Study:
    sheet = Sheet(with_index_as_columns(request.data))
    time = _time_column(request, sheet)
    if not len(sheet.frame):
        raise DataError("The data has too few rows: none. Check how it was read or filtered.")
    grouping = tuple(sheet.find(name, "`groups`") for name in request.groups)
    groups, series = Groups.of(sheet, grouping)
    sheet = replace(sheet, groups=grouping)
    clock, times = Clock.of(sheet, time)
    data = Timeline(sheet, np.arange(len(times)), series, times, is_data=True)
    inputs = (
        None
        if request.inputs is None
        else Sheet(with_index_as_columns(request.inputs), "the inputs table")
    )
    doses = None if request.doses is None else Sheet(request.doses, "the doses table")
    system = build_system(_context(request, sheet, inputs, doses, clock, groups))
    rows, real = arrange(series, times, len(groups))
    times = times[rows]

    lines = [data] if inputs is None else [Timeline.of(inputs, groups, clock), data]
    knowns, entries = _knowns(request, system, lines, clock, groups)
    meanings = dict(zip(system.context.doses, system.dose_values))
    dosing = doses and read_doses(doses, system, groups, clock, meanings.__getitem__)
    dose_times = fixed_times(dosing, system, knowns)
    t0 = _t0(request, clock, np.minimum(times[:, 0], dose_times.min(axis=1)), groups)
    if request.t0 is not None:
        mend = "Give an earlier `t0`, or drop the row."
        sheet.refuse(data.times < t0[series], time, "the time {} is before t0", mend)
        check_not_early(dose_times, t0, groups)
    for entry in entries:
        name = system.knowns[entry.known].name
        needed = varies(entry) | (name in system.context.inputs)
        check_span(entry, name, needed, t0, times[:, -1], groups)
    knowns, varying = settle_inputs(system, knowns, entries, t0)

    coefficients, coding = code_covariates(system, sheet, rows)
    blank = np.full((*times.shape, len(system.observed)), np.nan)
    problem = Problem(
        system=system,
        noise=cells.noise_model(system, request.noise, request.sigma),
        initial=tuple(system.initial.items()),
        t0=t0,
        times=times,
        values=blank,
        given=np.zeros(blank.shape, dtype=bool),
        weights=None,
        sides=None,
        openings=windows.openings(system.observed, times, t0),
        knowns=knowns,
        inputs=varying,
        doses=dosing or None,
        coding=coding,
        lower=np.empty((1, 0)),
        upper=np.empty((1, 0)),
    )
    lower, upper = bound_arrays(request.bounds, system, coefficients, groups)
    problem = replace(problem, lower=lower, upper=upper)
    return _measured(Study(request, problem, sheet, clock, groups, rows, real, coefficients, []))


def _time_column(request: Request, sheet: Sheet) -> str:
    statements = parse_formula(request.formula)
    defined = [line.name for line in statements if line.kind in ("equation", "shorthand")]
    if request.time is not None:
        time = sheet.find(request.time, "`time`", defined)
        if time in defined:
            raise FormulaError(f"{time!r} cannot be both the time and a state. Rename the state.")
        return time
    columns = sheet.frame.columns.tolist()
    found = time_columns(columns, defined)
    if not found and "T" in columns:
        written = {name for line in statements for node in line.nodes() for name in node.names()}
        found = [] if "T" in (*written, *defined) else ["T"]
    if len(found) != 1:
        raise DataError(
            f"Which column is the time? Name it with time=... (--time). "
            f"The {'candidates' if found else 'columns'} are: {listed(found or columns)}."
        )
    return found[0]


def _context(
    request: Request,
    sheet: Sheet,
    inputs: Sheet | None,
    doses: Sheet | None,
    clock: Clock,
    groups: Groups,
) -> Context:
    return Context(
        formula=request.formula,
        time=clock.column,
        columns=tuple(column for column in sheet.frame.columns.tolist() if column != clock.column),
        inputs=input_columns(inputs, clock, groups) if inputs else (),
        fixed=tuple(request.fixed),
        initial=tuple((n, v if isinstance(v, str) else None) for n, v in request.initial.items()),
        doses=dose_texts(doses, clock) if doses else (),
        simulated=request.simulated,
    )


def input_columns(sheet: Sheet, clock: Clock, groups: Groups) -> tuple[str, ...]:
    keys = {name.casefold() for name in (time_column(sheet, clock), *groups.columns)}
    return tuple(column for column in sheet.frame if column.casefold() not in keys)


def _knowns(
    request: Request, system: System, lines: list[Timeline], clock: Clock, groups: Groups
) -> tuple[Array, list[Input]]:
    """Every known's first value in each series, and the rows of those that are columns."""
    columns = [known.name for known in system.knowns if known.kind == "column"]
    for name, rule in request.interpolate.items():
        one_of(rule, f"`interpolate` for {name!r}", ("linear", "hold"))
        if name not in columns:
            raise FormulaError(f"`interpolate` names {name!r}. {choices(name, columns, 'inputs')}")
    if request.inputs is not None and not set(columns) & set(system.context.inputs):
        raise DataError(
            f"The formula uses no column of the inputs table ({listed(system.context.inputs)}). "
            f"It takes these names as parameters: {listed(system.parameters)}. Check the spelling."
        )
    if twice := set(columns) & set(system.context.inputs) & set(system.context.columns):
        raise DataError(f"{listed(twice)} is in both the data and the inputs table. Keep one.")
    knowns, entries = np.empty((len(groups), len(system.knowns))), []
    for k, known in enumerate(system.knowns):
        if known.kind == "column":
            line = lines[0] if known.name in system.context.inputs else lines[-1]
            linear = request.interpolate.get(known.name) == "linear"
            entries.append(read_input(line, known.name, k, linear, groups))
            knowns[:, k] = entries[-1].values[:, 0]
        elif known.kind == "date":
            if clock.kind == "number":
                raise FormulaError(
                    f"The formula has the quoted time {known.name!r}, but the data's times are "
                    "numbers. Write a number, without quotes."
                )
            knowns[:, k] = clock.convert(known.name, "the formula")[0]
        else:
            knowns[:, k] = (request.fixed if known.kind == "fixed" else request.initial)[known.name]
    return knowns, entries


def settle_inputs(
    system: System, knowns: Array, entries: list[Input], t0: Array
) -> tuple[Array, list[Input]]:
    """The knowns at t0, and the inputs that are no constants."""
    knowns = knowns.copy()
    for entry in entries:
        knowns[:, entry.known] = value_at(entry, t0[:, None])[0][:, 0]
    varying = [entry for entry in entries if varies(entry).any()]
    for known in (system.knowns[entry.known] for entry in varying):
        if any(e.has(known.symbol) for e in (*system.switches.values(), *system.dose_values)):
            raise DataError(
                f"The column {known.name!r} sets a step or a dose, so it needs one value in each "
                "series, but it changes. Make it constant, or pass `groups`."
            )
    return knowns, varying


def _t0(request: Request, clock: Clock, first: Array, groups: Groups) -> Array:
    if request.t0 is not None and not (isinstance(request.t0, str) and request.t0 == "first"):
        if np.ndim(request.t0) or isinstance(request.t0, dict):
            raise FormulaError('`t0` is one time for all series, or "first".')
        return np.full(len(first), clock.convert(request.t0, "`t0`")[0])
    if request.t0 is None and request.initial and first.any():
        s = int(np.argmax(first != 0))
        message = (
            f"When do the initial states hold? The first time{groups.named(s)} is {first[s]:g}, "
            'not 0. Pass t0=0 (--t0 0) if they hold at time 0, or t0="first" if at the first time.'
        )
        if not request.simulated:
            raise DataError(message)
        warn(f"{message} The first time was used.")
    return first


def _known_at_t0(study: Study) -> Array:
    """Each observed name's value at t0 (S, c) where that needs nothing estimated, else NaN."""
    problem, system = study.problem, study.system
    t0 = problem.t0[:, None]
    # Two unrelated guesses at the unknowns: what comes out the same does not depend on them.
    guesses = np.sqrt([0.13, 0.41])[:, None, None] / np.sqrt(np.arange(2, 1000))
    parameters, free = guesses[..., : len(system.parameters)], guesses[..., : len(system.free)]
    states = system.start(problem.initial)(t0, parameters, free, problem.knowns)[0]
    for i in system.known_initial:
        if not (finite := np.isfinite(states[0, :, i])).all():
            state = system.states[i]
            raise DataError(
                f"The initial value of {state.name!r}{study.groups.named(int(np.argmin(finite)))} "
                f"must be {state.transform.domain} for d({state.label}). `initial` is on the "
                f"state's own scale: mend it, or write d({state.name})."
            )
    observed = system.outputs(tuple(quantity.expression for quantity in system.observed))
    values = observed(t0, states, states, parameters, problem.knowns)[0]
    return np.where(values[0] == values[1], values[0], np.nan)


def _measured(study: Study) -> Study:
    """The study with its table's measurements in."""
    request, problem, system, sheet = study.request, study.problem, study.system, study.sheet
    censored = cells.for_each_observed(request.censored, system, "censored")
    weighted = cells.for_each_observed(request.weights, system, "weights")
    read = [cells.read_cells(sheet, str(q.column), c) for q, c in zip(system.observed, censored)]
    raw = {str(quantity.column): values for quantity, (values, _) in zip(system.observed, read)}
    values, given, notes = problem.values.copy(), problem.given.copy(), []
    sides = np.zeros(values.shape, dtype=np.int8) if request.censored else None
    weights = None if request.weights is None else np.ones(values.shape)
    start = _known_at_t0(study) if system.known_initial else None
    for c, (quantity, family) in enumerate(zip(system.observed, problem.noise.families)):
        column, (cell, side) = str(quantity.column), read[c]
        if sides is not None and side is not None:
            sides[..., c] = side[study.rows] * study.real
        if start is not None and not quantity.changes:
            s, r = np.nonzero((problem.times == problem.t0[:, None]) & study.real)
            same = np.abs(cell[study.rows[s, r]] - start[s, c]) <= _SAME * np.abs(start[s, c])
            given[s, r, c] = same if sides is None else same & (sides[s, r, c] == 0)
            cell = cell.copy()
            cell[study.rows[given[..., c]]] = np.nan
        scaled = cells.on_noise_scale(sheet, quantity, family, cell)
        values[..., c] = np.where(study.real, scaled[study.rows], np.nan)
        if weights is not None:
            row_weights = cells.read_weights(
                sheet, weighted[c], family, raw | {column: cell}, column
            )
            weights[..., c] = row_weights[study.rows]
        if quantity.changes and problem.openings is not None:
            opens, present = problem.openings[..., c], ~np.isnan(values[..., c])
            sheet.refuse(
                study.by_row(present & np.isnan(opens)),
                column,
                "the value {} is a change over a stretch that begins before t0",
                "Give an earlier `t0`: the time from which this first value was counted.",
            )
            notes += windows.uneven_note(quantity, (problem.times - opens)[present])
    sides = sides if sides is not None and sides.any() else None
    problem = replace(problem, values=values, given=given, sides=sides, weights=weights)
    return replace(study, problem=problem, notes=notes)
