"""Maximum likelihood by collocation, with no start values.

Each way is tried only on the fits that the one before left looking wrong: a quick descent from
the direct fit, the same with its defects tightened by stages, and rounds of a seeded search.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._errors import FitError
from ..._observations.problem import Problem
from ..._stacks import join, put, take
from ..._system.rungs import ladder
from ..._types import Array, Mask
from ..records import Estimates, blank_estimates
from . import choice
from .collocation import STEPS, check_size, collocate, even_nodes
from .draws import Starts
from .search import Candidates, Search
from .shooting import solver_loop
from .starts import direct_guess, measured_states, states_from
from .task import Task

_LINKS = 12  # at least, in the mesh from a good start
SEARCH_LINKS = (40, 64, 160)  # and in that of each round of the search
QUICK_STEPS = 25  # for a start that is expected to be good
_SEARCHED_TOGETHER = 16  # fits
_FINALISTS = 4
_SURELY = 4.0  # standard errors of a correlation that is worth a search on dense data
_NOISIER = 2  # times the direct fit's σ, beyond which a curve has missed the data


def fit_ml(problem: Problem, start: Array | None = None, cov_type: str | None = None) -> Estimates:
    """`start` (F, unknowns) is NaN where not given. Of equal optima, the one near it is kept."""
    check_size(problem, problem.times.shape[1])
    guess, fits = direct_guess(problem), problem.fits
    known = guess.unknowns if start is None else np.where(np.isnan(start), guess.unknowns, start)
    ready: Mask = np.isfinite(known).all(axis=1)
    best = None
    if ready.any():
        some = problem if ready.all() else problem.pick(ready)
        rows, spread = measured_states(some), guess.spread[ready]
        best = from_start(some, known[ready], rows, spread, cov_type, QUICK_STEPS)
    if best is None or not ready.all():
        blank = blank_estimates(problem, "ml", FitError("No start was found."), solved=True)
        best = blank if best is None else put(blank, ready, best, fits)
    if not problem.unknowns:
        return best
    for way, eligible in ((_by_stages, ready), (_by_search, True)):
        doubtful = np.flatnonzero(looks_wrong(problem, best, guess.noise) & eligible)
        for first in range(0, len(doubtful), _SEARCHED_TOGETHER):
            index = doubtful[first : first + _SEARCHED_TOGETHER]
            contest = _Contest(
                problem.pick(index), take(best, index, fits), start is not None, cov_type
            )
            way(contest, known[index])
            best = put(best, index, contest.best, fits)
        if not len(doubtful) and ready.all():
            break
    return choice.with_twins(problem, best)


def from_start(
    problem: Problem,
    unknowns: Array,
    rows: Array,
    spread: Array,
    cov_type: str | None = None,
    steps: int = STEPS,
) -> Estimates:
    """The nearest optimum to these unknowns and states by row (S, N, n), NaN where not known."""
    links = _LINKS if problem.doses is None else SEARCH_LINKS[0]
    task = Task.of(problem, unknowns, even_nodes(problem, links))
    states = states_from(problem, task.mesh, unknowns, rows)
    return collocate(task, unknowns, states, spread, cov_type, steps)


def looks_wrong(problem: Problem, estimates: Estimates, noise: Array) -> Mask:
    """Whether a fit failed, or is much further from the data than the direct fit's `noise`."""
    wrong = ~estimates.converged | (estimates.spread > _NOISIER * noise).any(axis=1)
    system = problem.system
    # A direct fit that had to search may have missed too, and then its σ is no yardstick.
    if not np.isfinite(noise).all() or ladder(system).rung == 4:
        return wrong | choice.is_patterned(problem, estimates) | choice.is_vague(problem, estimates)
    if len(system.states) == 1 and not system.forced:  # its curve has no cycle to miss
        return wrong
    # Nor is it one where whole cycles may pass between rows.
    strictness = np.where(choice.is_coarse(problem), 2.0, _SURELY)[:, None]
    return wrong | choice.is_patterned(problem, estimates, strictness)


