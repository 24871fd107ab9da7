"""From the last iterate of a descent to the record of a fit."""

from __future__ import annotations

import numpy as np

from ..._errors import FitError
from ..._stacks import at, per_fit, per_series
from .. import likelihood
from ..records import NOT_DETERMINED, Estimates, no_faults
from .descent import CONVERGED, OUT_OF_STEPS, STALLED, UNSOLVABLE, Outcome
from .linearise import along, series_step, weighted_products
from .normal import Normal
from .task import Task

_MENDS = "Hold a parameter with `fixed`, limit one with `bounds`, or simplify the model."
_FAULTS = {
    UNSOLVABLE: "The equations could not be solved at any values tried: the solution may blow "
    "up, or leave the domain of a log or a root. Check the formula and `initial`, or give `start`.",
    STALLED: f"No step improved the fit, though it is not at an optimum. {_MENDS}",
    OUT_OF_STEPS: "The estimates were still moving when the budget of steps ran out: the best "
    f"fit may need a parameter to be infinite or zero. {_MENDS}",
}


def finish(method: str, task: Task, outcome: Outcome, cov_type: str | None) -> Estimates:
    """Take the last small step, and give the covariance s²(J'J)⁻¹ there."""
    problem, point, noise = task.problem, outcome.point, task.problem.noise
    converged, solved = outcome.status == CONVERGED, outcome.status != UNSOLVABLE
    step = outcome.step
    change = series_step(problem, step) * per_series(converged, problem.series)[:, None]
    unknowns = np.where(
        solved[:, None], np.clip(point.unknowns + step, problem.lower, problem.upper), np.nan
    )
    means = point.means + along(point.jacobian, change)
    states = at(
        point.flows.states + along(point.moves, change), (point.flows.mesh or task.mesh).rows
    )

    spread = likelihood.best_spread(problem, means, point.spread, task.floors, steps=20)
    counts = problem.counts.sum(axis=1)
    corrected = noise.estimated & noise.sigmas & (problem.limits == 0)[:, None] & (not noise.spline)
    spread = np.where(
        corrected,
        spread * np.sqrt(counts / np.maximum(counts - problem.unknowns, 1))[:, None],
        spread,
    )
    first, curvature = likelihood.slopes(problem, means, spread)
    jacobian = np.where(problem.measured[..., None], point.jacobian[..., 1:], 0.0)
    # The iterate's information also holds the initial condition's slack, which is only rescaled.
    slack = point.information - weighted_products(jacobian, point.curvature)
    now, before = (per_fit(a.sum(axis=(1, 2)), problem.fits) for a in (curvature, point.curvature))
    information = weighted_products(jacobian, curvature)
    information += slack * per_series(now / before, problem.series)[:, None, None]
    normal = Normal.of(problem, information, np.einsum("snc,sncm->sm", first, jacobian))
    covariance, clustered = normal.covariance(cov_type)

    estimates = Estimates(
        method,
        unknowns,
        covariance,
        spread,
        clustered,
        no_faults(problem.fits),
        no_faults(problem.fits),
        means,
        states,
    )
    estimates = estimates.failing(covariance.is_flat() & solved, FitError(NOT_DETERMINED))
    for status, message in _FAULTS.items():
        estimates = estimates.failing(outcome.status == status, FitError(message))
    return estimates
