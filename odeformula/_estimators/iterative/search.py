"""A bounded, seeded search for good starts, where the data gives none or a poor one.

Many plausible draws are solved roughly, and the best go on in two ways. Some descend as they
are. The others follow the measured states at first, and their defects are tightened by stages,
which smooths away the local optima of an oscillating model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver.integrate import initial_states, observe
from ..._solver.links import state_scale
from ..._solver.march import march
from ..._stacks import Stacked, join, per_series, take
from ..._types import Array
from .. import likelihood
from ..scales import as_coefficients, draw, owners
from .descent import UNSOLVABLE, descend
from .linearise import Task, begin, relative_noise
from .starts import first_values, guide_on, measured_states

DRAWS = 160  # a round
DESCENTS = 6  # of each kind, a round
_STEPS = 40
_TOLERANCE = 0.05  # standard errors
_MEMORIES = (1.0, 5.0, 25.0)  # over how many rows the curve must keep to the equations, by stage
_NODES = 400_000  # in the draws of one fit: a long record gets fewer


@dataclass(frozen=True)
class Candidates(Stacked):
    """Starts or optima, the same number for each fit, fit by fit."""

    unknowns: Array
    states: Array  # (S, K, n) on the search's mesh
    spread: Array
    logs: Array
    units: Array
    cost: Array


def _copies(problem: Problem, count: int) -> Problem:
    return problem.pick(np.repeat(np.arange(problem.fits), count))


def _draws(
    problem: Problem, count: int, random: np.random.Generator, known: Array
) -> tuple[Array, Array, Array]:
    """Unknowns (F · count, unknowns), which of them step by factors, and the others' units."""
    system, many, fits = problem.system, _copies(problem, count), problem.fits
    draws = draw(problem, count, random)
    p, free = len(system.parameters), list(system.free)
    # Most draws keep named parameters and hidden states positive, as rates and amounts are.
    signed = (np.arange(count) % 3 == 2)[:, None]
    terms = {
        term.label for line in system.statements if line.kind == "equation" for term in line.terms
    }
    unsigned = np.array(
        [name.rpartition("~")[2] in terms for name in system.parameters], dtype=bool
    )
    flips = (
        random.uniform(size=(count, p)) < np.where(unsigned, 0.5, 0.15 * signed)
    ) & ~draws.moments
    parameters = np.where(flips, -draws.parameters, draws.parameters).reshape(fits * count, p)
    units = np.where(draws.moments, draws.span[:, None, None] / 8, draws.parameters).reshape(
        parameters.shape
    )
    belongs = owners(problem)
    single = np.bincount(belongs, minlength=p) == 1
    logs = np.tile(~signed & ~unsigned & ~draws.moments & single, (fits, 1))[:, belongs]
    units = units[:, belongs] / (
        1 if problem.coding is None else np.abs(problem.coding).max(axis=(0, 1))
    )

    negative = np.fmin.reduce(
        problem.on_own_scale(problem.values).reshape(fits, -1), axis=1
    ) < -0.3 * likelihood.data_sizes(problem).min(axis=1)
    either = (signed | negative[:, None, None]) & np.array(
        [system.states[i].transform.name == "identity" for i in free], dtype=bool
    )
    sizes = draws.sizes[..., free]
    hidden = sizes * np.exp(-np.abs(random.normal(0, 1.5, (count, len(free)))))
    hidden *= np.where(either & (random.uniform(size=hidden.shape[1:]) < 0.5), -1, 1)
    for j, transform in enumerate(system.states[i].transform for i in free):
        hidden[..., j] = transform.forward(
            np.clip(hidden[..., j], transform.limits[0], 0.9 * transform.limits[1])
        )
        sizes[..., j] = 1.0 if transform.unitless else transform.forward(sizes[..., j])
    unitless = np.array([system.states[i].transform.unitless for i in free], dtype=bool)
    hidden, sizes, either = (
        per_series(np.broadcast_to(a, hidden.shape).reshape(fits * count, len(free)), many.series)
        for a in (hidden, sizes, either)
    )
    first = first_values(many)
    own = np.where(np.isnan(first), hidden, first)
    small = ~either & ~unitless & (own <= 0)  # noise can hide a small positive start
    own = np.where(small, 1e-2 * hidden, own)

    unknowns = many.joined(as_coefficients(many, parameters), own)
    logs, units = many.joined(logs, ~either & ~unitless), many.joined(units, 0.3 * sizes)
    unknowns[::count] = np.where(np.isnan(known), unknowns[::count], known)
    logs[::count] = False
    low, high, share = (
        many.lower,
        many.upper,
        np.tile(random.uniform(size=(count, problem.unknowns)), (fits, 1)),
    )
    inside = np.where(
        np.isfinite(low),
        np.where(
            np.isfinite(high), low + share * (high - low), low + share * (np.abs(low) + units)
        ),
        high - share * (np.abs(high) + units),
    )
    unknowns = np.where((unknowns < low) | (unknowns > high), inside, unknowns)
    return unknowns, logs & (unknowns != 0), units


