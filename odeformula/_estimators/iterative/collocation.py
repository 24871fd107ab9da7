"""From a start to the optimum, on a mesh refined until a tight solver agrees with it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _limits
from ..._errors import FitError
from ..._observations.problem import Problem
from ..._solver import tight
from ..._solver.links import Links, across_events, link_sizes, state_scale
from ..._solver.mesh import interpolate, lay_out, split_links
from ..._solver.radau import NODES
from ..._stacks import join, take
from ..._types import Array
from ..records import Estimates
from .descent import CONVERGED, UNSOLVABLE, Outcome, descend, resolution
from .finish import finish
from .linearise import Point, Task, begin, linearise, with_mesh

STEPS = 150  # of Gauss-Newton, on one mesh
ROUNDS = 8  # of checking and refining the mesh
TOLERANCE = 1e-4  # standard errors
_ROUGHLY = 0.02  # standard errors, before the mesh has been checked
_LINK_ERROR = (
    1e-4  # over a state's size. The value is then corrected; this bounds the slopes' error
)
_MOVE = 1.0  # standard errors: after a smaller move, the correction still holds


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
    task: Task, unknowns: Array, states: Array, spread: Array, cov_type: str | None
) -> Estimates:
    """The fits from these unknowns and states on the task's mesh."""
    check_size(task.problem, states.shape[1])
    outcome = descend(
        task, begin(task, unknowns, states, spread), TOLERANCE if task.exact else _ROUGHLY, STEPS
    )
    return (
        finish("ml", task, outcome, cov_type)
        if task.exact
        else _checked(task, outcome, ROUNDS, cov_type)
    )


def _checked(task: Task, outcome: Outcome, rounds: int, cov_type: str | None) -> Estimates:
    """Carry every link by the tight solver; refine where the two differ, else correct and finish."""
    task, point, fits = with_mesh(task, outcome.point), outcome.point, task.problem.fits
    going = outcome.status == CONVERGED
    # A fit may have failed only because its mesh was too coarse, so it gets two finer ones.
    looked_at = going | ((outcome.status != UNSOLVABLE) & (rounds > ROUNDS - 2))
    if rounds == 0 or not looked_at.any():
        message = (
            'The mesh could not be made fine enough to agree with a tight solver. Try method="nls".'
        )
        return finish("ml", task, outcome, cov_type).failing(going, FitError(message))
    if not looked_at.all():
        return _apart(task, outcome, looked_at, (rounds, 0), cov_type)
    correction, errors = _link_errors(task, point)
    coarse = (errors > _LINK_ERROR).reshape(fits, -1).any(axis=1)
    parts = []
    if (chosen := coarse).any():
        some = take((task), chosen, fits), take(outcome, chosen, fits), take(errors, chosen, fits)
        parts.append((chosen, _refined(*some, rounds - 1, cov_type)))
    if (chosen := ~coarse & ~going).any():
        parts.append(
            (chosen, finish("ml", take(task, chosen, fits), take(outcome, chosen, fits), cov_type))
        )
    if (chosen := ~coarse & going).any():
        corrected = replace(task, correction=correction)
        if not chosen.all():
            corrected, point = take(corrected, chosen, fits), take(point, chosen, fits)
        parts.append((chosen, _corrected(corrected, point, rounds - 1, cov_type)))
    return _gathered(parts)


def _gathered(parts: list[tuple[Array, Estimates]]) -> Estimates:
    if len(parts) == 1:
        return parts[0][1]
    order = np.argsort(np.concatenate([np.flatnonzero(chosen) for chosen, _ in parts]))
    return take(join([estimates for _, estimates in parts]), order, len(order))


def _apart(
    task: Task, outcome: Outcome, first: Array, rounds: tuple[int, int], cov_type: str | None
) -> Estimates:
    fits = len(first)
    return _gathered(
        [
            (
                chosen,
                _checked(take(task, chosen, fits), take(outcome, chosen, fits), left, cov_type),
            )
            for chosen, left in zip((first, ~first), rounds)
        ]
    )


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


def _corrected(task: Task, point: Point, rounds: int, cov_type: str | None) -> Estimates:
    start = linearise(task, point.unknowns, point.flows, point.spread)
    outcome = descend(task, start, TOLERANCE, STEPS)
    last, fits = outcome.point, task.problem.fits
    move = np.where(last.curvature > 0, last.curvature * (last.means - point.means) ** 2, 0.0)
    moved = move.reshape(fits, -1).sum(axis=1) > _MOVE**2 + 1e4 * resolution(task, last)
    if last.flows.mesh is not None:
        moved |= (last.flows.mesh.order != task.mesh.order).reshape(fits, -1).any(axis=1) & (
            rounds > 3
        )
    moved &= outcome.status == CONVERGED
    parts = []
    if moved.any():
        parts.append(
            (moved, _checked(take(task, moved, fits), take(outcome, moved, fits), rounds, cov_type))
        )
        task, outcome = take(task, ~moved, fits), take(outcome, ~moved, fits)
    if not moved.all():
        parts.append((~moved, finish("ml", task, outcome, cov_type)))
    return _gathered(parts)


def _refined(
    task: Task, outcome: Outcome, errors: Array, rounds: int, cov_type: str | None
) -> Estimates:
    problem, point, old = task.problem, outcome.point, task.mesh
    pieces = np.ceil((3 * errors / _LINK_ERROR) ** (1 / 5)).clip(1, 8).astype(int)
    added = split_links(old.times, pieces)
    if old.times.shape[1] + added.shape[1] > 2000 + 50 * problem.times.shape[
        1
    ] + 20 * old.order.shape[1] * (rounds > 4):
        return _checked(task, outcome, 0, cov_type)
    extra = added if task.extra is None else np.concatenate([task.extra, added], axis=1)
    mesh = lay_out(problem, problem.parameters(point.unknowns), extra)
    check_size(problem, mesh.times.shape[1])
    task = replace(task, mesh=mesh, extra=extra, correction=None)
    start = begin(task, point.unknowns, _states_on(task, old.times, point), point.spread)
    return _checked(task, descend(task, start, _ROUGHLY, STEPS), rounds, cov_type)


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
