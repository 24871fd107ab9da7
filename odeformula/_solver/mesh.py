"""The mesh: a node at t0, at every row, and wherever the rates or the states jump.

Link k leads from node k to node k + 1, under conditions that do not jump inside it. A bolus is
added at the end of the link into its node, and that node comes after any row at the same time:
a sample at a dose's time is taken before the dose.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._observations.inputs import value_at
from .._observations.problem import Problem
from .._stacks import Stacked, at
from .._types import Array


@dataclass(frozen=True)
class Events(Stacked):
    """What parameters can move. Gradients in the parameters are on a last axis of 1 + p."""

    shifts: Array  # (S, K, p) of each node's time
    target: Array  # (S, K) the state that gets a bolus, or -1
    amounts: Array  # (S, K, 1 + p) the bolus, then its gradient
    inflows: Array  # (S, K - 1, infused, p) the gradient of the infusion rates


@dataclass(frozen=True)
class Mesh(Stacked):
    times: Array  # (S, K)
    order: Array  # (S, K) what each node is for; the same order means the same nodes
    rows: Array  # (S, N) each row's node
    openings: Array | None  # (S, N, c) the node where each window opens
    conditions: Array  # (S, K - 1, conditions) at the start of each link
    slopes: Array | None  # their rates of change, if any input is linear
    row_knowns: Array  # (S, N or 1, knowns)
    events: Events | None
    infused: tuple[int, ...]
    fixed: int  # in `order`, the extra nodes end here, and the events follow

    @property
    def steps(self) -> Array:
        return self.times[:, 1:] - self.times[:, :-1]


def knowns_at(
    problem: Problem, times: Array, probes: Array | None = None
) -> tuple[Array, Array | None]:
    """The knowns (S, K or 1, knowns) at `times`, and their slopes if any has one."""
    if not problem.inputs:
        return problem.knowns[:, None], None
    knowns = np.repeat(problem.knowns[:, None], times.shape[1], axis=1)
    slopes = np.zeros_like(knowns)
    for entry in problem.inputs:
        knowns[..., entry.known], slopes[..., entry.known] = value_at(entry, times, probes)
    return knowns, slopes if any(entry.linear for entry in problem.inputs) else None


def conditions_at(
    problem: Problem, parameters: Array, times: Array, probes: Array
) -> tuple[Array, Array | None]:
    """The knowns and switches at `times`, on the side of any jump where `probes` lie."""
    knowns, slopes = knowns_at(problem, times, probes)
    if not problem.system.switches:
        return knowns, slopes
    constant = problem.knowns[:, None]
    switches = problem.system.switch_values(probes[..., None], parameters[:, None], constant)
    return _beside(knowns, switches), slopes


def _beside(left: Array, right: Array) -> Array:
    return np.concatenate([np.broadcast_to(left, (*right.shape[:2], left.shape[2])), right], axis=2)


def step_times(problem: Problem, parameters: Array) -> Array:
    """Each step's time and its gradient: (S, steps, 1 + p)."""
    return _with_gradient(problem, problem.system.step_times, parameters)


def dose_fields(problem: Problem, parameters: Array) -> Array:
    """Each dose's time, amount and duration, with their gradients: (S, D, 3, 1 + p)."""
    doses = problem.doses
    if doses is None:
        return np.zeros((problem.series, 0, 3, 1 + parameters.shape[1]))
    values = _with_gradient(problem, doses.expressions, parameters)
    values = np.concatenate([np.zeros((len(values), 1, values.shape[2])), values], axis=1)
    fields = at(values, doses.choice.reshape(len(values), -1) + 1).reshape(*doses.choice.shape, -1)
    fields[..., 0] += doses.numbers
    return fields


def _with_gradient(problem: Problem, expressions: tuple[object, ...], parameters: Array) -> Array:
    if not expressions:
        return np.zeros((problem.series, 0, 1 + parameters.shape[1]))
    values, gradient = problem.system.constants(expressions)(parameters, problem.knowns)
    return np.concatenate([values[..., None], gradient], axis=2)


def input_breaks(problem: Problem) -> list[Array]:
    return [entry.times for entry in problem.inputs]


