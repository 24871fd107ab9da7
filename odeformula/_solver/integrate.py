"""The solved ODE, series by series, by LSODA at a tight tolerance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._observations.problem import Problem
from .._stacks import at
from .._system.system import Quantity, System
from .._types import Array
from .mesh import Mesh, lay_out

RTOL = 1e-11
# Absolute tolerances, over the relative one and a state's size. The first keeps a state that
# decays by many orders accurate in its logarithm; the second serves where rounding defeats it.
_ATOLS = (1e-7, 0.1)
_MANY, _TOGETHER = 20, 20_000  # the series worth solving as one system, and its most unknowns
_STEPS_IN_RECORD, _STEPS_IN_WAVE = 1000, 20  # at least, under a forcing
_OVERFLOW, _UNDERFLOW = 1e150, 1e-130
_SHORTEST = 1e-15  # of the time: a step this short is about to be lost in rounding
PATIENT = 3_000_000  # evaluations of the rates, for a solve that the user asked for


class _OutOfWork(ArithmeticError):
    pass


def lsoda(rates: Callable[..., Any], start: Any, times: Array, **options: Any) -> Array | None:
    """`odeint`, with None for a failure of any kind."""
    from scipy.integrate import odeint  # slow to import, and a direct fit may never need it

    last, end = np.nan, float(times[-1]) * (1 - 1e-12)  # the last step may be any length

    capped = options.get("hmax", np.inf) < np.inf

    def watched(states: Array, time: float) -> Any:
        # Older SciPy prints to standard output when its step vanishes or a rate is not finite.
        nonlocal last
        values, step, last = rates(states, time), abs(time - last), time
        total = sum(values) if isinstance(values, list) else values.sum()
        if (0 < step < _SHORTEST * time and time < end) or not math.isfinite(total):
            raise _OutOfWork
        # As a pulse wakes, its rate passes through sizes that underflow to NaN inside LSODA.
        return np.where(np.abs(values) < _UNDERFLOW, 0.0, values) if capped else values

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            path, report = odeint(
                watched, start, times, full_output=True, tcrit=times[-1:], **options
            )
    except (ArithmeticError, ValueError):
        return None
    # As a solution blows up the step can shrink to 0, and odeint then still reports success.
    reached = report["tcur"][-1] >= times[-1] * (1 - 1e-9) and np.abs(path).max() < _OVERFLOW
    return path if report["message"] == "Integration successful." and reached else None


def longest_steps(system: System, parameters: Array, conditions: Array, spans: Array) -> Array:
    """(S,) for an adaptive solver, whose step grows without limit while a forcing lies still."""
    if not system.forced:
        return np.full(len(spans), np.inf)
    longest = np.where(spans > 0, spans, np.inf)
    if system.frequencies:
        knowns = conditions[:, : len(system.knowns)]
        fastest = np.abs(system.constants(system.frequencies)(parameters, knowns)[0]).max(axis=1)
        longest = np.fmin(longest, 2 * np.pi / _STEPS_IN_WAVE / fastest.clip(1e-300))
    return np.asarray(longest)


def initial_states(problem: Problem, unknowns: Array) -> tuple[Array, Array]:
    """z(t0) (S, n), and its derivative (S, n, p + q) in each series' parameters and own states."""
    start = problem.system.start(problem.initial)
    return start(
        problem.t0[:, None], problem.parameters(unknowns), problem.own(unknowns), problem.knowns
    )


