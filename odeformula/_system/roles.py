"""What each parameter does in a formula, where that bears on how it is drawn or judged."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from .derivatives import derivative, symbols_in
from .functions import Expr
from .system import TIME, System, once_per_system


@dataclass(frozen=True)
class Roles:
    """Parameters, by name, whose 0 is only that of some unit or origin."""

    exponents: dict[str, float]  # terms of an exponential's argument, each with its factor
    levels: frozenset[str]  # baselines, and constant terms beside others
    moments: frozenset[str]  # of a step, a dose, or a shift of time


@once_per_system
def roles(system: System) -> Roles:
    names, steady = list(system.parameters), {*system.symbols, *system.known_symbols}
    exponents = {
        names[j]: abs(float(derivative(exponential.args[0], system.symbols[j])))
        for exponential, j in exponentials(system).items()
        if j is not None
    }
    whole = [*system.rates, *(quantity.expression for quantity in system.observed)]
    states, levels = {state.symbol for state in system.states}, set[Expr]()
    moments = set[Expr]().union(*map(symbols_in, [*system.step_times, *system.dose_values]))
    for total in (total for part in whole for total in part.atoms(sp.Add)):
        terms = {term.as_coeff_Mul()[1] for term in total.args}
        if TIME in terms:
            moments |= terms
        elif (terms & states and _is_difference(total)) or (
            total in whole and symbols_in(total) - steady
        ):
            levels |= terms
    levels -= states
    named = {symbol: name for name, symbol in system.parameters.items()}
    return Roles(
        exponents, *(frozenset(named[s] for s in some & named.keys()) for some in (levels, moments))
    )


def _is_difference(total: Expr) -> bool:
    """As X − base is. In Km + X, 0 is special."""
    return len({bool(term.as_coeff_Mul()[0] < 0) for term in total.args}) == 2


@once_per_system
def exponentials(system: System) -> dict[Expr, int | None]:
    """Those that do not vary, each with the place of any parameter that is only a term of it."""
    whole = [*system.rates, *system.initial.values(), *system.dose_values, *system.step_times]
    whole += [quantity.expression for quantity in system.observed]
    steady, found = {*system.symbols, *system.known_symbols}, dict[Expr, int | None]()
    atoms = sorted(
        {e for part in whole for e in part.atoms(sp.exp) if symbols_in(e) <= steady}, key=str
    )
    for exponential in atoms:
        slopes = [derivative(exponential.args[0], symbol) for symbol in system.symbols]
        bare = [j for j, slope in enumerate(slopes) if slope.is_number and slope != 0]
        hidden = dict.fromkeys(atoms, sp.Dummy())
        outside = frozenset().union(*(symbols_in(part.xreplace(hidden)) for part in whole))
        found[exponential] = next((j for j in bare if system.symbols[j] not in outside), None)
    return found
