"""The kernel's one entry: compiled once, kept on disk, and stopped by Ctrl-C."""

from __future__ import annotations

import hashlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import njit, typeof
from numba.core import event

from ..._types import Array
from . import series as one
from .base import DEEPEST, OPTIONS, RISEN, RTOL, Code, Work, copy, fill, pasted

_INLINE_WORK = 3e7  # numbers moved by steps, about a tenth of a second, before a thread takes over
_EXPECTED = 1e-4  # of the least amount at the start: the size expected of a state that starts at 0
_FAINT = 1e-4  # of that: a state that stays smaller is solved again, at its own size
_SHARE = 16  # series: fewer are not worth a thread
_LOCK = threading.Lock()
_loaded: list[Any] = []


class Batch(NamedTuple):
    """S series, each with M times, K events, n states and m columns of sensitivities."""

    t0: Array  # (S,)
    times: Array  # (S, M) in order
    codes: Array  # (S, K, 5), as in `Timetable`
    numbers: Array  # (S, K, 5)
    terms: Array  # (S, any, 1 + m)
    slots: Array  # (S, those that the caller fills)
    start: Array  # (S, n + n·m)
    units: Array  # (S, m)
    sizes: Array  # (S, n) where the data shows them, else 0
    depths: Array  # (n,) negative on a scale that has no unit
    longest: Array  # (S,) steps
    guide: Array  # (S, M or 0, the system's states)
    gains: Array  # (S,)
    restart: bool
    rtol: float
    steps: int  # for each series
    spare: int  # the length of the field's slots and outputs, at most
    out: Array  # (S, M, n + n·m)
    spent: Array  # (S,) steps


@pasted
def _solve_series(
    code: Code, work: Work, series: Any, batch: Batch, s: int, steps: int, stop: Array
) -> int:
    """Choose each state's expected size, so that no unit matters; solve; and count the steps.

    If a state stayed far below that size, or sank past its depth and rose again, solve once more.
    """
    start, sizes, expected, least = batch.start[s], batch.sizes[s], work.ranges[2], np.inf
    for i in range(work.n):
        for size in (abs(start[i]), sizes[i]):
            least = min(least, size) if size > 0 and batch.depths[i] >= 0 else least
    for i in range(work.n):
        size = sizes[i] if sizes[i] > 0 else least if least < np.inf else 1.0
        expected[i] = _EXPECTED * size * (start[i] == 0)
    depths, first, spent = work.ranges[3], series.running[work.n :], 0
    copy(batch.depths, depths)
    copy(expected, first[: work.n])
    for attempt in range(3):
        fill(work.slots, 0.0)
        copy(batch.slots[s], work.slots[: batch.slots.shape[1]])
        work.slots[code.columns] = work.m
        one.reset(work, series, start)
        left, again = one.run(code, work, series, steps, stop), False
        spent, failed = spent + steps - left, np.isnan(series.out[-1, 0])
        for i in range(work.n):
            peak = max(-work.ranges[0, i], work.ranges[1, i])
            if attempt and failed:  # as it was at first, it could be solved
                depths[i], expected[i], again = batch.depths[i], first[i], attempt == 1
            elif attempt == 0 and 0 < peak < _FAINT * expected[i] and sizes[i] == 0:
                expected[i], again = max(_EXPECTED * peak, 1e-30 * expected[i]), not failed
            elif attempt == 0 and work.ranges[4, i] == RISEN and depths[i] > DEEPEST:
                depths[i], again = DEEPEST, True
        if not again or (left < 0 and steps < batch.steps):
            break
    return spent


def _define(version: str) -> Any:
    """numba sees changes only to this file, and to `version`, which stands for all the others."""

    def solve(code: Code, batch: Batch, memory: Any, first: int, quota: int, stop: Array) -> int:
        """Solve from series `first` on, and return the one at which `quota` steps ran out."""
        n, m = len(batch.depths), batch.units.shape[1]
        rows, table, slots, small, ranges, matrix, due, order = memory
        small[0, RTOL] = batch.rtol if version else 0.0
        for s in range(first, len(batch.t0)):
            work = Work(
                n, m, small[0], rows[0], rows[1], rows[2], rows[3],
                table, small[1, :9], matrix, slots[0], slots[1], ranges,
                batch.units[s],
            )  # fmt: skip
            series = one.Series(
                batch.t0[s], batch.times[s], batch.codes[s], batch.numbers[s], batch.terms[s],
                batch.guide[s], batch.gains[s], batch.restart, batch.longest[s], batch.out[s],
                due, order, small[2],
            )  # fmt: skip
            allowed = max(min(quota, batch.steps), 0)
            batch.spent[s] = _solve_series(code, work, series, batch, s, allowed, stop)
            quota -= batch.spent[s]
            if (quota < 0 and allowed < batch.steps) or stop[0]:
                return s
        return len(batch.t0)

    return solve


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that the wait is for compiling."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said and sys.stderr is not None:
            print("odeformula: compiling the solver, which is done only once", file=sys.stderr)
        self.said = True

    def on_end(self, _: Any) -> None:
        pass


def sources_digest() -> str:
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "timetable.py"]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def _compiled(function: Any, arguments: tuple[Any, ...]) -> Any:
    """From numba's cache, which is written anew if damaged, and not used if it cannot be."""
    signature, options = tuple(map(typeof, arguments)), {"nogil": True, **OPTIONS}
    with event.install_listener("numba:compile", _Notice()):
        for damaged in (False, True):
            with suppress(Exception):  # unpickling can raise anything; a true fault recurs below
                kernel = njit(cache=True, **options)(function)
                if damaged:
                    kernel.recompile()  # which empties the cache
                return kernel.compile(signature)
        return njit(**options)(function).compile(signature)


def _memory(batch: Batch) -> tuple[Array, ...]:
    n, length, events = len(batch.depths), batch.start.shape[1], batch.codes.shape[1]
    shapes = (4, length), (9, length), (2, batch.spare), (3, 2 * n + 10), (5, n), (n, n), events
    return (*map(np.zeros, shapes), np.zeros(events, np.int64))


def solve_batch(code: Code, batch: Batch, threads: int = 1) -> None:
    """Fill `batch.out`. Long work moves to other threads, so that this one can hear Ctrl-C."""
    memory, stop, count = _memory(batch), np.zeros(1, np.int64), len(batch.t0)
    with _LOCK:
        if not _loaded:
            _loaded.append(_compiled(_define(sources_digest()), (code, batch, memory, 0, 0, stop)))
    cost = batch.start.shape[1] * (1 + len(batch.depths) // 8) + batch.spare + 30
    first, threads = 0, max(min(threads, count // _SHARE), 1)
    if threads == 1:
        first = _loaded[0](code, batch, memory, 0, int(_INLINE_WORK / cost), stop)
    if first == count:
        return
    ends = np.linspace(first, count, threads + 1).astype(int).tolist()
    with ThreadPoolExecutor(threads) as pool:
        try:
            parts = [
                pool.submit(
                    _loaded[0],
                    code,
                    batch._replace(t0=batch.t0[:b]),
                    _memory(batch),
                    a,
                    2**62,
                    stop,
                )
                for a, b in pairwise(ends)
            ]
            while wait(parts, 0.2).not_done:  # on Windows a wait with no end is deaf to Ctrl-C
                pass
            for part in parts:
                part.result()
        finally:
            stop[0] = 1