class _Contest:
    """The best fit so far of each of a stack, as challengers come."""

    def __init__(
        self, problem: Problem, best: Estimates, prefer_first: bool, cov_type: str | None
    ) -> None:
        self.problem, self.best = problem, best
        self.prefer_first, self.cov_type = prefer_first, cov_type

    def challenge(self, challengers: Estimates, owner: Array) -> None:
        owner = np.concatenate([np.arange(self.problem.fits), owner])
        everything = join([self.best, challengers])
        self.best = choice.winners(self.problem.pick(owner), everything, owner, self.prefer_first)

    def polish(self, search: Search, index: Array, finalists: Candidates) -> None:
        """Challenge the fits at `index` with their finalists, fitted to the end."""
        count = len(finalists.cost) // len(index)
        usable = np.isfinite(finalists.cost) | (np.arange(len(finalists.cost)) % count == 0)
        task = take(search.task(finalists.starts.unknowns), usable, len(usable))
        chosen = take(finalists, usable, len(usable))
        fitted = collocate(
            task, chosen.starts.unknowns, chosen.states, chosen.spread, self.cov_type
        )
        self.challenge(fitted, np.repeat(index, count)[usable])

    def by_solver(self, index: Array, unknowns: Array, spread: Array) -> None:
        """An adaptive solver follows a front wherever it moves, which a mesh does not."""
        owner = np.repeat(index, len(unknowns) // len(index))
        self.challenge(
            solver_loop(self.problem.pick(owner), unknowns, spread, self.cov_type), owner
        )

    @property
    def unsatisfied(self) -> Mask:
        return ~self.best.converged | choice.is_patterned(self.problem, self.best)


def _by_stages(contest: _Contest, known: Array) -> None:
    problem = contest.problem
    search = Search(problem, even_nodes(problem, SEARCH_LINKS[0]))
    units = np.abs(known) + problem.joined(0 * known[:, : problem.shared], _state_sizes(problem))
    starts = Starts(known, np.zeros(known.shape, dtype=bool), np.where(units > 0, units, 1.0))
    guided = search.screened(starts, guided=bool(problem.system.measured_by))
    contest.polish(search, np.arange(problem.fits), search.tightened(guided))


def _state_sizes(problem: Problem) -> Array:
    states = measured_states(problem)[..., list(problem.system.free)]
    return np.asarray(0.3 * np.fmax.reduce(np.abs(states), axis=1, initial=0))


def _by_search(contest: _Contest, known: Array) -> None:
    """Rounds on finer meshes, until the best has been reached twice: by two descents if it looks
    like a fit, and else by two rounds."""
    whole, index = contest.problem, np.arange(contest.problem.fits)
    for number, links in enumerate(SEARCH_LINKS):
        problem, before = whole.pick(index), choice.costs(whole, contest.best)[index]
        search = Search(problem, even_nodes(problem, links))
        found, promising = search.round(
            number, known[index] if number == 0 else np.nan * known[index]
        )
        costs = np.sort(found.cost.reshape(len(index), -1), axis=1)
        if (swapped := search.swapped(found)) is not None:
            found = search.together(found, swapped)
        contest.polish(search, index, _finalists(search, found))
        unsatisfied = contest.unsatisfied[index]
        repeated = costs[:, 1] <= costs[:, 0] + 0.1
        confirmed = (number > 0) & (choice.costs(whole, contest.best)[index] >= before - 0.1)
        if number == 0 and (sharp := unsatisfied & _too_sharp(search, promising)).any():
            some = take(search.best(promising, slice(3)), sharp, len(index))
            contest.by_solver(index[sharp], some.starts.unknowns, some.spread)
        exact = choice.is_exact(whole, contest.best)[index]
        index = index[~(exact | confirmed | (repeated & ~contest.unsatisfied[index]))]
        if not len(index):
            break
    best = contest.best
    stuck = ~best.converged & ~best.covariance.is_flat() & np.isfinite(choice.costs(whole, best))
    if stuck.any():
        contest.by_solver(np.flatnonzero(stuck), best.unknowns[stuck], best.spread[stuck])


def _finalists(search: Search, found: Candidates) -> Candidates:
    """The best few that differ from one another; a cost is infinite where there are fewer."""
    found, fits = search.best(found, slice(None)), search.problem.fits
    cost = found.cost.reshape(fits, -1)
    unknowns, units = (
        a.reshape(*cost.shape, -1) for a in (found.starts.unknowns, found.starts.units)
    )
    reach = 0.1 * np.abs(unknowns) + np.where(
        found.starts.logs.reshape(units.shape), 0, 0.003 * units
    )
    near = (np.abs(unknowns[:, :, None] - unknowns[:, None]) <= reach[:, None]).all(axis=3)
    repeated = (near & np.tri(cost.shape[1], k=-1, dtype=bool)).any(axis=2)
    behind = cost - cost[:, :1]
    hopeless = (behind > 50) | ((behind > 10) & (np.cumsum(~repeated, axis=1) > 2))
    cost = np.where(repeated | hopeless, np.inf, cost)
    return search.best(replace(found, cost=cost.ravel()), slice(_FINALISTS))


def _too_sharp(search: Search, promising: Candidates) -> Mask:
    """Whether the most promising start has fronts too sharp for collocation even to begin."""
    best = search.best(promising, slice(1))
    return np.isfinite(best.cost) & ~search.can_begin(best)
