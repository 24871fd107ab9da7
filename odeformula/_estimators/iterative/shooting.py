"""The solver loop: every iterate solves the ODE from t0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._observations.problem import Problem
from ..._solver.integrate import RTOL
from ..._types import Array
from ..records import Estimates
from .collocation import STEPS, even_nodes
from .descent import UNSOLVABLE, descend
from .finish import finish
from .linearise import begin
from .task import Task

_TOLERANCE, _ROUGH_TOLERANCE = 1e-5, 3e-3  # standard errors
_ROUGH_RTOL = 1e-7
_LINKS = 24


def solver_loop(
    problem: Problem,
    unknowns: Array,
    spread: Array,
    cov_type: str | None = None,
    steps: int = STEPS,
) -> Estimates:
    """Approach with a looser solver and collocation's derivatives, then end with exact ones."""
    task = Task.of(problem, unknowns, even_nodes(problem, _LINKS))
    states = np.zeros((*task.mesh.times.shape, len(problem.system.states)))
    if not task.exact:
        rough = replace(task, shooting=_ROUGH_RTOL)
        outcome = descend(rough, begin(rough, unknowns, states, spread), _ROUGH_TOLERANCE, steps)
        solved = (outcome.status != UNSOLVABLE)[:, None]
        unknowns, spread = outcome.point.unknowns, np.where(solved, outcome.point.spread, spread)
    task = replace(task, shooting=RTOL, exact=True)
    outcome = descend(task, begin(task, unknowns, states, spread), _TOLERANCE, steps // 5)
    return finish("nls", task, outcome, cov_type)
