"""How a direct fit can reach the parameters: the system as a ladder of regressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

import sympy as sp

from .expansion import monomials
from .functions import Expr
from .system import System, once_per_system

_SUBSETS = 300  # sets of nonlinear parameters tried before all are taken as nonlinear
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


@dataclass(frozen=True)
class Ladder:
    rung: int
    stages: tuple[Stage, ...]
    unreached: tuple[Expr, ...]  # parameters that are in no rate


def _estimates(count: int) -> list[Expr]:
    return [sp.Symbol(f"g{j}", real=True) for j in range(count)]


@once_per_system
def ladder(system: System) -> Ladder:
    """The stages of the first rung that applies."""
    rates = dict(enumerate(system.rates))
    unknown = [p for p in system.symbols if any(rate.has(p) for rate in system.rates)]
    unreached = tuple(p for p in system.symbols if p not in unknown)
    stages = [_linear(part, unknown) for part in _connected(rates, unknown)]
    if all(stages):
        return Ladder(1, tuple(stage for stage in stages if stage), unreached)
    found: list[Stage] = []
    while rates:
        stage = _next_stage(rates, unknown)
        found.append(stage)
        rates = {q: rate for q, rate in rates.items() if q not in stage.equations}
        unknown = [p for p in unknown if p not in stage.solution and p not in stage.nonlinear]
    rung = max(4 if stage.nonlinear else 2 if stage.plain else 3 for stage in found)
    return Ladder(rung, tuple(found), unreached)


def _next_stage(rates: dict[int, Expr], unknown: Sequence[Expr]) -> Stage:
    linear = {q: rate for q, rate in rates.items() if _linear({q: rate}, unknown)}
    for part in _connected(linear, unknown):
        if _combined(part, unknown) and (stage := _linear(part, unknown)):
            return stage
    parts = _connected(rates, unknown)
    for part in [*parts, *({q: rate} for q, rate in rates.items())]:
        if stage := _combined(part, unknown):
            return stage
    part = parts[0]
    present = _present(part, unknown)
    sets = (s for size in range(1, len(present)) for s in combinations(present[::-1], size))
    for nonlinear in islice(sets, _SUBSETS):
        if stage := _combined(part, [p for p in present if p not in nonlinear]):
            return replace(stage, nonlinear=nonlinear)
    return Stage(tuple(part), (), ((),) * len(part), tuple(part.values()), {}, tuple(present))


def _present(rates: dict[int, Expr], unknown: Sequence[Expr]) -> list[Expr]:
    symbols = sp.Tuple(*rates.values()).free_symbols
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
    table: dict[Expr, list[Expr]] = {sp.S.One: [sp.S.Zero] * len(rates)}
    for row, rate in enumerate(rates.values()):
        for product in monomials(rate):
            term, coefficient = (
                product.as_independent(*unknown, as_Add=False) if unknown else (product, sp.S.One)
            )
            if not _separable(coefficient, unknown):
                return None
            table.setdefault(coefficient, [sp.S.Zero] * len(rates))[row] += term
    return table


def _separable(coefficient: Expr, unknown: Sequence[Expr]) -> bool:
    return bool(coefficient.free_symbols <= set(unknown))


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
    if table is None or len(table) > _TERMS:
        return None
    offsets = tuple(table.pop(sp.S.One))
    products = sorted(table, key=lambda c: sorted(map(present.index, c.free_symbols))[::-1])
    shares: dict[tuple[int, Expr], list[Expr]] = {}
    for j, product in enumerate(products):
        for row, term in enumerate(table[product]):
            for share, piece in (piece.as_coeff_Mul() for piece in monomials(term)):
                shares.setdefault((row, piece), [0] * len(products))[j] = sp.Rational(share)
    reduced, pivots = sp.Matrix(list(shares.values())).rref() if shares else (None, ())
    if len(pivots) != len(present):
        return None
    coefficients = tuple(reduced.row(i).dot(products) for i in range(len(pivots)))  # type: ignore[union-attr]
    solution = _solve(coefficients, present)
    if solution is None:
        return None
    terms = tuple(tuple(table[products[j]][row] for j in pivots) for row in range(len(rates)))
    return Stage(tuple(rates), coefficients, terms, offsets, solution)


def _solve(coefficients: Sequence[Expr], unknown: Sequence[Expr]) -> dict[Expr, Expr] | None:
    """The parameters from their combinations, where they can be had one after another."""
    left = dict(zip(_estimates(len(coefficients)), coefficients))
    solution: dict[Expr, Expr] = {}
    while left:
        for estimate, coefficient in left.items():
            coefficient = sp.factor_terms(coefficient.xreplace(solution))
            missing = _present({0: coefficient}, unknown)
            if (
                len(missing) == 1
                and (value := _invert(coefficient, missing[0], estimate)) is not None
            ):
                solution[missing[0]] = value
                del left[estimate]
                break
        else:
            return None
    return solution


def _invert(expression: Expr, symbol: Expr, value: Expr) -> Expr | None:
    """Solve expression = value by peeling operations off; a root is taken as positive."""
    while expression != symbol:
        if expression.is_Add or expression.is_Mul:
            rest, inner = expression.as_independent(symbol)
            if inner == expression:
                return None
            value, expression = value - rest if expression.is_Add else value / rest, inner
        elif expression.is_Pow and expression.exp.is_Number:
            root = 1 / expression.exp
            value = value**root if root.is_Integer else sp.exp(root * sp.log(value))
            expression = expression.base
        elif isinstance(expression, (sp.exp, sp.log)):
            value, expression = expression.inverse()(value), expression.args[0]
        else:
            return None
    return value
