"""The likelihood near one iterate, as a quadratic in the unknowns with the states eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver import radau, tight
from ..._solver.banded import solve_kkt
from ..._solver.integrate import RTOL, initial_states, integrate, observe
from ..._solver.links import Links, across_events, state_scale
from ..._solver.mesh import Mesh, lay_out
from ..._stacks import Stacked, at, per_fit, per_series, take
from ..._types import Array
from .. import likelihood

# The initial condition holds to within this share of a standard error. Any tighter, and for a
# chaotic system the information on it would swamp all other digits.
_INITIAL_SLACK = 1e-3
_WORK = 30_000  # evaluations of the rates for one trial solve, and 300 more for each node


@dataclass(frozen=True)
class Task(Stacked):
    """A stack of fits, and how its iterates are to be evaluated."""

    problem: Problem
    mesh: Mesh
    extra: Array | None  # (S, E) the nodes beyond those that the problem needs
    sizes: Array  # (F, c) of the data
    floors: Array  # (F, c) of σ
    shooting: float = 0.0  # if not 0, solve for the states to this tolerance at every iterate
    exact: bool = False  # take derivatives from the tight solver, not the collocation
    correction: Array | None = None  # (S, K - 1, n) the tight solver's ends less the collocation's
    slack: Array | None = None  # (S, K, n) the variance allowed to defects, if any is
    logs: Array | None = None  # (F, unknowns) which of them step by factors
    units: Array | None = None  # (F, unknowns) a large step for the others

    @classmethod
    def of(cls, problem: Problem, unknowns: Array, extra: Array | None) -> Task:
        mesh = lay_out(problem, problem.parameters(unknowns), extra)
        sizes, floors = likelihood.data_sizes(problem), likelihood.sigma_floors(problem)
        return cls(problem, mesh, extra, sizes, floors, exact=problem.system.jumps_with_state)


@dataclass(frozen=True)
class Flows(Stacked):
    """Where the equations carry each node's states."""

    mesh: Mesh | None  # if parameters move it
    states: Array  # (S, K, n)
    ends: Array  # (S, K - 1, n)
    derivatives: Array  # (S, K - 1, n, n + p)
    stages: Array | None  # (S, K - 1, 3, n)
    stage_derivatives: Array | None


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


def carry(
    task: Task, unknowns: Array, states: Array, stages: Array | None, order: Array | None = None
) -> Flows:
    """The flows from a guess at the states and stages, which was made for nodes in `order`."""
    problem, system, mesh = task.problem, task.problem.system, task.mesh
    parameters, moving = problem.parameters(unknowns), system.steps_move or problem.doses_move
    stale = np.full(problem.series, task.shooting > 0)
    if moving:
        mesh = lay_out(problem, parameters, task.extra)
        stale |= (mesh.order != (task.mesh.order if order is None else order)).any(axis=1)
    if stale.any():  # where an event has passed another node, the old states fit no longer
        states, start = states.copy(), initial_states(problem, unknowns)[0]
        some = take(mesh, stale, problem.series)
        work = _WORK + 300 * mesh.times.shape[1]
        states[stale] = integrate(
            system, some, parameters[stale], start[stale], work, rtol=task.shooting or RTOL
        )
    scale = state_scale(system, states)
    links, stage_derivatives = Links.of(system, mesh, parameters, states, scale), None
    if task.exact:
        stages = None
        ends, derivatives = tight.carry(links, _units(links, problem.series), mesh.steps.shape[1])
    else:
        if stages is None or stale.any():
            straight = radau.straight_stages(states)
            stages = (
                straight
                if stages is None
                else np.where(stale[:, None, None, None], straight, stages)
            )
        solved, slopes = radau.collocate(links, stages.reshape(-1, *stages.shape[2:]))
        stages, stage_derivatives = solved.reshape(stages.shape), slopes.reshape(*stages.shape, -1)
        ends, derivatives = solved[:, -1], slopes[:, -1]
    ends, derivatives = across_events(links, mesh, ends, derivatives)
    assert derivatives is not None
    ends = states[:, 1:] if task.shooting else ends
    return Flows(mesh if moving else None, states, ends, derivatives, stages, stage_derivatives)