def integrate(
    system: System,
    mesh: Mesh,
    parameters: Array,
    start: Array,
    work: int = PATIENT,
    anchors: Array | None = None,
    rtol: float = RTOL,
) -> Array:
    """The states (S, K, n) at the nodes; NaN from the stretch on where the solver gave up.

    The solver starts afresh at every jump, and from `anchors` (S, K, n) where those are not NaN.
    """
    stops = np.zeros(mesh.times.shape, dtype=bool)
    stops[:, 1:-1] = (mesh.conditions[:, 1:] != mesh.conditions[:, :-1]).any(axis=2)
    if mesh.slopes is not None:
        stops[:, 1:-1] |= (mesh.slopes[:, 1:] != mesh.slopes[:, :-1]).any(axis=2)
    if mesh.events is not None:
        stops |= mesh.events.target >= 0
    if anchors is not None:
        stops |= ~np.isnan(anchors[..., 0])
    stops[:, 0] = stops[:, -1] = True
    states = np.full((*mesh.times.shape, start.shape[1]), np.nan)
    states[:, 0] = start
    waiting = np.flatnonzero(np.isfinite(start).all(axis=1))
    spans = (mesh.times[:, -1] - mesh.times[:, 0]) / _STEPS_IN_RECORD
    longest = np.full(len(spans), np.inf)
    if mesh.steps.size:
        longest = longest_steps(system, parameters, mesh.conditions[:, 0], spans)
    plain = mesh.slopes is None and mesh.events is None and not system.jumps_with_state
    if (
        len(waiting) >= _MANY
        and plain
        and not stops[:, 1:-1].any()
        and (mesh.times == mesh.times[0]).all()
    ):
        waiting = _side_by_side(system, mesh, parameters, states, waiting, longest, rtol)
    for s in waiting.tolist():
        left, edges = [work], np.flatnonzero(stops[s]).tolist()
        for first, last in pairwise(edges):
            rates = _rates(system, mesh, parameters, s, first, left)
            times = mesh.times[s, first : last + 1]
            path = _stretch(system, rates, states[s, first], times, longest[s], rtol)
            if path is None:
                break
            states[s, first : last + 1] = path
            if anchors is not None and not np.isnan(anchors[s, last, 0]):
                states[s, last] = anchors[s, last]
            if mesh.events is not None and (i := mesh.events.target[s, last]) >= 0:
                states[s, last, i] = after_bolus(
                    system, i, path[-1, i], mesh.events.amounts[s, last, 0]
                )
    return states


def _side_by_side(
    system: System,
    mesh: Mesh,
    parameters: Array,
    states: Array,
    which: Array,
    longest: Array,
    rtol: float,
) -> Array:
    """Fill in the `states` of series that share their times as one system; return those left."""
    if len(which) < _MANY:
        return which
    start, times, field = states[which, 0], mesh.times[0], system.field(())
    values, conditions, n = parameters[which], mesh.conditions[which, 0], start.shape[1]
    left = [2000 + 40 * len(times) + 4 * _STEPS_IN_RECORD * system.forced]

    def rates(flat: Array, elapsed: float) -> Array:
        spend(left)
        now = np.array([times[0] + elapsed])
        return field.rows(
            (len(which),), now, flat.reshape(start.shape), values, conditions
        ).T.ravel()

    path = None
    if start.size <= _TOGETHER and times[-1] > times[0]:
        absolute = _absolute(system, _sizes(rates, start, times - times[0]), _ATOLS[0], rtol)
        options = {
            "ml": n - 1,
            "mu": n - 1,
            "rtol": rtol,
            "atol": absolute.ravel(),
            "mxstep": PATIENT,
            "hmax": longest[which].min(),
        }
        path = lsoda(rates, start.ravel(), times - times[0], **options)
    if path is None:
        parts = np.array_split(which, 6)
        return np.concatenate(
            [_side_by_side(system, mesh, parameters, states, p, longest, rtol) for p in parts]
        )
    states[which] = path.reshape(len(times), *start.shape).swapaxes(0, 1)
    return which[:0]


def spend(left: list[int]) -> None:
    left[0] -= 1
    if left[0] < 0:
        raise _OutOfWork


def _sizes(rates: Callable[..., Any], start: Array, elapsed: Array) -> Array:
    """The sizes of the states (..., n). One at 0 takes its first rate's, or else its peers'."""
    sizes = np.abs(start)
    if sizes.all():
        return sizes
    grown = np.abs(rates(start.ravel(), 0.0)).reshape(start.shape) * elapsed[elapsed > 0][0]
    sizes = np.where(sizes > 0, sizes, grown)
    return np.where(sizes > 0, sizes, np.where(sizes > 0, sizes, 1.0).min(axis=-1, keepdims=True))


def _absolute(system: System, sizes: Array, share: float, rtol: float) -> Array:
    relative = [not state.transform.unitless for state in system.states]
    return np.where(relative, np.maximum(share * rtol * sizes, 1e-140), rtol)


