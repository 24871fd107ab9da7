"""Standard errors clustered by series: the linearised jackknife."""

from __future__ import annotations

import numpy as np

from .._errors import FitError
from .._observations.problem import Problem
from .._stacks import per_fit, per_series, solve_each
from .._types import Array

ENOUGH_SERIES = 10
_INDISPENSABLE = 1e-8  # the share of some information left without one series


def wants_clusters(problem: Problem, cov_type: str | None) -> bool:
    if cov_type == "cluster" and problem.group < 2:
        raise FitError('cov_type="cluster" needs several series: pass `groups`, or leave it out.')
    return problem.shared > 0 and (
        cov_type == "cluster" or (cov_type is None and problem.group >= ENOUGH_SERIES)
    )


def used_series(problem: Problem) -> Array:
    """How many series of each fit have a measurement."""
    return per_fit(problem.measured.any(axis=(1, 2)).astype(int), problem.fits)


def jackknife(problem: Problem, bread: Array, scores: Array, flat: Array) -> tuple[Array, Array]:
    """(G − 1)/G Σ δδ', with δ = (H − H_s)⁻¹ U_s the change from leaving series s out.

    bread H_s: (S, P, P), and scores U_s: (S, P), with each series' own states eliminated. `flat`
    (F, P, P) fills the directions in which H is singular. Returns the covariance, and for which
    fits it exists: it does not where one series alone determines a coefficient.
    """
    total = per_series(per_fit(bread, problem.fits) + flat, problem.series)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.abs(np.diagonal(total, axis1=1, axis2=2)))
        outer = sizes[:, :, None] * sizes[:, None]
        whole, rest = np.nan_to_num(total / outer), np.nan_to_num((total - bread) / outer)
        share = np.exp(np.linalg.slogdet(rest)[1] - np.linalg.slogdet(whole)[1])
        changes = solve_each(rest, (scores / sizes)[..., None]) / sizes[..., None]
    exists = per_fit(~(share > _INDISPENSABLE), problem.fits) == 0
    count = np.maximum(used_series(problem), 1)[:, None, None]
    return per_fit(changes * changes.swapaxes(1, 2), problem.fits) * (count - 1) / count, exists