def _units(links: Links, series: int) -> Array:
    """For each link, changes of the parameters that move some state of its series by its size."""
    field = links.system.linearised_field(links.infused)
    slopes = field(*links.arguments(np.zeros(1), links.start[None]))[1][
        0, ..., links.start.shape[1] :
    ]
    effects = np.abs(slopes * (links.steps[:, None] / links.sizes)[..., None]).max(axis=1)
    largest = effects.reshape(series, len(effects) // series, effects.shape[1]).max(axis=1)
    return per_series(1 / np.where(largest > 1e-100, largest, 1.0), len(effects))


def relative_noise(task: Task, spread: Array) -> Array:
    """The noise (F,) beside the data's size, in the geometric mean over the observed names."""
    problem = task.problem
    spread = spread / np.sqrt(likelihood.mean_weights(problem))
    if not problem.noise.sigmas.all():
        families = enumerate(problem.noise.families)
        spread = np.column_stack([f.deviation(task.sizes[:, c], spread[:, c]) for c, f in families])
    return np.asarray(np.exp(np.log(spread / task.sizes).mean(axis=1)))


def linearise(
    task: Task, unknowns: Array, flows: Flows, spread: Array, hold: Array | None = None
) -> Point:
    """The iterate, with the spreads re-estimated from `spread` except for the fits to `hold`."""
    problem, mesh, states = task.problem, flows.mesh or task.mesh, flows.states
    series, nodes, n = states.shape
    parameters = problem.parameters(unknowns)
    p, width = parameters.shape[1], 1 + parameters.shape[1] + len(problem.system.free)
    start, start_slopes = initial_states(problem, unknowns)
    ends = flows.ends if task.correction is None else flows.ends + task.correction
    defects = states - np.concatenate([start[:, None], ends], axis=1)
    means, slopes = observe(problem, mesh, parameters, states)
    changes = [c for c, quantity in enumerate(problem.system.observed) if quantity.changes]
    if task.slack is None and not (hold is not None and hold.all()):
        best = likelihood.best_spread(problem, means, spread, task.floors)
        spread = best if hold is None else np.where(hold[:, None], spread, best)
    first, curvature = likelihood.slopes(problem, means, spread)

    # Rows tie themselves to their nodes, but a change() spans two and stays out of the band.
    scale = state_scale(problem.system, states)
    in_band = np.ones(len(problem.noise.families))
    in_band[changes] = 0
    by_state = (
        slopes[..., :n] * problem.measured[..., None] * (scale[:, None, None] * in_band[:, None])
    )
    weighted = by_state * curvature[..., None]
    largest = (
        np.abs(weighted * by_state).reshape(series, -1).max(axis=1).clip(1e-100)[:, None, None]
    )
    rows = np.arange(series)[:, None], mesh.rows
    hessian, pulls = np.zeros((series, nodes, n, n)), np.zeros((series, nodes, n, width))
    hessian[rows] = np.einsum("srci,srcj->srij", weighted, by_state) / largest[..., None]
    pulls[(*rows, slice(None), 0)] = -np.einsum("srci,src->sri", by_state, first) / largest
    if slopes[..., 2 * n :].any():
        pulls[(*rows, slice(None), slice(1, 1 + p))] = (
            -(weighted.swapaxes(2, 3) @ slopes[..., 2 * n :]) / largest[..., None]
        )
    offsets = np.zeros(pulls.shape)
    offsets[..., 0], offsets[:, 0, :, 1:], offsets[:, 1:, :, 1 : 1 + p] = (
        -defects,
        start_slopes,
        flows.derivatives[..., n:],
    )
    offsets /= scale[:, None, :, None]

    noise = per_series(relative_noise(task, spread), series)[:, None, None]
    unitless = [state.transform.unitless for state in problem.system.states]
    magnitudes = np.where(unitless, 1.0, np.abs(states))
    slack = np.zeros(states.shape) if task.slack is None else task.slack.copy()
    slack[:, 0] += (
        _INITIAL_SLACK * np.minimum(noise[:, 0], 1) * magnitudes[:, 0]
    ) ** 2 / problem.times.shape[1]
    scaled = [
        flows.derivatives[..., :n] * (scale[:, None] / scale[..., None])[:, None],
        slack * largest / scale[:, None] ** 2,
        hessian,
        offsets,
        pulls,
    ]
    broken = ~np.isfinite(sum(a.reshape(series, -1).sum(axis=1) for a in scaled))
    if broken.any():
        for array in scaled:
            array[broken] = 0
    moves, multipliers = solve_kkt(*scaled)
    moves, multipliers = (
        moves * scale[:, None, :, None],
        multipliers * (largest / scale[:, None])[..., None],
    )

    jacobian = _applied(slopes[..., :n], at(moves, mesh.rows))
    jacobian[..., 1 : 1 + p] += slopes[..., 2 * n :]
    if changes and mesh.openings is not None:
        for c in changes:
            jacobian[:, :, c : c + 1] += _applied(
                slopes[:, :, c : c + 1, n : 2 * n], at(moves, mesh.openings[..., c])
            )
        # With no multipliers to speak for them, they are judged where the defects are closed.
        means = means + jacobian[..., 0] * (1 - in_band)
        jacobian[..., 0] *= in_band
        first, curvature = likelihood.slopes(problem, means, spread)
    flat = np.where(problem.measured[..., None], jacobian, 0.0).reshape(series, -1, width)
    products = flat.swapaxes(1, 2) @ (flat * curvature.reshape(series, -1, 1))
    tied = slice(1) if task.slack is None else slice(None)
    loose = multipliers[:, tied].reshape(series, -1, width)
    products += loose.swapaxes(1, 2) @ (loose * slack[:, tied].reshape(series, -1, 1))
    gradient = products[:, 0, 1:] + (first.reshape(series, 1, -1) @ flat)[:, 0, 1:]
    broken |= ~np.isfinite(products.sum(axis=(1, 2)) + gradient.sum(axis=1))
    allowance = (
        noise * (magnitudes + 0.1 * scale[:, None]) if task.slack is None else np.sqrt(slack)
    )
    valid = per_fit(broken.astype(int), problem.fits) == 0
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
        valid,
    )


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
