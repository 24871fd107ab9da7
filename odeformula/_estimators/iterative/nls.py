"""Levenberg-Marquardt on the solved ODE: the classical solver loop, and a purely local one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._observations.problem import Problem
from ..._stacks import put, take
from ..._types import Array, Mask
from ..direct.bcls import fit_integrals
from ..direct.scope import obstacle
from ..records import Estimates
from .choice import with_twins
from .collocation import STEPS, check_size
from .ml import QUICK_STEPS, fit_ml, looks_wrong
from .shooting import solver_loop
from .starts import direct_guess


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
    steps = QUICK_STEPS if start is None else STEPS
    estimates = solver_loop(problem, unknowns, guess.spread, cov_type, steps)
    again: Mask = np.isnan(unknowns).any(axis=1)
    if start is None:
        again |= looks_wrong(problem, estimates, guess.noise)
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
        better: Mask = ~np.isnan(found.unknowns).any(axis=1)
        if better.any():
            estimates = put(
                estimates,
                np.flatnonzero(again)[better],
                take(found, better, len(better)),
                problem.fits,
            )
    return with_twins(problem, estimates)
