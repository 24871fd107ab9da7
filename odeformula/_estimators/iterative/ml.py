"""Maximum likelihood by collocation, with no start values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._errors import FitError
from ..._observations.problem import Problem
from ..._stacks import join, put, take, take_each
from ..._types import Array
from .. import likelihood
from ..records import Estimates, blank_estimates
from .collocation import check_size, collocate, even_nodes
from .linearise import Task
from .search import Candidates, best_of, search, together
from .starts import direct_guess, measured_states, states_from

SEARCH_ROUNDS = 3
_LINKS, _SEARCH_LINKS = 12, 40  # at least, in a first mesh
_SEARCHED_TOGETHER = 16  # fits
_FINALISTS = 4
_SAME = 0.01  # of log-likelihood: optima this close fit equally well
_RIVAL = 2.0  # of log-likelihood: about the reach of a 95% interval
_DISTINCT = 2.0  # standard errors between optima that are not the same one


def fit_ml(problem: Problem, start: Array | None = None, cov_type: str | None = None) -> Estimates:
    """From the direct fit or `start` (NaN where not given); then, if need be, by a search."""
    check_size(problem, problem.times.shape[1])
    guess = direct_guess(problem)
    unknowns = guess.unknowns if start is None else np.where(np.isnan(start), guess.unknowns, start)
    ready = np.isfinite(unknowns).all(axis=1)
    if ready.all():
        estimates = from_start(problem, unknowns, measured_states(problem), guess.spread, cov_type)
    else:
        estimates = blank_estimates(problem, "ml", FitError("No start was found."), solved=True)
        if ready.any():
            some = problem.pick(ready)
            part = from_start(
                some, unknowns[ready], measured_states(some), guess.spread[ready], cov_type
            )
            estimates = put(estimates, ready, part, problem.fits)
    doubtful = np.flatnonzero(~estimates.converged | _misses(problem, estimates, guess.noise))
    if not problem.unknowns:
        return estimates
    for first in range(0, len(doubtful), _SEARCHED_TOGETHER):
        index = doubtful[first : first + _SEARCHED_TOGETHER]
        found = _by_search(
            problem.pick(index),
            unknowns[index],
            take(estimates, index, problem.fits),
            start is not None,
            cov_type,
        )
        estimates = put(estimates, index, found, problem.fits)
    return estimates


def from_start(
    problem: Problem, unknowns: Array, rows: Array, spread: Array, cov_type: str | None = None
) -> Estimates:
    """The nearest optimum to these unknowns and states by row (S, N, n), NaN where not known."""
    task = Task.of(
        problem, unknowns, even_nodes(problem, _LINKS if problem.doses is None else _SEARCH_LINKS)
    )
    return collocate(
        task, unknowns, states_from(problem, task.mesh, unknowns, rows), spread, cov_type
    )


def _misses(problem: Problem, estimates: Estimates, noise: Array) -> Array:
    """Whether a fit's curve is much further from the data than the noise explains."""
    assert estimates.means is not None
    if np.isfinite(noise).all():
        return np.asarray((estimates.spread > 2 * noise).any(axis=1))
    return _patterned(problem, estimates.means)


def _patterned(problem: Problem, means: Array) -> Array:
    """Whether residuals run smoothly in time, or hold a good part of the data's variation."""
    residuals = np.where(problem.measured, problem.values - means, 0.0)
    if not problem.noise.sigmas.all():
        residuals /= np.sqrt(1 + np.abs(np.nan_to_num(means)))
    if problem.sides is not None:
        residuals *= problem.sides == 0
    squares, counts = likelihood.total(problem, residuals**2), problem.counts.clip(1)
    correlation = likelihood.total(problem, residuals[:, 1:] * residuals[:, :-1]) / squares
    visible = squares > counts * (1e-5 * likelihood.data_sizes(problem)) ** 2
    large = (
        likelihood.squares(problem, means) > 0.2 * likelihood.variation(problem)
    ) & problem.noise.sigmas
    return np.asarray(
        (visible & ((correlation > 1.5 / np.sqrt(counts)) | large)).any(axis=1)
        | np.isnan(squares).any(axis=1)
    )