def _cost(task: Task, means: Array, spread: Array) -> tuple[Array, Array]:
    spread = likelihood.best_spread(task.problem, means, spread, task.floors, steps=6)
    cost = likelihood.costs(task.problem, means, spread).sum(axis=1)
    return np.nan_to_num(cost, nan=np.inf, posinf=np.inf), spread


def best_of(candidates: Candidates, fits: int, keep: int) -> Candidates:
    costs = candidates.cost.reshape(fits, -1)
    best = np.argsort(costs, axis=1, kind="stable")[:, :keep]
    return take(candidates, (best + costs.shape[1] * np.arange(fits)[:, None]).ravel(), costs.size)


def together(parts: list[Candidates], fits: int) -> Candidates:
    whole = join(parts)
    owner = np.concatenate([np.repeat(np.arange(fits), len(part.cost) // fits) for part in parts])
    return take(whole, np.argsort(owner, kind="stable"), len(owner))


def search(problem: Problem, extra: Array | None, seed: int, known: Array) -> Candidates:
    """One round. `known` (F, unknowns) are values to try first, NaN where there are none."""
    nodes = problem.group * (problem.times.shape[1] + (0 if extra is None else extra.shape[1]))
    count, fits = int(np.clip(_NODES // nodes, 12, DRAWS)), problem.fits
    keep = int(np.clip(count // 8, 2, DESCENTS))
    unknowns, logs, units = _draws(problem, count, np.random.default_rng(seed), known)
    index = np.repeat(np.arange(fits), count)
    task = Task.of(problem.pick(index), unknowns, take(extra, index, fits))
    many, system = task.problem, problem.system
    parameters, start = many.parameters(unknowns), initial_states(many, unknowns)[0]
    rough = likelihood.rough_spread(problem)[index]
    relaxable = not any(quantity.changes for quantity in system.observed)
    guides = (
        [None, guide_on(many, task.mesh, measured_states(many), start)]
        if system.measured_by
        else [None]
    )
    found = []
    for guide in guides:
        reached, states = march(system, task.mesh, parameters, start, guide)
        cost, spread = _cost(task, observe(many, task.mesh, parameters, reached)[0], rough)
        cost[~np.isfinite(states.reshape(len(cost), -1).sum(axis=1))] = np.inf
        if guide is not None:  # what is known goes on whatever its first showing
            cost[::count] -= 1e100 * np.isfinite(known).all(axis=1)
        starts = Candidates(unknowns, states, spread if guide is None else rough, logs, units, cost)
        found.append(best_of(starts, fits, keep * 2 // len(guides)))
    if len(found) == 1 and relaxable:
        found = [
            take(found[0], np.arange(2 * keep * fits)[half::2], 2 * keep * fits) for half in (0, 1)
        ]
    if relaxable:
        for memory in _MEMORIES:
            found[1] = _descended(
                problem, extra, replace(found[1], spread=rough[::count].repeat(keep, 0)), memory
            )
    return _descended(problem, extra, together(found, fits), None)


def _descended(
    problem: Problem, extra: Array | None, starts: Candidates, memory: float | None
) -> Candidates:
    index = np.repeat(np.arange(problem.fits), len(starts.cost) // problem.fits)
    task = Task.of(problem.pick(index), starts.unknowns, take(extra, index, problem.fits))
    task = replace(task, logs=starts.logs & (starts.unknowns != 0), units=starts.units)
    if memory is not None:
        task = replace(task, slack=_slack(task, starts, memory))
    point = begin(task, starts.unknowns, starts.states, starts.spread)
    outcome = descend(
        task,
        point,
        _TOLERANCE if memory is None else 0.5,
        _STEPS if memory is None else _STEPS // 3,
    )
    point = outcome.point
    # A descent that has not closed its defects is judged as if it had.
    cost, spread = _cost(task, point.means + point.jacobian[..., 0], point.spread)
    cost = np.where(outcome.status == UNSOLVABLE, np.inf, cost)
    return replace(
        starts, unknowns=point.unknowns, states=point.flows.states, spread=spread, cost=cost
    )


def _slack(task: Task, starts: Candidates, memory: float) -> Array:
    """Defects that let the curve drift by one σ over `memory` rows; less for hidden states."""
    problem, system, mesh = task.problem, task.problem.system, task.mesh
    scale = state_scale(system, starts.states)[:, None]
    unitless = [state.transform.unitless for state in system.states]
    sizes = np.where(unitless, 1.0, 0.5 * np.abs(starts.states) + 0.3 * scale)
    sizes *= [
        1.0 if i in system.measured_by or not system.measured_by else 0.1
        for i in range(sizes.shape[2])
    ]
    noise = per_series(relative_noise(task, starts.spread), problem.series)[:, None, None]
    steps = np.pad(mesh.steps, ((0, 0), (1, 0)))
    shares = (
        0.5 * steps / steps.sum(axis=1, keepdims=True).clip(1e-300)
        + 0.5 * (steps > 0) / steps.shape[1]
    )
    return np.asarray(
        (noise * sizes / memory) ** 2 * (shares.clip(1e-6) * problem.times.shape[1])[..., None]
    )
