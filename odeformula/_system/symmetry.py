"""Label switching: parameters that can trade places, as A and K in r*(X/A - 1)*(1 - X/K) can."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from .system import System, once_per_system

_POINTS = 6
_MOST_PARAMETERS = 40


@once_per_system
def exchangeable(system: System) -> list[tuple[int, int]]:
    """The pairs whose exchange leaves the rates as they are, at a few random points.

    A parameter that is also in anything but the rates is left out.
    """
    elsewhere = [*system.initial.values(), *system.dose_values, *system.switches.values()]
    elsewhere += [quantity.expression for quantity in system.observed]
    free = [
        j for j, symbol in enumerate(system.symbols) if not any(e.has(symbol) for e in elsewhere)
    ]
    if len(free) > _MOST_PARAMETERS:
        return []
    random, field = np.random.default_rng(0), system.rates_of_change
    sizes = 1, len(system.states), len(system.symbols), len(system.conditions)
    time, states, values, conditions = (random.uniform(0.2, 0.9, (_POINTS, k)) for k in sizes)
    conditions[:, len(system.knowns) :] = random.integers(2, size=(_POINTS, len(system.switches)))
    rates, found = field(time, states, values, conditions), []
    for i, j in combinations(free, 2):
        exchanged = values.copy()
        exchanged[:, [i, j]] = values[:, [j, i]]
        if np.allclose(field(time, states, exchanged, conditions), rates, rtol=1e-11, atol=0):
            found.append((i, j))
    return found
