"""From a start to the optimum, on a mesh refined until a tight solver agrees with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ... import _limits
from ..._errors import FitError
from ..._observations.problem import Problem
from ..._solver import tight
from ..._solver.links import Links, across_events, link_sizes, state_scale
from ..._solver.mesh import interpolate, lay_out, split_links
from ..._solver.radau import NODES
from ..._stacks import join, put, take, take_each
from ..._types import Array, Mask
from ..records import Estimates
from .descent import (
    CONVERGED,
    FINAL,
    OUT_OF_STEPS,
    STALLED,
    UNSOLVABLE,
    Outcome,
    descend,
    leaps,
    resolution,
    step_size,
)
from .finish import finish
from .linearise import Point, advance, begin, linearise, with_mesh
from .normal import Normal
from .task import Task

STEPS = 150  # of Gauss-Newton, on one mesh
ROUNDS = 8  # of checking and refining the mesh
_ROUGHLY = 0.02  # standard errors, before the mesh has been checked
# Over a state's size. The value is then corrected; this bounds the error of the slopes.
_LINK_ERROR = 1e-4
# An eigenvalue of the scaled information below this is at the mercy of that error.
_DELICATE = 1e-6
_ROUGH_RTOL = 1e-8
_EXACT_STEPS, _CLOSING_STEPS = 25, 3
_MOVE = 1.0  # standard errors: after a smaller move, the correction still holds
_STALE = 1e-7  # unless a link's error, times the share by which its states moved, passes this
_MOST_ADDED = 3000  # nodes in a series, and 30 more for each that the problem itself has

Step = Callable[..., Estimates]


def even_nodes(problem: Problem, count: int) -> Array | None:
    """Extra nodes, so that no link is longer than 1/`count` of its series."""
    times = np.concatenate([problem.t0[:, None], problem.times], axis=1)
    span = (times[:, -1:] - times[:, :1]).clip(1e-300)
    pieces = np.ceil(np.diff(times) / span * count - 1e-9).clip(1).astype(int)
    return split_links(times, pieces) if (pieces > 1).any() else None


def check_size(problem: Problem, nodes: int) -> None:
    n, p = len(problem.system.states), len(problem.system.parameters)
    if nodes * problem.group * n * (n + p) > _limits.MESH_NUMBERS:
        raise FitError(
            f"A mesh of {nodes * problem.group:,} points, for {n} states and {p} parameters, "
            f"passes the limit of {_limits.MESH_NUMBERS:,} for points × states × "
            "(states + parameters). "
            'Fit fewer rows, or use method="bcls".'
        )


def collocate(
    task: Task,
    unknowns: Array,
    states: Array,
    spread: Array,
    cov_type: str | None,
    steps: int = STEPS,
) -> Estimates:
    """The fits from these unknowns and states on the task's mesh.

    With fewer `steps` than the full budget, a fit that does not settle gets no finer mesh.
    """
    check_size(task.problem, states.shape[1])
    start = begin(task, unknowns, states, spread)
    if task.exact:
        return finish("ml", task, descend(task, start, FINAL, steps), cov_type)
    outcome = descend(task, start, _ROUGHLY, steps)
    return _checked(task, outcome, ROUNDS, cov_type, second_chance=steps == STEPS)


def _by_case(
    task: Task, outcome: Outcome, cases: list[tuple[Mask, Step]], *more: Array
) -> Estimates:
    """Carry the fits of each case on in its own way, and put them back in order."""
    cases = [(chosen, step) for chosen, step in cases if chosen.any()]
    if len(cases) == 1:
        return cases[0][1](task, outcome, *more)
    fits = task.problem.fits
    parts = [step(*take_each(chosen, fits, task, outcome, *more)) for chosen, step in cases]
    order = np.argsort(np.concatenate([np.flatnonzero(chosen) for chosen, _ in cases]))
    return take(join(parts), order, fits)


def _finished(task: Task, outcome: Outcome, *_: Array, cov_type: str | None) -> Estimates:
    """Open defects flatter a fit, so one that has not converged is judged without them."""
    unsettled, fits = np.isin(outcome.status, (STALLED, OUT_OF_STEPS)), task.problem.fits
    # Newton's method can close them on a chaotic record, and one solve from t0 where it fails.
    for shooting in (0.0, _ROUGH_RTOL):
        if unsettled.any():
            some = replace(task, correction=None, shooting=shooting)
            some, point = take_each(unsettled, fits, some, outcome.point)
            point = _closed(some, point)
            closed = point.valid & (step_size(some, point, 0 * point.unknowns) < _MOVE**2)
            index, point = np.flatnonzero(unsettled)[closed], take(point, closed, len(closed))
            outcome = replace(outcome, point=put(outcome.point, index, point, fits))
            unsettled[index] = False
    outcome = replace(outcome, status=np.where(unsettled, UNSOLVABLE, outcome.status))
    return finish("ml", task, outcome, cov_type)


def _closed(task: Task, point: Point) -> Point:
    """After Newton's method on the states alone."""
    point = begin(task, point.unknowns, point.flows.states, point.spread)
    for _ in range(0 if task.shooting else _CLOSING_STEPS):
        point = advance(task, point, 0 * point.unknowns, np.ones(task.problem.fits))
    return point