def after_bolus(system: System, state: int, before: Array, amount: Array) -> Array:
    transform = system.states[state].transform
    with np.errstate(all="ignore"):
        return transform.forward(transform.inverse(before) + amount)


def _rates(
    system: System, mesh: Mesh, parameters: Array, s: int, link: int, left: list[int]
) -> Callable[[Array, float], list[float]]:
    """The rates from a link on, in time since its start, until the work `left` is spent."""
    field, origin = system.field_of_floats(mesh.infused), float(mesh.times[s, link])
    numbers = parameters[s].tolist() + mesh.conditions[s, link].tolist()
    slopes = (
        [] if mesh.slopes is None else [0.0] * parameters.shape[1] + mesh.slopes[s, link].tolist()
    )

    def rates(states: Array, elapsed: float) -> list[float]:
        spend(left)
        now = [a + b * elapsed for a, b in zip(numbers, slopes)] if slopes else numbers
        return field(origin + elapsed, states.tolist(), now)

    return rates


def _stretch(
    system: System,
    rates: Callable[..., Any],
    start: Array,
    times: Array,
    longest: float,
    rtol: float,
) -> Array | None:
    elapsed = times - times[0]
    if elapsed[-1] == 0:
        return np.repeat(start[None], len(times), axis=0)
    try:
        sizes = _sizes(rates, start, elapsed)
    except (ArithmeticError, ValueError):
        return None
    for share in _ATOLS:
        absolute = _absolute(system, sizes, share, rtol)
        path = lsoda(rates, start, elapsed, rtol=rtol, atol=absolute, mxstep=PATIENT, hmax=longest)
        if path is not None:
            return path
    return None


def solve(
    problem: Problem, unknowns: Array, work: int = PATIENT, anchors: Array | None = None
) -> tuple[Mesh, Array]:
    """The mesh and the states on it. `anchors` (S, N, n) are states to restart from, by row."""
    parameters = problem.parameters(unknowns)
    mesh = lay_out(problem, parameters)
    start = initial_states(problem, unknowns)[0]
    if anchors is not None:
        by_row, anchors = anchors, np.full((*mesh.times.shape, start.shape[1]), np.nan)
        anchors[np.arange(problem.series)[:, None], mesh.rows] = by_row
    return mesh, integrate(problem.system, mesh, parameters, start, work, anchors)


def evaluate(
    problem: Problem, quantities: Sequence[Quantity], mesh: Mesh, parameters: Array, states: Array
) -> tuple[Array, Array]:
    """Quantities (S, N, k) at the rows, on their own scale, and derivatives (S, N, k, 2n + p).

    Those are in the states at the row, the states at its window's opening, and the parameters.
    """
    outputs = problem.system.outputs(tuple(quantity.expression for quantity in quantities))
    now, times = at(states, mesh.rows), problem.times[..., None]
    values, derivatives = outputs(times, now, now, parameters[:, None], mesh.row_knowns)
    for c, quantity in enumerate(quantities):
        if quantity.changes and mesh.openings is not None:
            earlier = at(states, mesh.openings[..., c])
            value, derivative = outputs(times, now, earlier, parameters[:, None], mesh.row_knowns)
            values[..., c], derivatives[:, :, c] = value[..., c], derivative[:, :, c]
    return values, derivatives


def observe(problem: Problem, mesh: Mesh, parameters: Array, states: Array) -> tuple[Array, Array]:
    """The same for the observed names, on the noise's scale: the means (S, N, c)."""
    values, derivatives = evaluate(problem, problem.system.observed, mesh, parameters, states)
    if all(family.scale.name == "identity" for family in problem.noise.families):
        return values, derivatives
    means, slopes = problem.on_noise_scale(values)
    return means, derivatives * slopes[..., None]


def solved_means(problem: Problem, unknowns: Array, work: int = PATIENT) -> tuple[Array, Array]:
    """The means (S, N, c) and the states (S, N, n) at the rows."""
    with np.errstate(all="ignore"):
        mesh, states = solve(problem, unknowns, work)
        return observe(problem, mesh, problem.parameters(unknowns), states)[0], at(
            states, mesh.rows
        )
