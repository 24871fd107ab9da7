"""Levenberg-Marquardt on the solved ODE: the classical solver loop, and a purely local one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver.integrate import RTOL
from ..._stacks import put, take
from ..._types import Array
from ..direct.bcls import fit_integrals
from ..direct.scope import obstacle
from ..records import Estimates
from .collocation import STEPS, check_size, even_nodes
from .descent import UNSOLVABLE, descend
from .finish import finish
from .linearise import Task, begin
from .ml import fit_ml
from .starts import direct_guess

TOLERANCE = 1e-5  # standard errors
_ROUGH_RTOL = 1e-7


def fit_nls(problem: Problem, start: Array | None = None, cov_type: str | None = None) -> Estimates:
    """From `start`. What that leaves out comes from BCLS, or else from the "ml" fit."""
    check_size(problem, problem.times.shape[1])
    guess = direct_guess(problem)
    unknowns = (
        guess.unknowns
        if obstacle(problem)
        else fit_integrals(problem, True, cov_type="nonrobust").unknowns
    )
    given = (
        np.full(unknowns.shape, np.nan) if start is None else np.broadcast_to(start, unknowns.shape)
    )
    unknowns = np.where(np.isnan(given), unknowns, given)
    estimates = solver_loop(problem, unknowns, guess.spread, cov_type)
    again = np.isnan(unknowns).any(axis=1)
    if start is None and estimates.means is not None:
        again |= ~estimates.converged | (estimates.spread > 2 * guess.noise).any(axis=1)
    if again.any():
        some, known = problem.pick(again), given[again]
        automatic = fit_ml(some, None if start is None else known, "nonrobust")
        found = solver_loop(
            some,
            np.where(np.isnan(known), automatic.unknowns, known),
            guess.spread[again],
            cov_type,
        )
        found = replace(found, rivals=automatic.rivals if start is None else found.rivals)
        better = ~np.isnan(found.unknowns).any(axis=1)
        if better.any():
            estimates = put(
                estimates,
                np.flatnonzero(again)[better],
                take(found, better, len(better)),
                problem.fits,
            )
    return estimates


def solver_loop(
    problem: Problem, unknowns: Array, spread: Array, cov_type: str | None = None
) -> Estimates:
    """Approach with a looser solver and collocation's derivatives, then end with exact ones."""
    task = Task.of(problem, unknowns, even_nodes(problem, 24))
    states = np.zeros((*task.mesh.times.shape, len(problem.system.states)))
    if not task.exact:
        rough = replace(task, shooting=_ROUGH_RTOL)
        outcome = descend(rough, begin(rough, unknowns, states, spread), 0.003, STEPS)
        solved = (outcome.status != UNSOLVABLE)[:, None]
        unknowns, spread = outcome.point.unknowns, np.where(solved, outcome.point.spread, spread)
    task = replace(task, shooting=RTOL, exact=True)
    return finish(
        "nls",
        task,
        descend(task, begin(task, unknowns, states, spread), TOLERANCE, STEPS // 3),
        cov_type,
    )
