"""The solved ODE, series by series, by LSODA at a tight tolerance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint

from .._observations.problem import Problem
from .._stacks import at
from .._system.system import System
from .._types import Array
from .mesh import Mesh, lay_out

RTOL = 1e-11
# Absolute tolerances, over the relative one and a state's size. The first keeps a state that decays by many orders
# accurate in its logarithm; the second serves where rounding in the rates defeats the first.
_ATOLS = (1e-7, 0.1)
PATIENT = 3_000_000  # evaluations of the rates, for a solve that the user asked for


class _OutOfWork(ArithmeticError):
    pass


def lsoda(rates: Callable[..., Any], start: Any, times: Array, **options: Any) -> Array | None:
    """`odeint`, with None for a failure of any kind."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            path, report = odeint(rates, start, times, full_output=True, tcrit=times[-1:], **options)
    except (ArithmeticError, ValueError):
        return None
    return path if report["message"] == "Integration successful." and np.isfinite(path).all() else None


def initial_states(problem: Problem, unknowns: Array) -> tuple[Array, Array]:
    """z(t0) (S, n), and its derivative (S, n, p + q) in each series' parameters and own states."""
    start = problem.system.start(problem.initial)
    return start(problem.t0[:, None], problem.parameters(unknowns), problem.own(unknowns), problem.knowns)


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
    relative = np.array([not state.transform.unitless for state in system.states])
    for s in np.flatnonzero(np.isfinite(start).all(axis=1)):
        left, edges = [work], np.flatnonzero(stops[s]).tolist()
        for first, last in zip(edges, edges[1:]):
            rates = _rates(system, mesh, parameters, s, first, left)
            path = _stretch(rates, states[s, first], mesh.times[s, first : last + 1], relative, rtol)
            if path is None:
                break
            states[s, first : last + 1] = path
            if anchors is not None and not np.isnan(anchors[s, last, 0]):
                states[s, last] = anchors[s, last]
            if mesh.events is not None and (i := mesh.events.target[s, last]) >= 0:
                states[s, last, i] = after_bolus(system, i, path[-1, i], mesh.events.amounts[s, last, 0])
    return states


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
    slopes = [] if mesh.slopes is None else [0.0] * parameters.shape[1] + mesh.slopes[s, link].tolist()

    def rates(states: Array, elapsed: float) -> list[float]:
        left[0] -= 1
        if left[0] < 0:
            raise _OutOfWork
        now = [a + b * elapsed for a, b in zip(numbers, slopes)] if slopes else numbers
        return field(origin + elapsed, states.tolist(), now)

    return rates


def _stretch(rates: Callable[..., Any], start: Array, times: Array, relative: Array, rtol: float) -> Array | None:
    elapsed = times - times[0]
    if elapsed[-1] == 0:
        return np.repeat(start[None], len(times), axis=0)
    sizes = np.abs(start)
    if not sizes.all():  # a state at 0 is as large as its first rate would make it, or its peers
        try:
            grown = np.abs(rates(start, 0.0)) * elapsed[elapsed > 0][0]
        except (ArithmeticError, ValueError):
            return None
        sizes = np.where(sizes > 0, sizes, grown)
        sizes[sizes == 0] = sizes[sizes > 0].min(initial=1.0)
    for atol in _ATOLS:
        absolute = np.where(relative, np.maximum(atol * rtol * sizes, 1e-140), rtol)
        path = lsoda(rates, start, elapsed, rtol=rtol, atol=absolute, mxstep=PATIENT)
        if path is not None:
            return path
    return None


def solve(problem: Problem, unknowns: Array, work: int = PATIENT, anchors: Array | None = None) -> tuple[Mesh, Array]:
    """The mesh and the states on it. `anchors` (S, N, n) are states to restart from, by row."""
    parameters = problem.parameters(unknowns)
    mesh = lay_out(problem, parameters)
    start = initial_states(problem, unknowns)[0]
    if anchors is not None:
        by_row, anchors = anchors, np.full((*mesh.times.shape, start.shape[1]), np.nan)
        anchors[np.arange(problem.series)[:, None], mesh.rows] = by_row
    return mesh, integrate(problem.system, mesh, parameters, start, work, anchors)


def observe(problem: Problem, mesh: Mesh, parameters: Array, states: Array) -> tuple[Array, Array]:
    """The means (S, N, c) on the noise's scale, and their derivatives (S, N, c, 2n + p).

    Those are in the states at the row, the states at its window's opening, and the parameters.
    """
    system = problem.system
    outputs = system.outputs(tuple(quantity.expression for quantity in system.observed))
    now, times = at(states, mesh.rows), problem.times[..., None]
    values, derivatives = outputs(times, now, now, parameters[:, None], mesh.row_knowns)
    for c, quantity in enumerate(system.observed):
        if quantity.changes and mesh.openings is not None:
            earlier = at(states, mesh.openings[..., c])
            value, derivative = outputs(times, now, earlier, parameters[:, None], mesh.row_knowns)
            values[..., c], derivatives[:, :, c] = value[..., c], derivative[:, :, c]
    if all(family.scale.name == "identity" for family in problem.noise.families):
        return values, derivatives
    means, slopes = problem.on_noise_scale(values)
    return means, derivatives * slopes[..., None]


def solved_means(problem: Problem, unknowns: Array, work: int = PATIENT) -> tuple[Array, Array]:
    """The means (S, N, c) and the states (S, N, n) at the rows."""
    mesh, states = solve(problem, unknowns, work)
    with np.errstate(all="ignore"):
        return observe(problem, mesh, problem.parameters(unknowns), states)[0], at(states, mesh.rows)
