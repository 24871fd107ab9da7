"""How a direct fit can reach the parameters: the system as a sequence of regressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import combinations, islice

import sympy as sp

from .derivatives import symbols_in
from .expansion import monomials, split
from .functions import Expr, Kink, Where
from .system import System, once_per_system

_SUBSETS = 300  # sets of nonlinear parameters tried before all are taken as nonlinear
_SUBSET_WORK = 6_000  # fewer for long rates: the sets tried, times the terms of the rates
_TERMS = 150  # beyond this many distinct coefficients, none are combined


@dataclass(frozen=True)
class Stage:
    """One regression: rate[q] = offsets[q] + Σ coefficients[j]·terms[q][j], for some equations.

    Terms and offsets may hold the parameters of earlier stages and the `nonlinear` ones.
    """

    equations: tuple[int, ...]
    coefficients: tuple[Expr, ...]  # a parameter each, or a combination of them
    terms: tuple[tuple[Expr, ...], ...]
    offsets: tuple[Expr, ...]
    solution: dict[Expr, Expr]  # each parameter, from the `estimates` of the coefficients
    nonlinear: tuple[Expr, ...] = ()

    @property
    def estimates(self) -> list[Expr]:
        return _estimates(len(self.coefficients))

    @property
    def plain(self) -> bool:
        return all(c.is_Symbol for c in self.coefficients) and not self.nonlinear


class Form(IntEnum):
    """How the parameters enter the rates, from the simplest way."""

    LINEAR = 1
    STAGED = 2  # linear, given earlier equations' estimates
    REPARAMETRISED = 3  # linear in combinations of them
    SEPARABLE = 4  # linear, given some that are searched for


@dataclass(frozen=True)
class Structure:
    form: Form
    stages: tuple[Stage, ...]
    unreached: tuple[Expr, ...]  # parameters that are in no rate


def _estimates(count: int) -> list[Expr]:
    return [sp.Symbol(f"g{j}", real=True) for j in range(count)]


@once_per_system
def structure_of(system: System) -> Structure:
    """The stages of the simplest form that applies."""
    rates = dict(enumerate(system.rates))
    unknown = _present(rates, system.symbols)
    unreached = tuple(p for p in system.symbols if p not in unknown)
    stages = [_linear(part, unknown) for part in _connected(rates, unknown)]
    if all(stages):
        return Structure(Form.LINEAR, tuple(stage for stage in stages if stage), unreached)
    found: list[Stage] = []
    while rates:
        stage = _next_stage(rates, unknown)
        found.append(stage)
        rates = {q: rate for q, rate in rates.items() if q not in stage.equations}
        unknown = [p for p in unknown if p not in stage.solution and p not in stage.nonlinear]
    form = max(
        Form.SEPARABLE if stage.nonlinear else Form.STAGED if stage.plain else Form.REPARAMETRISED
        for stage in found
    )
    return Structure(form, tuple(found), unreached)


def _next_stage(rates: dict[int, Expr], unknown: Sequence[Expr]) -> Stage:
    linear = {q: rate for q, rate in rates.items() if _linear({q: rate}, unknown)}
    for part in _connected(linear, unknown):
        if _combined(part, unknown) and (stage := _linear(part, unknown)):
            return stage
    parts = _connected(rates, unknown)
    for part in [*parts, *({q: rate} for q, rate in rates.items())]:
        if stage := _combined(part, unknown):
            return stage
    return _projected(parts[0], unknown)


def _projected(rates: dict[int, Expr], unknown: Sequence[Expr]) -> Stage:
    """The stage that leaves the fewest parameters to be searched for."""
    present = _present(rates, unknown)
    terms = sum(len(monomials(rate, frozenset(present))) for rate in rates.values())
    sets = (s for size in range(1, len(present)) for s in combinations(present[::-1], size))
    for nonlinear in islice(sets, min(_SUBSETS, _SUBSET_WORK // max(terms, 1))):
        if stage := _combined(rates, [p for p in present if p not in nonlinear]):
            return replace(stage, nonlinear=nonlinear)
    # With too many sets to try, take each parameter that keeps the regression whole.
    stage = Stage(tuple(rates), (), ((),) * len(rates), tuple(rates.values()), {})
    for parameter in present[: _SUBSET_WORK // max(terms, 1)]:
        stage = _combined(rates, [*stage.solution, parameter]) or stage
    return replace(stage, nonlinear=tuple(p for p in present if p not in stage.solution))


def _present(rates: dict[int, Expr], unknown: Sequence[Expr]) -> list[Expr]:
    symbols = frozenset().union(*map(symbols_in, rates.values()))
    return [p for p in unknown if p in symbols]


def _connected(rates: dict[int, Expr], unknown: Sequence[Expr]) -> list[dict[int, Expr]]:
    """The equations, gathered where they share an unknown parameter."""
    parts: list[dict[int, Expr]] = []
    for q, rate in rates.items():
        mine = _present({q: rate}, unknown)
        sharing = [part for part in parts if _present(part, mine)]
        merged = {k: v for part in sharing for k, v in part.items()} | {q: rate}
        parts = [part for part in parts if part not in sharing] + [dict(sorted(merged.items()))]
    return sorted(parts, key=min)


def _separate(rates: dict[int, Expr], unknown: Sequence[Expr]) -> dict[Expr, list[Expr]] | None:
    """For each product of parameters (1 too), what it multiplies in each equation."""
    among = frozenset(unknown)
    table: dict[Expr, list[list[Expr]]] = {sp.S.One: [[] for _ in rates]}
    for row, rate in enumerate(rates.values()):
        for product in monomials(_logs_apart(rate, among), among):
            coefficient, term = split(product, among)
            if not symbols_in(coefficient) <= among:
                return None
            table.setdefault(coefficient, [[] for _ in rates])[row].append(term)
    return {coefficient: [sp.Add(*row) for row in rows] for coefficient, rows in table.items()}


def _logs_apart(expression: Expr, among: frozenset[Expr]) -> Expr:
    """log(K/X) as log K + log(1/X), which makes Gompertz growth linear in r and r·log K."""
    if not expression.args or among.isdisjoint(symbols_in(expression)):
        return expression
    if isinstance(expression, sp.log):
        unknown, rest = split(expression.args[0], among)
        if symbols_in(unknown) <= among and symbols_in(rest) and rest.as_coeff_Mul()[0] > 0:
            inverted = rest.is_Pow and rest.exp == -1
            return sp.log(unknown) + (-sp.log(rest.base) if inverted else sp.log(rest))
    elif expression.is_Add or expression.is_Mul:
        args = tuple(_logs_apart(part, among) for part in expression.args)
        if args != expression.args:
            return expression.func(*args)
    return expression


def _linear(rates: dict[int, Expr], unknown: Sequence[Expr]) -> Stage | None:
    present = _present(rates, unknown)
    table = _separate(rates, present)
    if table is None or set(table) != {sp.S.One, *present}:
        return None
    terms = tuple(tuple(table[p][row] for p in present) for row in range(len(rates)))
    solution = dict(zip(present, _estimates(len(present))))
    return Stage(tuple(rates), tuple(present), terms, tuple(table[sp.S.One]), solution)


def _combined(rates: dict[int, Expr], unknown: Sequence[Expr]) -> Stage | None:
    """The regression on as many independent combinations as there are parameters, if any."""
    present = _present(rates, unknown)
    table = _separate(rates, present)
    if table is None or not len(present) < len(table) <= _TERMS:
        return None
    offsets = tuple(table.pop(sp.S.One))
    products = sorted(table, key=lambda c: sorted(map(present.index, symbols_in(c)))[::-1])
    shares, pivots = _dependence([table[product] for product in products])
    if len(pivots) != len(present):
        return None
    coefficients = tuple(shares.row(i).dot(products) for i in range(len(pivots)))
    solution = _solve(coefficients, present)
    if solution is None:
        return None
    terms = tuple(tuple(table[products[j]][row] for j in pivots) for row in range(len(rates)))
    return Stage(tuple(rates), coefficients, terms, offsets, solution)


def _dependence(columns: Sequence[Sequence[Expr]]) -> tuple[sp.Matrix, tuple[int, ...]]:
    """How each column of terms is made up of the independent ones, and which those are."""
    shares: dict[tuple[int, Expr], list[Expr]] = {}
    for j, column in enumerate(columns):
        for row, term in enumerate(column):
            for share, piece in (piece.as_coeff_Mul() for piece in monomials(term)):
                shares.setdefault((row, piece), [0] * len(columns))[j] += sp.Rational(share)
    reduced, pivots = sp.Matrix(list(shares.values())).rref()
    return reduced, pivots


def _solve(coefficients: Sequence[Expr], unknown: Sequence[Expr]) -> dict[Expr, Expr] | None:
    """The parameters from their combinations, where they can be had one after another."""
    left = dict(zip(_estimates(len(coefficients)), coefficients))
    solution: dict[Expr, Expr] = {}
    while left:
        for estimate, coefficient in left.items():
            missing = [p for p in unknown if p in symbols_in(coefficient) and p not in solution]
            if len(missing) > 2:  # one may cancel, but the rest is slow to find out
                continue
            coefficient = sp.factor_terms(coefficient.xreplace(solution))
            missing = _present({0: coefficient}, unknown)
            value = _invert(coefficient, missing[0], estimate) if len(missing) == 1 else None
            if value is not None:
                solution[missing[0]] = value
                del left[estimate]
                break
        else:
            return None
    return solution


def _invert(expression: Expr, symbol: Expr, value: Expr) -> Expr | None:
    """Solve expression = value by peeling operations off."""
    while expression != symbol:
        if expression.is_Add or expression.is_Mul:
            rest, inner = expression.as_independent(symbol)
            if inner == expression:
                return None
            value, expression = value - rest if expression.is_Add else value / rest, inner
        elif expression.is_Pow and expression.exp.is_Number:
            value, expression = _root(value, expression.exp), expression.base
        elif isinstance(expression, (sp.exp, sp.log)):
            value, expression = expression.inverse()(value), expression.args[0]
        else:
            return None
    return value


def _root(value: Expr, exponent: Expr) -> Expr:
    """The x with x^exponent = value: the positive one of two, and NaN where there is none."""
    if exponent == -1:
        return 1 / value
    # The sign is tested apart, for sympy cancels it away: exp(2·log(value)) becomes value².
    positive, negative = (sp.exp(sp.log(size) / exponent) for size in (value, -value))
    return Where(Kink(value), positive, -negative if exponent.is_odd else sp.nan)
