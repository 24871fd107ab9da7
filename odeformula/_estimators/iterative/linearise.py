"""The likelihood near one iterate, as a quadratic in the unknowns with the states eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver.banded import solve_scaled
from ..._solver.integrate import initial_states, observe
from ..._solver.links import state_scale
from ..._solver.mesh import Mesh
from ..._stacks import Stacked, at, per_fit, per_series
from ..._types import Array
from .. import likelihood
from .task import Flows, Task, carry, relative_noise

# The initial condition holds to within this share of a standard error. Any tighter, and for a
# chaotic system the information on it would swamp all other digits.
_INITIAL_SLACK = 1e-3


@dataclass(frozen=True)
class Point(Stacked):
    """An iterate. Arrays that end in 1 + m hold a change at no step, then its slopes in a
    series' m = p + q parameters and own initial states."""

    unknowns: Array  # (F, unknowns)
    spread: Array  # (F, c)
    flows: Flows
    defects: Array  # (S, K, n) the first is that of the initial condition
    allowance: Array  # (S, K, n) a defect that is as bad as a residual of one σ
    moves: Array  # (S, K, n, 1 + m) of the states
    multipliers: Array  # (S, K, n, 1 + m)
    means: Array  # (S, N, c)
    jacobian: Array  # (S, N, c, 1 + m) of the means
    curvature: Array  # (S, N, c)
    gradient: Array  # (S, m)
    information: Array  # (S, m, m)
    valid: Array  # (F,)


def linearise(
    task: Task, unknowns: Array, flows: Flows, spread: Array, hold: Array | None = None
) -> Point:
    """The iterate, with the spreads re-estimated from `spread` except for the fits to `hold`."""
    problem, mesh, states = task.problem, flows.mesh or task.mesh, flows.states
    start, start_slopes = initial_states(problem, unknowns)
    ends = flows.ends if task.correction is None else flows.ends + task.correction
    defects = states - np.concatenate([start[:, None], ends], axis=1)
    means, slopes = observe(problem, mesh, problem.parameters(unknowns), states)
    if task.slack is None and not (hold is not None and hold.all()):
        best = likelihood.best_spread(problem, means, spread, task.floors)
        spread = best if hold is None else np.where(hold[:, None], spread, best)
    first, curvature = likelihood.slopes(problem, means, spread)

    scale = state_scale(problem.system, states)
    slack, allowance = _looseness(task, states, scale, spread)
    offsets = _offsets(defects, start_slopes, flows)
    hessian, pulls = _at_nodes(problem, mesh, slopes, first, curvature, offsets.shape)
    transitions = flows.derivatives[..., : states.shape[2]]
    moves, multipliers = solve_scaled(transitions, slack, hessian, offsets, pulls, scale)

    jacobian = _jacobian(problem, mesh, slopes, moves)
    if any(changes := [quantity.changes for quantity in problem.system.observed]):
        # With no multipliers to speak for them, they are judged where the defects are closed.
        means[:, :, changes] += jacobian[:, :, changes, 0]
        jacobian[:, :, changes, 0] = 0
        first, curvature = likelihood.slopes(problem, means, spread)
    tied = slice(1) if task.slack is None else slice(None)
    cells = np.where(problem.measured[..., None], jacobian, 0.0)
    products = weighted_products(cells, curvature)
    products += weighted_products(multipliers[:, tied], slack[:, tied])
    gradient = products[:, 0, 1:] + np.einsum("snc,sncm->sm", first, cells[..., 1:])
    broken = ~np.isfinite(products.sum(axis=(1, 2)) + gradient.sum(axis=1))
    return Point(
        unknowns,
        spread,
        flows,
        defects,
        allowance,
        moves,
        multipliers,
        means,
        jacobian,
        curvature,
        gradient,
        products[:, 1:, 1:],
        valid=per_fit(broken, problem.fits) == 0,
    )


def weighted_products(columns: Array, weights: Array) -> Array:
    """Σ weight·column·column' (S, m, m), for columns (S, rows, c, m)."""
    flat = columns.reshape(len(columns), columns.shape[1] * columns.shape[2], columns.shape[3])
    return np.asarray(flat.swapaxes(1, 2) @ (flat * weights.reshape(len(flat), -1, 1)))


def _looseness(task: Task, states: Array, scale: Array, spread: Array) -> tuple[Array, Array]:
    """The variance allowed to each defect, and the defect that is as bad as a residual of one σ."""
    problem = task.problem
    noise = per_series(relative_noise(task, spread), problem.series)[:, None, None]
    unitless = [state.transform.unitless for state in problem.system.states]
    magnitudes = np.where(unitless, 1.0, np.abs(states))
    slack = np.zeros(states.shape) if task.slack is None else task.slack.copy()
    deviation = _INITIAL_SLACK * np.minimum(noise[:, 0], 1) * magnitudes[:, 0]
    slack[:, 0] += deviation**2 / problem.times.shape[1]
    if task.slack is None:
        return slack, noise * (magnitudes + 0.1 * scale[:, None])
    return slack, np.sqrt(slack)


