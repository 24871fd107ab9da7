"""When the solver must report, and when something jumps. No parameter's value enters here.

A row at the time of an event comes before it: a sample at a dose's time is taken before the dose.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._observations.conditions import knowns_at
from .._observations.problem import DURATION, TIME, Problem
from .._stacks import Stacked, at
from .._system.functions import Expr
from .._system.system import TIME as CLOCK
from .._types import Array

KIND, TARGET = 3, 4  # the places in an event's codes, after those of a dose's three fields
BOLUS, INFUSION, END, SWITCH, INPUT = range(5)


@dataclass(frozen=True)
class Timetable(Stacked):
    """An event's time, amount and duration are each a number plus a term that `codes` names.

    Term 0 is nothing, and the others are `terms`. An input's amount is its value, and its duration
    its slope; a switch is turned on if its amount is positive.
    """

    times: Array  # (S, M) in order
    rows: Array | None  # (S, N) each row's place among them, unless that is its own
    openings: Array | None  # (S, N, c) the place where each window opens
    row_knowns: Array  # (S, N or 1, knowns)
    numbers: Array  # (S, K, 3), with an infinite time in the padding
    codes: Array  # (S, K, 5)
    terms: tuple[Expr, ...]

    @classmethod
    def of(cls, problem: Problem) -> Timetable:
        system, times, rows, openings = problem.system, problem.times, None, None
        if problem.openings is not None:
            opens = np.fmax(problem.openings, problem.t0[:, None, None])
            times = np.concatenate([times, opens.reshape(len(times), -1)], axis=1)
        if problem.openings is not None or (times[:, 1:] < times[:, :-1]).any():
            order = np.argsort(times, axis=1, kind="stable")
            places, count = np.argsort(order, axis=1), problem.times.shape[1]
            times, rows = at(times, order), places[:, :count]
            if problem.openings is not None:
                openings = places[:, count:].reshape(problem.openings.shape)
        slopes = tuple(g.diff(CLOCK) for g in system.switches.values())
        terms = system.step_times + slopes + (problem.doses.expressions if problem.doses else ())
        row_knowns = knowns_at(problem, problem.times)
        return cls(
            np.ascontiguousarray(times), rows, openings, row_knowns, *_events(problem), terms
        )


def _events(problem: Problem) -> tuple[Array, Array]:
    system, doses, count = problem.system, problem.doses, problem.series
    first, steps = len(system.parameters) + len(system.knowns), len(system.switches)
    parts: list[tuple[Array, Array]] = [
        (np.zeros((count, steps, 3)), np.zeros((count, steps, 5), dtype=np.int64))
    ]
    for j in range(steps):
        parts[0][1][:, j] = 1 + j, 1 + steps + j, 0, SWITCH, first + j
    for j, entry in enumerate(problem.inputs):
        numbers = np.stack([entry.times, entry.values, np.zeros(entry.times.shape)], axis=2)
        if entry.linear:
            gaps = np.diff(entry.times)
            numbers[:, :-1, DURATION] = np.diff(entry.values) / np.where(gaps > 0, gaps, np.inf)
        else:
            numbers[:, 1:, TIME][np.diff(entry.values) == 0] = np.inf
        codes = np.zeros((*entry.times.shape, 5), dtype=np.int64)
        codes[..., KIND], codes[..., TARGET] = INPUT, first + steps + 3 * j
        parts.append((numbers, codes))
    if doses is not None:
        inflow = len(system.states) + np.searchsorted(doses.infused, doses.state)
        for kind in (INFUSION, END) if doses.infused else (INFUSION,):
            numbers = doses.numbers.copy()
            numbers[(doses.state < 0) | (~doses.infusion & (kind == END)), TIME] = np.inf
            terms = np.where(doses.choice < 0, 0, doses.choice + 1 + 2 * steps)
            what = (
                np.where(doses.infusion, kind, BOLUS),
                np.where(doses.infusion, inflow, doses.state),
            )
            parts.append((numbers, np.dstack([terms, *what]).astype(np.int64)))
    if len(parts) == 1:
        return parts[0]
    numbers, codes = (np.concatenate(arrays, axis=1) for arrays in zip(*parts))
    # Nearly in order, which leaves the kernel little to sort, and without the padding.
    due = numbers[..., TIME] + numbers[..., DURATION] * (codes[..., KIND] == END)
    order = np.argsort(due, axis=1, kind="stable")[:, : np.isfinite(due).sum(axis=1).max()]
    return np.ascontiguousarray(at(numbers, order)), np.ascontiguousarray(at(codes, order))