def lay_out(problem: Problem, parameters: Array, extra: Array | None = None) -> Mesh:
    """The mesh for each series' parameters (S, p), with further nodes at `extra` (S, E)."""
    count, rows = problem.times.shape
    start, end = problem.t0[:, None], problem.times.max(axis=1, keepdims=True)
    shared = int(rows > 1 and (problem.times[:, 0] == problem.t0).all())  # the first row's node
    fixed = [start[:, shared:], problem.times]
    if problem.openings is not None:
        changes = np.flatnonzero((problem.openings != problem.times[..., None]).any(axis=(0, 1)))
        fixed += [np.fmax(problem.openings[..., c], start) for c in changes]
    fixed += [times for times in input_breaks(problem) if not np.array_equal(times, problem.times)]
    fixed += [] if extra is None else [extra]
    doses = dose_fields(problem, parameters)
    ends = (
        doses[:, :, 0] + doses[:, :, 2]
        if problem.doses and problem.doses.infused
        else doses[:, :0, 0]
    )
    moving = np.concatenate([step_times(problem, parameters), doses[:, :, 0], ends], axis=1)
    wanted = np.concatenate([*fixed, moving[..., 0]], axis=1)
    placed = np.minimum(np.fmax(wanted, start), end)
    order = np.argsort(placed, axis=1, kind="stable")
    node = np.empty_like(order)
    np.put_along_axis(node, order, np.arange(order.shape[1])[None], axis=1)
    times = at(placed, order)

    row_nodes = node[:, 1 - shared : 1 - shared + rows]
    openings = None
    if problem.openings is not None:
        openings = np.repeat(row_nodes[..., None], problem.openings.shape[2], axis=2)
        for i, c in enumerate(changes, 1):
            openings[..., c] = node[:, 1 - shared + i * rows :][:, :rows]
    middles = (times[:, :-1] + times[:, 1:]) / 2
    conditions, slopes = conditions_at(problem, parameters, times[:, :-1], middles)
    events, infused = None, problem.doses.infused if problem.doses else ()
    first = wanted.shape[1] - moving.shape[1]
    if moving.shape[1]:
        moving[..., 1:] *= (placed == wanted)[:, first:, None]
        events, inflows = _events(problem, moving, doses, node[:, first:], times.shape[1])
        conditions = _beside(conditions, inflows)
    conditions = np.broadcast_to(conditions, (count, times.shape[1] - 1, conditions.shape[2]))
    if slopes is not None:
        slopes = _beside(slopes, np.zeros_like(conditions[..., slopes.shape[2] :]))
    row_knowns = knowns_at(problem, problem.times)[0]
    return Mesh(
        times, order, row_nodes, openings, conditions, slopes, row_knowns, events, infused, first
    )


def _events(
    problem: Problem, moving: Array, fields: Array, nodes: Array, size: int
) -> tuple[Events, Array]:
    """The events at their `nodes`, and the infusion rates (S, K - 1, infused)."""
    count, width = len(nodes), moving.shape[2]
    series, doses = np.arange(count)[:, None], problem.doses
    shifts, amounts = np.zeros((count, size, width - 1)), np.zeros((count, size, width))
    shifts[series, nodes] = moving[..., 1:]
    target = np.full((count, size), -1)
    inflows = np.zeros((count, size, len(doses.infused) if doses else 0, width))
    if doses is not None:
        begins, stops = np.split(nodes[:, len(problem.system.switches) :], [fields.shape[1]], 1)
        target[series, begins] = np.where(doses.infusion, -1, doses.state)
        amounts[series, begins] = fields[:, :, 1]
        with np.errstate(all="ignore"):
            duration = np.where(fields[:, :, 2, :1] > 0, fields[:, :, 2, :1], np.nan)
            rate = fields[:, :, 1] / duration
            rate[..., 1:] -= rate[..., :1] * fields[:, :, 2, 1:] / duration
        for i, state in enumerate(doses.infused):
            mine = np.where((doses.infusion & (doses.state == state))[..., None], rate, 0.0)
            inflows[series, begins, i], inflows[series, stops, i] = mine, -mine
            running = np.zeros((count, size))
            running[series, begins], running[series, stops] = (
                mine[..., 0] != 0,
                -1.0 * (mine[..., 0] != 0),
            )
            # Where none is running the sum is 0 but for rounding, which would feed the state.
            inflows[:, :, i] = (
                inflows[:, :, i].cumsum(axis=1) * (running.cumsum(axis=1) > 0)[..., None]
            )
    return Events(shifts, target, amounts, inflows[:, :-1, :, 1:]), inflows[:, :-1, :, 0]


def split_links(times: Array, pieces: Array) -> Array:
    """The times (S, E) that cut each link into its number of equal `pieces` (S, K - 1)."""
    added = (pieces - 1).ravel()
    link = np.repeat(np.arange(added.size), added)
    rank = np.arange(len(link)) - np.repeat(np.cumsum(added) - added, added) + 1
    series, k = np.divmod(link, pieces.shape[1])
    sizes = np.bincount(series, minlength=len(times))
    extra = np.repeat(times[:, -1:], sizes.max(), axis=1)
    column = np.arange(len(link)) - (np.cumsum(sizes) - sizes)[series]
    extra[series, column] = times[series, k] + np.diff(times)[series, k] * rank / pieces[series, k]
    return extra


def interpolate(times: Array, known_times: Array, values: Array) -> Array:
    """Values (S, M, n), with NaN for gaps, at `times` (S, K): linear between, level beyond."""
    if (
        times.shape == known_times.shape
        and (times == known_times).all()
        and not np.isnan(values).any()
    ):
        return values.copy()
    out = np.full((*times.shape, values.shape[2]), np.nan)
    present = values == values
    for s, i in zip(*np.nonzero(present.any(axis=1))):
        kept = present[s, :, i]
        out[s, :, i] = np.interp(times[s], known_times[s, kept], values[s, kept, i])
    return out
