"""One series, from t0 through its events to its last time.

After every jump the explicit method starts afresh, and hands over to the stiff one if stability
and not accuracy is what keeps its steps short.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..timetable import BOLUS, KIND, SINCE, UNTIL
from . import explicit, jumps, stiff
from .base import (
    AFLOAT,
    LAST,
    NOW,
    ORIGIN,
    RELAXED,
    RISEN,
    RTOL,
    SINGULAR,
    STEP,
    STIFFNESS,
    SUNK,
    Code,
    Work,
    call,
    compiled,
    copy,
    fill,
    inlined,
    pasted,
    slopes_of,
)

_HANDOVER = 3  # tests for stiffness in a row that must say so
_REMAINING = 100  # explicit steps to the next jump: fewer cost less than a stiff method's start
# Rounding in a rate can defeat the tolerance on a state that has all but vanished. So after every
# so many steps to one time, its depth is raised by this factor. An honest decay takes more steps
# at a finer tolerance, so they are counted in units of the tolerance to the power −1/5.
_PATIENCE, _RELAXATION = 32, 1e3
_SHORTEST = 1e-15  # of the time since the last jump: such a step is lost in rounding
_BACK = 100  # times its depth: a state that has risen so far shows the errors that it had below
_AFTER = 1e-30  # of a stretch: where it starts if a rate is infinite at its first moment
_FIRST = 1e-4  # of a stretch: a row that comes sooner does not shorten the first step
_OVERFLOW = 1e150
_PROBES = 4  # times in each step at which the thresholds are looked at


class Series(NamedTuple):
    """One series of a `Batch`, and memory for its events."""

    t0: float
    times: Array
    codes: Array
    numbers: Array
    terms: Array
    guide: Array
    gain: float
    restart: bool
    longest: float
    out: Array
    due: Array
    order: Array
    running: Array


@pasted
def run(code: Code, work: Work, series: Series, steps: int, stop: Array) -> int:
    """Fill `series.out` as far as the solve gets in so many steps, and return those left."""
    clock, times, due, order = work.clock, series.times, series.due, series.order
    events, event, row, waited = _sort_events(series), 0, np.int64(0), 0
    clock[ORIGIN], clock[NOW], clock[STEP], clock[RELAXED] = series.t0, 0.0, 0.0, 1.0
    patience = int(_PATIENCE * clock[RTOL] ** -0.2)
    jumps.settle(code, work)
    while True:
        now = clock[ORIGIN]
        while row < len(times) and times[row] <= now:
            copy(work.y, series.out[row])
            if code.visit:
                call(code.visit, now, work.y, work.slots, series.guide[row])
            elif len(series.guide):
                _steer(code, work, series, row)
            row += 1
        if row == len(times):
            return steps
        while event < events and due[order[event]] <= now:
            e, event = order[event], event + 1
            codes, numbers = series.codes[e], series.numbers[e]
            late = jumps.due_at(codes, numbers, series.terms) < now
            if not jumps.act(code, work, codes, numbers, series.terms, series.running, late):
                return steps
        until = times[row] if len(series.guide) else times[-1]
        until = min(until, due[order[event]]) if event < events else until
        end, implicit, crossed = until - now, np.bool_(False), np.int64(-1)
        if not explicit.start(code, work):
            clock[NOW] = _AFTER * end
            explicit.start(code, work)
        if clock[STEP] == 0:
            clock[STEP] = 0.01 * min(end, max(times[row] - now, _FIRST * end))
        while clock[NOW] < end and crossed < 0:
            steps, waited, clock[STEP] = steps - 1, waited + 1, min(clock[STEP], series.longest)
            if steps < 0 or stop[0] or not clock[STEP] > _SHORTEST * clock[NOW] + 1e-40 * end:
                return steps
            if waited % patience == 0 or clock[STEP] < SINGULAR * clock[NOW]:
                clock[RELAXED] *= _RELAXATION
            if not (stiff.step(code, work, end) if implicit else explicit.step(code, work, end)):
                continue
            reached = clock[NOW]
            if code.thresholds:
                crossed, reached = _first_crossing(code, work, implicit)
            while times[row] - now <= reached and times[row] < until:
                _interpolate(work, implicit, times[row] - now, series.out[row])
                row, waited, clock[RELAXED] = row + 1, 0, 1.0
            if crossed >= 0:
                _interpolate(work, implicit, reached, work.y)
                clock[NOW] = reached
                jumps.cross(code, work, crossed)
            if not _note_ranges(work):
                return steps
            held_back = clock[STIFFNESS] >= _HANDOVER and end - reached > _REMAINING * clock[STEP]
            if held_back and not implicit:
                implicit = np.bool_(held_back)
                stiff.start(work)
        clock[ORIGIN] = until if clock[NOW] >= end else min(now + clock[NOW], until)
        clock[NOW] = 0.0
        if times[row] <= clock[ORIGIN]:
            waited, clock[RELAXED] = 0, 1.0


@compiled
def _sort_events(series: Series) -> int:
    """Order the events that fall in their windows, in the table's order at ties; count them."""
    due, order, count = series.due, series.order, 0
    for e in range(len(due)):
        codes, numbers = series.codes[e], series.numbers[e]
        due[e] = jumps.due_at(codes, numbers, series.terms)
        if due[e] < numbers[SINCE] and codes[KIND] != BOLUS:
            due[e] = numbers[SINCE]
        if numbers[SINCE] <= due[e] < numbers[UNTIL] and due[e] > -np.inf:
            place, count = count, count + 1
            while place and due[order[place - 1]] > due[e]:
                order[place], place = order[place - 1], place - 1
            order[place] = e
    return count