def _by_search(
    problem: Problem, known: Array, before: Estimates, prefer_before: bool, cov_type: str | None
) -> Estimates:
    """Search in rounds, until the best optimum has been reached twice and looks like a fit."""
    extra, index, fits = even_nodes(problem, _SEARCH_LINKS), np.arange(problem.fits), problem.fits
    best, pool = before, None
    for seed in range(SEARCH_ROUNDS):
        found = search(problem, extra, seed, known if seed == 0 else np.nan * known)
        pool = found if pool is None else together([pool, found], len(index))
        finalists = _finalists(pool, len(index))
        copies = np.repeat(np.arange(len(index)), _FINALISTS)
        usable = np.isfinite(finalists.cost)
        usable[::_FINALISTS] = True
        some, chosen = problem.pick(copies[usable]), take(finalists, usable, len(copies))
        task = Task.of(some, chosen.unknowns, take(extra, copies[usable], len(index)))
        polished = collocate(task, chosen.unknowns, chosen.states, chosen.spread, cov_type)
        everything = join([take(best, index, fits), polished])
        owner = np.concatenate([np.arange(len(index)), copies[usable]])
        winners = _winners(problem.pick(owner), everything, owner, prefer_before)
        best = put(best, index, winners, fits)
        costs = np.sort(pool.cost.reshape(len(index), -1), axis=1)
        repeats = (costs <= costs[:, :1] + 0.1).sum(axis=1)
        assert winners.means is not None
        perfect = (
            likelihood.squares(problem, winners.means)
            <= problem.counts * (100 * likelihood.sigma_floors(problem)) ** 2
        ).all(axis=1)
        enough = np.where(_patterned(problem, winners.means) | ~winners.converged, 5, 2)
        again = (repeats < enough) & ~perfect
        if not again.any():
            break
        problem, extra, known, pool = take_each(again, len(index), problem, extra, known, pool)
        index = index[again]
    return best


def _finalists(pool: Candidates, fits: int) -> Candidates:
    """The best few that differ from one another; a cost is infinite where there are fewer."""
    size = len(pool.cost) // fits
    pool = best_of(pool, fits, size)
    cost, unknowns = pool.cost.reshape(fits, size), pool.unknowns.reshape(fits, size, -1)
    reach = np.abs(unknowns) + 0.03 * pool.units.reshape(unknowns.shape)
    near = (np.abs(unknowns[:, :, None] - unknowns[:, None]) <= 0.1 * reach[:, None]).all(axis=3)
    repeated = (near & np.tri(size, k=-1, dtype=bool)).any(axis=2)
    hopeless = (cost > cost[:, :1] + 10) & (np.cumsum(~repeated, axis=1) > 2) | (
        cost > cost[:, :1] + 50
    )
    return best_of(
        replace(pool, cost=np.where(repeated | hopeless, np.inf, cost).ravel()), fits, _FINALISTS
    )


def _winners(problem: Problem, estimates: Estimates, owner: Array, prefer_first: bool) -> Estimates:
    """The best of each owner's fits, with the distinct ones that fit about as well as rivals."""
    assert estimates.means is not None
    # Noise-free data tells optima apart only down to the solver's accuracy.
    floors = 100 * likelihood.sigma_floors(problem)
    spread = likelihood.best_spread(problem, estimates.means, estimates.spread, floors, steps=10)
    cost = likelihood.costs(problem, estimates.means, spread).sum(axis=1)
    cost = np.where(np.isfinite(cost + estimates.unknowns.sum(axis=1)), cost, np.inf)
    errors = np.sqrt(estimates.covariance.variances())
    converged, winners, rivals = (
        estimates.converged,
        [],
        np.full(owner.max() + 1, None, dtype=object),
    )
    for fit in range(len(rivals)):
        mine = np.flatnonzero(owner == fit)
        # A fit that has not converged must be clearly better to be preferred to one that has.
        judged = cost[mine] + np.where(converged[mine], 0, 0.1)
        tied = mine[judged <= judged.min() + _SAME].tolist()
        if not np.isfinite(judged.min()):
            tied = [mine[-1]]
        first = mine[0] if prefer_first else -1
        winner = min(tied, key=lambda i: (i != first, *_preference(estimates.unknowns[i])))
        others = [
            estimates.unknowns[i] for i in mine if converged[i] and cost[i] <= cost[winner] + _RIVAL
        ]
        if (earlier := estimates.rivals[mine[0]]) is not None and cost[mine[0]] <= cost[
            winner
        ] + _SAME:
            others += list(earlier)
        kept = [estimates.unknowns[winner]]
        for other in others:
            if all(
                (
                    np.abs(other - seen)
                    > np.minimum(
                        _DISTINCT * errors[winner], 0.5 * np.abs(seen) + 0.2 * errors[winner]
                    )
                    + 1e-4 * np.abs(seen)
                ).any()
                for seen in kept
            ):
                kept.append(other)
        winners.append(winner)
        rivals[fit] = np.array(kept[1:]) if len(kept) > 1 and converged[winner] else None
    return replace(take(estimates, winners, len(owner)), rivals=rivals)


def _preference(unknowns: Array) -> tuple[float, ...]:
    """Among equal fits: the fewest negative values, then the larger value of the first named."""
    return (float((unknowns < 0).sum()), *(-float(f"{value:.3g}") for value in unknowns[:8]))
