"""Where an iterative fit starts, if the data can tell: from a direct fit and the data itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver.integrate import initial_states
from ..._solver.march import march
from ..._solver.mesh import Mesh, interpolate
from ..._system.rungs import ladder
from ..._types import Array
from .. import likelihood
from ..direct.bcls import prepare
from ..direct.regression import solve_ladder
from ..direct.scope import start_obstacle
from ..scales import as_coefficients, draw


@dataclass(frozen=True)
class Guess:
    unknowns: Array  # (F, unknowns), NaN where nothing is known
    spread: Array  # (F, c)
    noise: Array  # (F, c) the direct fit's estimate of σ, or NaN


def measured_states(problem: Problem) -> Array:
    """The states (S, N, n) on the solver's scale where they are measured, else NaN."""
    system = problem.system
    states = np.full((*problem.times.shape, len(system.states)), np.nan)
    for i, c in system.measured_by.items():
        scale, transform = problem.noise.families[c].scale, system.states[i].transform
        values = problem.values[..., c]
        states[..., i] = values if scale is transform else transform.forward(scale.inverse(values))
    return np.where(np.isfinite(states), states, np.nan)


def first_values(problem: Problem) -> Array:
    """Each free state's first measurement (S, q), or NaN."""
    states = measured_states(problem)[..., list(problem.system.free)]
    return np.take_along_axis(states, (states == states).argmax(axis=1)[:, None], axis=1)[:, 0]


def direct_guess(problem: Problem) -> Guess:
    """BCLS, made to take the model by ignoring what it cannot use."""
    system, p = problem.system, len(problem.system.parameters)
    parameters, own = np.full((problem.fits, p), np.nan), first_values(problem)
    noise = np.full((problem.fits, len(problem.noise.families)), np.nan)
    if start_obstacle(problem) is None:
        free = np.zeros((problem.fits, p + problem.group * len(system.free)))
        prepared = prepare(
            replace(problem, coding=None, lower=free, upper=free), "trapezoid", False
        )
        noise = np.where(problem.noise.estimated & problem.noise.sigmas, prepared.spread, np.nan)
        if prepared.guess is None:
            parameters = solve_ladder(prepared.scheme, prepared.scales, final=False).shared
        else:
            parameters = prepared.guess
        if unreached := [system.symbols.index(symbol) for symbol in ladder(system).unreached]:
            draws = draw(problem, 15, np.random.default_rng(0)).parameters
            parameters[:, unreached] = np.median(draws, axis=1)[:, unreached]
    unknowns = problem.joined(as_coefficients(problem, parameters), own)
    spread = (
        noise
        if np.isfinite(noise).all()
        else np.where(noise > 0, noise, likelihood.rough_spread(problem))
    )
    return Guess(np.clip(unknowns, problem.lower, problem.upper), spread, noise)


def guide_on(problem: Problem, mesh: Mesh, rows: Array, start: Array) -> Array:
    """States by row (S, N, n) on the mesh, from `start` at t0; NaN where they tell nothing."""
    if problem.doses is not None:  # between rows a dose may come, so only the rows are known
        guide = np.full((*mesh.times.shape, rows.shape[2]), np.nan)
        guide[np.arange(problem.series)[:, None], mesh.rows] = rows
    else:
        times, seen = problem.times, (rows == rows).any(axis=1)
        first = np.where(seen, start, np.nan)[:, None]
        if (times[:, 0] == problem.t0).all():
            rows = np.concatenate(
                [np.where(np.isnan(rows[:, :1]), first, rows[:, :1]), rows[:, 1:]], 1
            )
        else:
            times, rows = (
                np.column_stack([problem.t0, times]),
                np.concatenate([first, rows], axis=1),
            )
        guide = interpolate(mesh.times, times, rows)
    guide[:, 0] = start
    return guide


def states_from(problem: Problem, mesh: Mesh, unknowns: Array, rows: Array) -> Array:
    """States on the mesh that follow those by `rows`, with any others solved roughly."""
    start = initial_states(problem, unknowns)[0]
    guide = guide_on(problem, mesh, rows, start)
    if not np.isnan(guide).any():
        return guide
    return march(problem.system, mesh, problem.parameters(unknowns), start, guide)[1]