@inlined
def _note_ranges(work: Work) -> bool:
    """And say whether the states are still of a sane size."""
    for i in range(work.n):
        if not abs(work.y[i]) < _OVERFLOW:
            return False
        work.ranges[0, i] = min(work.ranges[0, i], work.y[i])
        work.ranges[1, i] = max(work.ranges[1, i], work.y[i])
        floor = work.ranges[3, i] * max(work.ranges[1, i], -work.ranges[0, i])
        if work.ranges[4, i] == AFLOAT and abs(work.y[i]) < floor:
            work.ranges[4, i] = SUNK
        elif work.ranges[4, i] == SUNK and abs(work.y[i]) > _BACK * floor:
            work.ranges[4, i] = RISEN
    return True


@compiled
def _steer(code: Code, work: Work, series: Series, row: int) -> None:
    """Move each state towards its guide by the gain. A restart begins new sensitivities too."""
    guide = series.guide[row]
    for i in range(len(guide)):
        if guide[i] == guide[i]:
            work.y[i] = guide[i] + (1 - series.gain) * (work.y[i] - guide[i])
            slopes = slopes_of(work, work.y, i)
            for c in range(work.m):
                slopes[c] *= 1 - series.gain
            if series.restart:
                slopes[work.m - len(guide) + i] = 1.0
    if code.thresholds:
        jumps.settle(code, work)


@compiled
def _interpolate(work: Work, implicit: bool, time: float, into: Array) -> None:
    if implicit:
        stiff.weights(work, time)
    else:
        explicit.weights(work, time)
    w, k = work.mix, work.table
    for i in range(len(into)):
        early = w[1] * k[1, i] + w[2] * k[2, i] + w[3] * k[3, i] + w[4] * k[4, i]
        into[i] = w[0] * k[0, i] + (early + w[5] * k[5, i] + w[6] * k[6, i] + w[7] * k[7, i])


@pasted
def _guard_at(code: Code, work: Work, implicit: bool, time: float, j: int) -> Array:
    _interpolate(work, implicit, time, work.trial[: work.n])
    return jumps.guard(code, work, time, work.trial, j)  # type: ignore[no-any-return]


@compiled
def _first_crossing(code: Code, work: Work, implicit: bool) -> tuple[int, float]:
    """The threshold that the last step crossed first, and when, by bisection; or −1 and its end."""
    end, length = work.clock[NOW], work.clock[LAST]
    for probe in range(_PROBES - 1, -1, -1):
        first, when = -1, end
        for j in range(code.thresholds):
            high = end - length * probe / _PROBES
            values, low = _guard_at(code, work, implicit, high, j), high - length / _PROBES
            sliding = work.slots[code.amount + 2 + 2 * j]
            if jumps.margin(code, work, values, j) < (
                0.0 if sliding else -jumps.blur(work, values)
            ):
                for _ in range(60):
                    middle = (low + high) / 2
                    if jumps.margin(code, work, _guard_at(code, work, implicit, middle, j), j) < 0:
                        high = middle
                    else:
                        low = middle
                if first < 0 or high < when:
                    first, when = j, high
        if first >= 0:
            return first, when
    return -1, end


@compiled
def reset(work: Work, series: Series, start: Array) -> None:
    copy(start, work.y)
    fill(series.running[: work.n], 0.0)
    for row in range(len(series.times)):
        fill(series.out[row], np.nan)
    for i in range(work.n):
        work.ranges[0, i] = work.ranges[1, i] = start[i]
        work.ranges[4, i], work.inverse[i] = AFLOAT, np.inf
