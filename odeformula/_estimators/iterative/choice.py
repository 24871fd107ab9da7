"""Judging fits: which look wrong, which of several is best, and which others rival it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._observations.problem import Problem
from ..._stacks import take
from ..._system.symmetry import twins
from ..._types import Array, Mask
from .. import likelihood
from ..records import Estimates

SAME = 0.01  # of log-likelihood: optima this close fit equally well
_RIVAL = 2.0  # of log-likelihood: about the reach of a 95% interval
_UNFINISHED = 0.1  # by which a fit that has not converged must beat one that has
_DISTINCT = 2.0  # standard errors between optima that are not the same one
_COARSE = 0.2  # of the variation, in the squared changes: about 15 rows to a cycle
_VAGUE = 0.5  # of an estimate: with such an error, its optimum may be one of several
_EXACT = 100  # floors of σ: noise-free data tells optima apart only down to the solvers' accuracy


def costs(problem: Problem, estimates: Estimates) -> Array:
    """Minus the log-likelihood (F,); infinite where there is no estimate."""
    assert estimates.means is not None
    floors = _EXACT * likelihood.sigma_floors(problem)
    spread = likelihood.best_spread(problem, estimates.means, estimates.spread, floors, steps=10)
    cost = likelihood.costs(problem, estimates.means, spread).sum(axis=1)
    return np.where(np.isfinite(cost + estimates.unknowns.sum(axis=1)), cost, np.inf)


def is_exact(problem: Problem, estimates: Estimates) -> Mask:
    assert estimates.means is not None
    least = problem.counts * (_EXACT * likelihood.sigma_floors(problem)) ** 2
    return (likelihood.squares(problem, estimates.means) <= least).all(axis=1)


def is_coarse(problem: Problem) -> Mask:
    """Whether the data changes from row to row by much of all its variation."""
    jumps = likelihood.total(problem, np.nan_to_num(np.diff(problem.values, axis=1)) ** 2)
    variation = likelihood.variation(replace(problem, weights=None))
    return np.asarray((jumps > _COARSE * variation).any(axis=1))


def is_vague(problem: Problem, estimates: Estimates) -> Mask:
    errors = np.sqrt(estimates.covariance.variances())
    return np.asarray((errors > _VAGUE * np.abs(estimates.unknowns))[:, : problem.shared].any(1))


def is_patterned(problem: Problem, estimates: Estimates, z: Array | float = 2.0) -> Mask:
    """Whether residuals run smoothly in time, or hold a good part of the data's variation.

    Their correlation must pass `z` (F, 1) standard errors.
    """
    means, sigmas, counts = estimates.means, problem.noise.sigmas, problem.counts.clip(1)
    assert means is not None
    used = problem.measured if problem.sides is None else problem.measured & (problem.sides == 0)
    residuals = np.where(
        used, (problem.values - means) / np.where(sigmas, 1, np.sqrt(1 + np.abs(means))), 0
    )
    squares = likelihood.total(problem, residuals**2)
    smooth = likelihood.total(
        problem, residuals[:, 1:] * residuals[:, :-1]
    ) > z * squares / np.sqrt(counts)
    large = sigmas & (likelihood.squares(problem, means) > 0.2 * likelihood.variation(problem))
    return (smooth | large | np.isnan(squares)).any(axis=1) & ~is_exact(problem, estimates)


def winners(problem: Problem, estimates: Estimates, owner: Array, prefer_first: bool) -> Estimates:
    """The best of each owner's fits, with the distinct ones that fit about as well as rivals."""
    cost, converged = costs(problem, estimates), estimates.converged
    errors, unknowns = np.sqrt(estimates.covariance.variances()), estimates.unknowns
    chosen, rivals = [], np.full(owner.max() + 1, None, dtype=object)
    for fit in range(len(rivals)):
        mine = np.flatnonzero(owner == fit)
        judged = cost[mine] + np.where(converged[mine], 0, _UNFINISHED)
        tied = mine[judged <= judged.min() + SAME] if np.isfinite(judged.min()) else mine[-1:]
        best = min(tied, key=lambda i: _preference(unknowns[i]))
        best = mine[0] if prefer_first and mine[0] in tied else best
        close = [i for i in mine if converged[i] and cost[i] <= cost[best] + _RIVAL]
        others = [unknowns[i] for i in close]
        others += [
            rival for i in close if estimates.rivals[i] is not None for rival in estimates.rivals[i]
        ]
        chosen.append(best)
        rivals[fit] = _distinct(unknowns[best], errors[best], others) if converged[best] else None
    return replace(take(estimates, chosen, len(owner)), rivals=rivals)


def with_twins(problem: Problem, estimates: Estimates) -> Estimates:
    """With the rivals that come of exchanging two parameters which play the same part."""
    if problem.coding is not None or not (pairs := twins(problem.system)):
        return estimates
    errors, rivals = np.sqrt(estimates.covariance.variances()), estimates.rivals.copy()
    for fit in np.flatnonzero(estimates.converged):
        best, others = estimates.unknowns[fit], [] if rivals[fit] is None else list(rivals[fit])
        for pair in map(list, pairs):
            other = best.copy()
            other[pair] = best[pair[::-1]]
            if ((problem.lower[fit] <= other) & (other <= problem.upper[fit])).all():
                others.append(other)
        rivals[fit] = _distinct(best, errors[fit], others)
    return replace(estimates, rivals=rivals)


def _preference(unknowns: Array) -> tuple[float, ...]:
    """Among equal fits: the fewest negative values, then the larger value of the first named."""
    return float((unknowns < 0).sum()), *(-float(f"{value:.3g}") for value in unknowns[:8])


def _distinct(best: Array, errors: Array, others: list[Array]) -> Array | None:
    kept = [best]
    reach = np.minimum(_DISTINCT * errors, 0.5 * np.abs(best) + 0.2 * errors) + 1e-4 * np.abs(best)
    for other in others:
        if all((np.abs(other - seen) > reach).any() for seen in kept):
            kept.append(other)
    return np.array(kept[1:]) if len(kept) > 1 else None
