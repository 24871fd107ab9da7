"""One batch of a multistart: many plausible draws are solved, and the most promising descend.

Where states are measured, half of them follow the data at first, and less by stages. Once there is
a best, some starts are made from it: with two parameters exchanged, as hidden rates often can be,
or with some of its unknowns drawn afresh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._stacks import join, put, take
from ..._types import Array, Mask
from .layout import Layout
from .multistart import SAME, Trials
from .objective import ROUGH, Shooting
from .optimiser import CONVERGED, STALLED, Descent, Rule, minimise
from .starts import Starts, measured_states, random_starts

STEPS = 150  # of one descent
_DRAWS = 12  # for each start
_CELLS = 1_000_000  # solved at once
_SWAPS = 15
_MEMORIES = (1.5, 6.0, 24.0)  # rows over which the curve must keep to the equations, by stage
_GUIDED = Rule(steps=8, tolerance=1.0, creep=0.1, cautious=True)
_BEHIND = 2.0  # of log-likelihood: a descent that cannot come this near the best is given up


@dataclass(frozen=True)
class Search:
    """For a single fit. Called as a multistart's batch."""

    objective: Shooting
    steps: int = STEPS

    def __call__(
        self, seed: np.random.SeedSequence, count: int, earlier: Trials, leads: bool
    ) -> Trials:
        problem, random = self.objective.problem, np.random.default_rng(seed)
        with np.errstate(all="ignore"):
            # Positive draws tend to look better at first, so some batches have none.
            signed = (np.arange(_DRAWS * count) % 3 == 2) | (seed.spawn_key[-1] % 4 == 2)
            draws = random_starts(problem, signed, random)
            parts, guided, work = [], np.zeros(count, dtype=bool), 0.0
            if np.isfinite(earlier.values).any():
                parts, work = self._from_best(draws, count, earlier, leads, random)
            fresh = count - sum(len(part.unknowns) for part in parts)
            guided[count - fresh // 2 :] = self.can_guide
            halves = (
                np.array_split(np.arange(len(signed)), 2)
                if guided.any()
                else [np.arange(len(signed))]
            )
            for gain, half, wanted in zip((0.0, 0.5), halves, (fresh - guided.sum(), guided.sum())):
                chosen, spent = self._screened(take(draws, half, len(signed)), wanted, gain)
                parts, work = [*parts, chosen], work + spent
            trials = self.descended(join(parts), guided, earlier.values.min(initial=np.inf))
        return replace(trials, work=trials.work + work / count)

    @property
    def can_guide(self) -> bool:
        system = self.objective.problem.system
        return bool(system.measured_by) and (len(system.states) > 1 or bool(system.forcings))

    def _copies(self, count: int, gains: Array | float = 0.0) -> Shooting:
        objective = replace(take(self.objective, [0] * count, 1), rtol=ROUGH)
        if not np.any(gains):
            return objective
        return objective.guided(measured_states(objective.problem), gains * np.ones(count))

    def _work(self, steps: Array, slopes: bool) -> Array:
        """So many of the solver's steps, roughly in nanoseconds."""
        system = self.objective.problem.system
        n, m = len(system.states), len(system.parameters) + len(system.free)
        return np.asarray(steps * (150.0 + 25 * n + 18 * n * m * slopes))

    def _screened(self, starts: Starts, count: int, gain: float = 0.0) -> tuple[Starts, float]:
        """The best few, by one rough solve of each; and the work."""
        total, problem = len(starts.unknowns), self.objective.problem
        parts = np.array_split(
            starts.unknowns, min(1 + total * problem.values.size // _CELLS, total)
        )
        points = [self._copies(len(part), gain).evaluate(part, slopes=False) for part in parts]
        values, steps = (np.concatenate([getattr(p, a) for p in points]) for a in ("value", "work"))
        best = np.argsort(values, kind="stable")[:count]
        return take(starts, best, total), float(self._work(steps, False).sum())

    def _from_best(
        self, draws: Starts, count: int, earlier: Trials, leads: bool, random: np.random.Generator
    ) -> tuple[list[Starts], float]:
        problem, total = self.objective.problem, len(draws.unknowns)
        order = np.argsort(earlier.values, kind="stable")
        best, system, parts, work = earlier.unknowns[order[0]], problem.system, [], 0.0
        pairs = list(combinations(range(problem.shared), 2))
        if leads and pairs and len(system.measured_by) < len(system.states):
            pairs = [pairs[k] for k in random.permutation(len(pairs))[: min(_SWAPS, total)]]
            swapped = np.tile(best, (len(pairs), 1))
            for row, (i, j) in zip(swapped, pairs):
                row[[i, j]] = row[[j, i]]
            starts = self.about(swapped.clip(problem.lower, problem.upper), draws)
            chosen, work = self._screened(starts, min(len(pairs), (3 * count) // 8))
            parts.append(chosen)
        if len(earlier.values) > 3 * count // 2 and problem.unknowns > 3 and count > 3:
            distinct = order[np.append(True, np.diff(earlier.values[order]) > SAME)]
            parents = earlier.unknowns[
                distinct[np.minimum(random.geometric(0.5, total), len(distinct)) - 1]
            ]
            kept = random.uniform(size=parents.shape) > random.uniform(0.1, 0.5, (total, 1))
            kept[np.arange(total), random.integers(problem.unknowns, size=total)] = False
            mixed = np.where(kept, parents, draws.unknowns)[: count // 3]
            parts.append(self.about(mixed, draws))
        return parts, work

    @staticmethod
    def about(unknowns: Array, draws: Starts) -> Starts:
        """Starts at these unknowns, on the scales of as many draws."""
        logs, units = draws.logs[: len(unknowns)], draws.units[: len(unknowns)]
        return Starts(
            unknowns, logs, np.where(logs, units, np.maximum(units, 0.1 * np.abs(unknowns)))
        )

    def guided(self, starts: Starts) -> tuple[Descent, Array]:
        """After descents that follow the data less each time; and the solver's steps."""
        count, rows = len(starts.unknowns), self.objective.problem.times.shape[1]
        unknowns, steps = starts.unknowns, np.zeros(count)
        for memory in (m for m in _MEMORIES if m == _MEMORIES[0] or 2 * m < rows):
            objective = self._copies(count, 1 / memory)
            layout = Layout(objective.problem, starts.logs, starts.units)
            descent = minimise(objective, layout, unknowns, _GUIDED)
            unknowns, steps = descent.point.unknowns, steps + descent.work
        return descent, steps

    def descended(self, starts: Starts, guided: Mask, best: float = np.inf) -> Trials:
        count, steps = len(guided), np.zeros(len(guided))
        if guided.any():
            descent, steps[guided] = self.guided(take(starts, guided, count))
            starts = replace(
                starts, unknowns=put(starts.unknowns, guided, descent.point.unknowns, count)
            )
        objective, rule = self._copies(count), Rule(self.steps, 0.03, 2e-3, True, best + _BEHIND)
        layout = Layout(objective.problem, starts.logs, starts.units)
        descent = minimise(objective, layout, starts.unknowns, rule)
        point, settled = descent.point, np.isin(descent.status, (CONVERGED, STALLED))
        return Trials(point.unknowns, point.value, settled, self._work(steps + descent.work, True))