def _exactly(task: Task, outcome: Outcome, *_: Array, cov_type: str | None) -> Estimates:
    """End with the tight solver's own slopes, and from where no defect is left.

    A defect or a frozen correction would lend a flat direction information that the data does not.
    """
    task = replace(task, exact=True, correction=None)
    outcome = descend(task, _closed(task, outcome.point), FINAL, _EXACT_STEPS)
    return finish("ml", task, outcome, cov_type)


def _unchecked(task: Task, outcome: Outcome, *_: Array, cov_type: str | None) -> Estimates:
    message = (
        'The mesh could not be made fine enough to agree with a tight solver. Try method="nls".'
    )
    estimates = _finished(task, outcome, cov_type=cov_type)
    return estimates.failing(outcome.status == CONVERGED, FitError(message))


def _checked(
    task: Task, outcome: Outcome, rounds: int, cov_type: str | None, second_chance: bool = False
) -> Estimates:
    """Carry every link by the tight solver. Refine where the two differ; else correct and finish.

    A fit may have failed only because its mesh was too coarse, hence the `second_chance`.
    """
    converged = outcome.status == CONVERGED
    wanted = converged | (second_chance & (outcome.status != UNSOLVABLE))
    if rounds == 0 or not wanted.any():
        return _unchecked(task, outcome, cov_type=cov_type)
    task, ended = with_mesh(task, outcome.point), partial(_finished, cov_type=cov_type)
    if not wanted.all():
        again = partial(_checked, rounds=rounds, cov_type=cov_type, second_chance=second_chance)
        return _by_case(task, outcome, [(wanted, again), (~wanted, ended)])
    correction, errors = _link_errors(task, outcome.point)
    coarse = (errors > _LINK_ERROR).reshape(task.problem.fits, -1).any(axis=1)
    normal = Normal.of(task.problem, outcome.point.information, outcome.point.gradient)
    ready, delicate = ~coarse & converged, normal.least_information() < _DELICATE
    far = leaps(outcome.point, outcome.step, normal)
    outcome = replace(outcome, step=np.where(far[:, None], 0.0, outcome.step))
    cases: list[tuple[Mask, Step]] = [
        (coarse, partial(_refined, rounds=rounds - 1, cov_type=cov_type)),
        (ready & ~delicate, partial(_corrected, rounds=rounds - 1, cov_type=cov_type)),
        (ready & delicate, partial(_exactly, cov_type=cov_type)),
        (~coarse & ~converged, ended),
    ]
    return _by_case(replace(task, correction=correction), outcome, cases, errors)