def _offsets(defects: Array, start_slopes: Array, flows: Flows) -> Array:
    """What each node gains beyond the transition from the one before: (S, K, n, 1 + m)."""
    by_parameter = flows.derivatives[..., defects.shape[2] :]
    offsets = np.zeros((*defects.shape, 1 + start_slopes.shape[2]))
    offsets[..., 0], offsets[:, 0, :, 1:] = -defects, start_slopes
    offsets[:, 1:, :, 1 : 1 + by_parameter.shape[3]] = by_parameter
    return offsets


def _at_nodes(
    problem: Problem,
    mesh: Mesh,
    slopes: Array,
    first: Array,
    curvature: Array,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """The rows' curvature in their nodes' states (S, K, n, n), and their pulls (S, K, n, 1 + m).

    A change() spans two nodes, and stays out of the band.
    """
    n, in_band = shape[2], [not quantity.changes for quantity in problem.system.observed]
    by_state = slopes[..., :n] * (problem.measured & in_band)[..., None]
    by_parameter, weighted = slopes[..., 2 * n :], by_state * curvature[..., None]
    series, rows = np.arange(shape[0])[:, None], mesh.rows
    hessian, pulls = np.zeros((*shape[:3], n)), np.zeros(shape)
    hessian[series, rows] = np.einsum("srci,srcj->srij", weighted, by_state)
    pulls[series, rows, :, 0] = -np.einsum("srci,src->sri", by_state, first)
    if by_parameter.any():
        places = slice(1, 1 + by_parameter.shape[3])
        pulls[series, rows, :, places] = -(weighted.swapaxes(2, 3) @ by_parameter)
    return hessian, pulls


def _jacobian(problem: Problem, mesh: Mesh, slopes: Array, moves: Array) -> Array:
    """Of the means (S, N, c, 1 + m), from the states' moves."""
    n, p = moves.shape[2], len(problem.system.parameters)
    jacobian = _applied(slopes[..., :n], at(moves, mesh.rows))
    jacobian[..., 1 : 1 + p] += slopes[..., 2 * n :]
    for c, quantity in enumerate(problem.system.observed):
        if quantity.changes and mesh.openings is not None:
            earlier = at(moves, mesh.openings[..., c])
            jacobian[:, :, c : c + 1] += _applied(slopes[:, :, c : c + 1, n : 2 * n], earlier)
    return jacobian


def _applied(slopes: Array, moves: Array) -> Array:
    """slopes @ moves, for matrices so small that a sum of products is quicker."""
    return np.asarray(
        sum(slopes[..., i, None] * moves[:, :, None, i] for i in range(slopes.shape[3]))
    )


def begin(task: Task, unknowns: Array, states: Array, spread: Array) -> Point:
    """The first iterate. Its states may be the data, so its residuals do not tell the spreads."""
    flows = carry(task, unknowns, states, None)
    return linearise(task, unknowns, flows, spread, np.full(len(unknowns), not task.shooting))


def series_step(problem: Problem, step: Array) -> Array:
    """A step (F, unknowns) as each series' (S, 1 + m), after a leading 1."""
    return np.concatenate(
        [np.ones((problem.series, 1)), problem.parameters(step), problem.own(step)], 1
    )


def along(array: Array, step: Array) -> Array:
    """The change (S, ...) of an array (S, ..., 1 + m) over a series step."""
    return np.asarray(
        (array.reshape(len(step), -1, step.shape[1]) @ step[..., None]).reshape(array.shape[:-1])
    )


def advance(task: Task, point: Point, step: Array, length: Array) -> Point:
    """The iterate a share `length` (F,) of the way along a step."""
    problem, flows = task.problem, point.flows
    change = series_step(problem, step) * per_series(length, problem.series)[:, None]
    step, moves, stages = step * length[:, None], along(point.moves, change), flows.stages
    unknowns = point.unknowns + step
    if task.logs is not None:
        unknowns = np.where(task.logs, point.unknowns * np.exp(step / point.unknowns), unknowns)
    unknowns = np.clip(unknowns, problem.lower, problem.upper)
    if stages is not None and flows.stage_derivatives is not None:
        n, p = moves.shape[2], len(problem.system.parameters)
        causes = np.concatenate(
            [moves[:, :-1], np.repeat(change[:, None, 1 : 1 + p], stages.shape[1], 1)], 2
        )
        stages = stages + np.einsum(
            "skija,ska->skij", flows.stage_derivatives[..., : n + p], causes
        )
    order = flows.mesh.order if flows.mesh else None
    flows = carry(task, unknowns, flows.states + moves, stages, order)
    return linearise(task, unknowns, flows, point.spread, (length < 1) & (task.shooting == 0))


def with_mesh(task: Task, point: Point) -> Task:
    """The task on the mesh where the point lies."""
    return task if point.flows.mesh is None else replace(task, mesh=point.flows.mesh)
