"""A bounded, seeded search for good starts, where the data gives none or a poor one.

Many plausible draws are solved roughly, and the best go on in two ways. Some descend as they
are. The others follow the measured states at first, and their defects are tightened by stages,
which smooths away the local optima of an oscillating model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._observations.problem import Problem
from ..._solver.integrate import initial_states, observe
from ..._solver.links import state_scale
from ..._solver.march import march
from ..._stacks import Stacked, join, per_series, take
from ..._types import Array
from .. import likelihood
from .descent import UNSOLVABLE, descend
from .draws import Starts, copies, random_starts
from .linearise import along, begin, series_step
from .starts import guide_on, measured_states
from .task import Task, relative_noise

DRAWS = 160  # a round
DESCENTS = 6  # of each kind, a round
_SWAPS = 15
_STEPS, _RELAXED_STEPS = 40, 12
_TOLERANCE, _RELAXED_TOLERANCE = 0.02, 0.5  # standard errors
_MEMORIES = (1.0, 5.0, 25.0)  # over how many rows the curve must keep to the equations, by stage
_NODES = 200_000  # in the draws of one fit: a long record gets fewer


@dataclass(frozen=True)
class Candidates(Stacked):
    """Starts or optima on one mesh, the same number for each fit, fit by fit."""

    starts: Starts
    states: Array  # (S, K, n)
    spread: Array
    cost: Array  # infinite for one that could not be solved


@dataclass(frozen=True)
class Search:
    """The fits to search for, and the extra nodes (S, E) of their mesh."""

    problem: Problem
    extra: Array | None

    def task(self, unknowns: Array) -> Task:
        """For the same number of unknowns for each fit."""
        fits, count = self.problem.fits, len(unknowns) // self.problem.fits
        extra = take(self.extra, np.repeat(np.arange(fits), count), fits)
        return Task.of(copies(self.problem, count), unknowns, extra)

    def best(self, candidates: Candidates, ranks: slice) -> Candidates:
        costs = candidates.cost.reshape(self.problem.fits, -1)
        chosen = np.argsort(costs, axis=1, kind="stable")[:, ranks]
        first = costs.shape[1] * np.arange(len(costs))[:, None]
        return take(candidates, (first + chosen).ravel(), costs.size)

    def together(self, *parts: Candidates) -> Candidates:
        fits = self.problem.fits
        owner = np.concatenate([np.repeat(np.arange(fits), len(p.cost) // fits) for p in parts])
        return take(join(parts), np.argsort(owner, kind="stable"), len(owner))

    @property
    def relaxable(self) -> bool:
        return not any(quantity.changes for quantity in self.problem.system.observed)

    def screened(self, starts: Starts, guided: bool) -> Candidates:
        """The starts solved roughly: freely, or `guided` by the measured states."""
        task = self.task(starts.unknowns)
        many, mesh = task.problem, task.mesh
        parameters, start = (
            many.parameters(starts.unknowns),
            initial_states(many, starts.unknowns)[0],
        )
        guide = guide_on(many, mesh, measured_states(many), start) if guided else None
        reached, states = march(many.system, mesh, parameters, start, guide)
        rough = per_series(likelihood.rough_spread(self.problem), many.fits)
        cost, spread = _cost(task, observe(many, mesh, parameters, reached)[0], rough)
        cost[~np.isfinite(states.reshape(many.fits, -1).sum(axis=1))] = np.inf
        return Candidates(starts, states, spread, cost)

    def can_begin(self, candidates: Candidates) -> Array:
        unknowns = candidates.starts.unknowns
        return begin(self.task(unknowns), unknowns, candidates.states, candidates.spread).valid

    def tightened(self, candidates: Candidates) -> Candidates:
        """After descents that allow defects, fewer each time."""
        rough = per_series(likelihood.rough_spread(self.problem), len(candidates.cost))
        for memory in _MEMORIES if self.relaxable else ():
            candidates = self.descended(replace(candidates, spread=rough), memory)
        return candidates

    def descended(self, candidates: Candidates, memory: float | None = None) -> Candidates:
        starts = candidates.starts
        logs = starts.logs & (starts.unknowns != 0)
        task = replace(self.task(starts.unknowns), logs=logs, units=starts.units)
        tolerance, steps = _TOLERANCE, _STEPS
        if memory is not None:
            task = replace(task, slack=_slack(task, candidates, memory))
            tolerance, steps = _RELAXED_TOLERANCE, _RELAXED_STEPS
        point = begin(task, starts.unknowns, candidates.states, candidates.spread)
        outcome = descend(task, point, tolerance, steps)
        # Each is judged as if it had closed its defects and, if it is that near, taken its step.
        point = outcome.point
        means = point.means + along(point.jacobian, series_step(task.problem, outcome.step))
        cost, spread = _cost(task, means, point.spread)
        cost[outcome.status == UNSOLVABLE] = np.inf
        return Candidates(
            replace(starts, unknowns=point.unknowns), point.flows.states, spread, cost
        )

    def round(self, number: int, known: Array) -> tuple[Candidates, Candidates]:
        """The optima of one round, and the most promising of its starts.

        `known` (F, unknowns) are values to try among them, NaN where there are none.
        """
        problem, random = self.problem, np.random.default_rng(number)
        nodes = problem.times.shape[1] + (0 if self.extra is None else self.extra.shape[1])
        count = int(np.clip(_NODES // (problem.group * nodes), 12, DRAWS))
        keep = int(np.clip(count // 8, 2, DESCENTS))
        # Positive draws tend to look better at first, so the second round has none.
        signed = np.arange(count) % 3 == 2 if number != 1 else np.ones(count, dtype=bool)
        starts = random_starts(problem, signed, random)
        starts.unknowns[::count] = np.where(np.isnan(known), starts.unknowns[::count], known)
        starts.logs[::count] &= np.isnan(known)
        free = self.screened(starts, guided=False)
        if problem.system.measured_by:
            guided = self.screened(starts, guided=True)
            first, second = self.best(free, slice(keep)), self.best(guided, slice(keep))
        else:
            first, second = (self.best(free, slice(half, 2 * keep, 2)) for half in (0, 1))
        return self.descended(self.together(first, self.tightened(second))), second

    def swapped(self, candidates: Candidates) -> Candidates | None:
        """Descents from the best with two parameters exchanged, as hidden rates often can be."""
        problem, best = self.problem, self.best(candidates, slice(1)).starts
        pairs = list(combinations(range(problem.shared), 2))[:_SWAPS]
        if not pairs or len(problem.system.measured_by) == len(problem.system.states):
            return None
        starts = take(best, np.repeat(np.arange(problem.fits), len(pairs)), problem.fits)
        for k, pair in enumerate(map(list, pairs)):
            for array in (starts.unknowns, starts.units):
                array[k :: len(pairs), pair] = array[k :: len(pairs), pair[::-1]]
        bounds = copies(problem, len(pairs))
        starts = replace(starts, unknowns=np.clip(starts.unknowns, bounds.lower, bounds.upper))
        return self.descended(self.screened(starts, guided=False))


def _cost(task: Task, means: Array, spread: Array) -> tuple[Array, Array]:
    spread = likelihood.best_spread(task.problem, means, spread, task.floors, steps=6)
    cost = likelihood.costs(task.problem, means, spread).sum(axis=1)
    return np.nan_to_num(cost, nan=np.inf, posinf=np.inf), spread


def _slack(task: Task, candidates: Candidates, memory: float) -> Array:
    """Defects that let the curve drift by one σ over `memory` rows; less for hidden states."""
    problem, system, states = task.problem, task.problem.system, candidates.states
    unitless = [state.transform.unitless for state in system.states]
    sizes = np.where(
        unitless, 1.0, 0.5 * np.abs(states) + 0.3 * state_scale(system, states)[:, None]
    )
    if system.measured_by:
        sizes *= [1.0 if i in system.measured_by else 0.1 for i in range(sizes.shape[2])]
    noise = per_series(relative_noise(task, candidates.spread), problem.series)[:, None, None]
    steps = np.pad(task.mesh.steps, ((0, 0), (1, 0)))
    shares = steps / steps.sum(axis=1, keepdims=True).clip(1e-300) + (steps > 0) / steps.shape[1]
    rows = (shares / 2).clip(1e-6) * problem.times.shape[1]
    return np.asarray((noise * sizes / memory) ** 2 * rows[..., None])