def _link_errors(task: Task, point: Point) -> tuple[Array, Array]:
    """The tight ends less the collocation's (S, K - 1, n), and each link's relative error."""
    problem, states = task.problem, point.flows.states
    scale = state_scale(problem.system, states)
    links = Links.of(problem.system, task.mesh, problem.parameters(point.unknowns), states, scale)
    ends = across_events(links, task.mesh, tight.carry(links, group=states.shape[1] - 1)[0], None)[
        0
    ]
    sizes = link_sizes(problem.system, states, scale)
    sizes += 0.01 * np.maximum.accumulate(sizes, axis=1)  # a state that has died away matters less
    correction = ends - point.flows.ends
    return correction, np.nan_to_num(np.abs(correction) / sizes, nan=10 * _LINK_ERROR).max(axis=2)


def _corrected(
    task: Task, before: Outcome, errors: Array, rounds: int, cov_type: str | None
) -> Estimates:
    point = before.point
    start = advance(task, point, before.step, np.ones(task.problem.fits))
    if (lost := ~start.valid).any():
        back = linearise(task, point.unknowns, point.flows, point.spread)
        start = put(start, lost, take(back, lost, len(lost)), len(lost))
    outcome = descend(task, start, FINAL, STEPS, before.size)
    last, fits = outcome.point, task.problem.fits
    move = np.where(last.curvature > 0, last.curvature * (last.means - point.means) ** 2, 0.0)
    moved = move.reshape(fits, -1).sum(axis=1) > _MOVE**2 + 1e4 * resolution(task, last)
    scale = state_scale(task.problem.system, point.flows.states)[:, None]
    shifts = (np.abs(last.flows.states - point.flows.states) / scale).max(axis=2)
    moved |= (shifts[:, :-1] * errors > _STALE).reshape(fits, -1).any(axis=1)
    if last.flows.mesh is not None and rounds > ROUNDS // 2:  # its links are no longer the same
        moved |= (last.flows.mesh.order != task.mesh.order).reshape(fits, -1).any(axis=1)
    again, ended = (
        partial(_checked, rounds=rounds, cov_type=cov_type),
        partial(_finished, cov_type=cov_type),
    )
    return _by_case(task, outcome, [(moved, again), (~moved, ended)])


def _refined(
    task: Task, outcome: Outcome, errors: Array, rounds: int, cov_type: str | None
) -> Estimates:
    problem, point, old = task.problem, outcome.point, task.mesh
    pieces = np.ceil((3 * errors / _LINK_ERROR) ** (1 / 5)).clip(1, 8).astype(int)
    added = split_links(old.times, pieces)
    extra = added if task.extra is None else np.concatenate([task.extra, added], axis=1)
    if extra.shape[1] > _MOST_ADDED + 30 * (old.times.shape[1] + added.shape[1] - extra.shape[1]):
        return _unchecked(task, outcome, cov_type=cov_type)
    mesh = lay_out(problem, problem.parameters(point.unknowns), extra)
    check_size(problem, mesh.times.shape[1])
    task = replace(task, mesh=mesh, extra=extra, correction=None)
    start = begin(task, point.unknowns, _states_on(task, old.times, point), point.spread)
    return _checked(task, descend(task, start, _ROUGHLY, STEPS // 2), rounds, cov_type)


def _states_on(task: Task, times: Array, point: Point) -> Array:
    """The point's states on a finer mesh, through its stages."""
    flows, mesh = point.flows, task.mesh
    assert flows.stages is not None
    fractions = np.append(0.0, NODES)
    inner = (times[:, :-1, None] + fractions * np.diff(times)[..., None]).reshape(len(times), -1)
    values = np.concatenate([flows.states[:, :-1, None], flows.stages], axis=2)
    inner = np.maximum.accumulate(inner, axis=1)
    states = interpolate(mesh.times, inner, values.reshape(len(times), -1, values.shape[3]))
    # The old nodes keep their values, which at a dose's time differ before and after it.
    added = mesh.times.shape[1] - times.shape[1]
    old = (mesh.order < mesh.fixed - added) | (mesh.order >= mesh.fixed)
    states[old] = flows.states.reshape(-1, states.shape[2])
    return states
