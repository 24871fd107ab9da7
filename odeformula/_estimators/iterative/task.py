"""What an iterative fit works on, and where the equations carry a guess at its states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._observations.problem import Problem
from ..._solver import radau, tight
from ..._solver.integrate import RTOL, initial_states, integrate
from ..._solver.links import Links, across_events, state_scale
from ..._solver.mesh import Mesh, lay_out
from ..._stacks import Stacked, per_series, take
from ..._types import Array
from .. import likelihood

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
    if system.restricted:  # no stage lies at t0, so a start outside the domain would go unseen
        first = mesh.times[:, :1], states[:, 0], parameters, mesh.conditions[:, 0]
        ends = ends + 0 * system.field(mesh.infused)(*first)[:, None]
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
