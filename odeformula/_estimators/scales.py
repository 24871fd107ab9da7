"""Plausible parameter values, from the data's sizes and the balance of the formula's terms.

Terms that are added are of like size, a function's argument is near 1, and a rate turns its
state over somewhere between once in the record and once between samples. In logarithms these
are linear equations. Solved with random right sides, they give draws that follow any change
of units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from .._observations.problem import Problem
from .._solver.mesh import dose_fields
from .._stacks import per_series
from .._system.expansion import monomials
from .._system.functions import Expr, Power, Step, Where
from .._system.system import TIME, System, once_per_system
from .._types import Array

_PINNED = 30.0  # the weight of a size that is measured or given
_LOOSE = 0.15  # of a term that comes out smaller than its target, which harms nothing
_VAGUE = 1e-3  # of the guess that anything else is near 1


@dataclass(frozen=True)
class Draws:
    parameters: Array  # (F, R, p) positive, but for moments in time
    sizes: Array  # (F, R, n) of the states, on their own scale
    moments: Array  # (p,) true for a parameter that places something in time
    span: Array  # (F,)


class _Balance:
    """Rows (2, variables): log sizes' coefficients, plain and times the drawn exponent."""

    def __init__(self, system: System) -> None:
        states = [state.symbol for state in system.states]
        symbols = [*states, *system.symbols, *system.known_symbols, TIME, sp.S.One]
        self.places = {symbol: i for i, symbol in enumerate(symbols)}
        self.rows: list[Array] = []
        self.kinds: list[str] = []
        self.shifts: list[Expr] = []  # the times at which sums such as t + b vanish
        for state, rate in zip(system.states, system.rates):
            size = (
                self.size(state.transform.symbolic(state.symbol))
                if not state.transform.unitless
                else self.zero()
            )
            terms = monomials(rate) if rate.is_Add else [rate] * (rate != 0)
            for term in terms:
                self.add("rate", self.size(term) - size)
        for i, value in system.initial.items():
            if value != 0:
                self.add("initial", self.size(value) - self.size(states[i]))
        earlier = {state.earlier: sp.S.Zero for state in system.states}
        self.observed = [self.size(q.expression.xreplace(earlier)) for q in system.observed]
        self.doses = [self.size(value) for value in system.dose_values]
        self.moments = [
            moment
            for moment in dict.fromkeys([*system.step_times, *self.shifts])
            if moment.has(*system.symbols) and not moment.has(TIME, *states, *system.switches)
        ]

    def zero(self) -> Array:
        return np.zeros((2, len(self.places)))

    def add(self, kind: str, row: Array) -> None:
        if row[:, :-1].any():
            self.rows.append(row)
            self.kinds.append(kind)

    def size(self, expression: Expr) -> Array:
        row, args = self.zero(), expression.args
        if expression.is_number:
            row[0, -1] = np.log(abs(float(expression)) or 1.0)
        elif expression in self.places:
            row[0, self.places[expression]] = 1
        elif expression.is_Mul:
            row = np.sum([self.size(factor) for factor in args], axis=0)
        elif expression.is_Pow and expression.exp.is_number:
            row = float(expression.exp) * self.size(expression.base)
        elif isinstance(expression, Power):
            self.add("exponent", self.size(args[1]))
            row[1] = self.size(args[0])[0]
        elif (expression.is_Add and TIME in args) or (-TIME in args and expression.is_Add):
            self.shifts.append(-expression.xreplace({TIME: 0}) / expression.diff(TIME))
            row = self.size(TIME)
        elif expression.is_Add or isinstance(expression, Where):
            if not expression.is_Add:
                self.size(args[0])
            sizes = [self.size(part) for part in args[0 if expression.is_Add else 1 :] if part != 0]
            row = np.mean(sizes, axis=0)
            for size in sizes:
                self.add("alike", size - row)
        elif isinstance(expression, Step):
            self.size(args[0])
        elif args:
            for part in monomials(args[0]) if not isinstance(expression, sp.log) else args:
                size = self.size(part)
                timed = size[0, self.places[TIME]] == 1
                self.add("rate" if timed else "alike", size - self.size(TIME) * timed)
        return row


@once_per_system
def _balance(system: System) -> _Balance:
    return _Balance(system)


def _largest(problem: Problem, array: Array) -> Array:
    """The largest magnitude (F, k) in each fit of an array (S, any, k); NaN if none or 0."""
    by_fit = np.abs(array).reshape(problem.fits, problem.group * array.shape[1], array.shape[2])
    largest = np.fmax.reduce(by_fit, axis=1, initial=0)
    return np.where(largest > 0, largest, np.nan)


def _measured_sizes(
    problem: Problem, balance: _Balance, span: Array
) -> tuple[list[Array], list[Array], list[float]]:
    """Rows that the data pins, their sizes (F,), and their weights."""
    system = problem.system
    knowns = _largest(problem, problem.knowns[:, None])
    for entry in problem.inputs:
        knowns[:, entry.known] = _largest(problem, entry.values[..., None])[:, 0]
    observed = _largest(problem, problem.on_own_scale(problem.values))
    rows = [*map(balance.size, [*system.known_symbols, TIME]), *balance.observed]
    sizes = [*knowns.T, span, *observed.T]
    weights = [_PINNED] * (knowns.shape[1] + 1) + [
        _PINNED if q.state is not None else 3.0 for q in system.observed
    ]
    if (doses := problem.doses) is not None:
        amounts = dose_fields(problem, np.ones((problem.series, len(system.parameters))))[
            :, :, 1, :1
        ]
        for i in np.unique(doses.state[doses.state >= 0]):
            rows.append(balance.size(system.states[i].symbol))
            sizes.append(
                _largest(problem, np.where((doses.state == i)[..., None], amounts, 0))[:, 0]
            )
            weights.append(2.0)
        for j in np.unique(doses.choice[..., 2][doses.choice[..., 2] >= 0]):
            rows, sizes, weights = [*rows, balance.doses[j]], [*sizes, span / 20], [*weights, 1.0]
    return rows, sizes, weights


def draw(problem: Problem, count: int, random: np.random.Generator) -> Draws:
    """`count` draws for each fit. All fits share the random numbers, so a stack changes none."""
    system, balance, fits = problem.system, _balance(problem.system), problem.fits
    n, p = len(system.states), len(system.parameters)
    steps = np.diff(problem.times, prepend=problem.t0[:, None]).reshape(fits, -1)
    span = np.nan_to_num(
        _largest(problem, (problem.times - problem.t0[:, None])[..., None])[:, 0], nan=1.0
    )
    gaps = np.sort(np.where(steps > 0, steps, np.inf), axis=1)
    short = np.minimum(gaps[np.arange(fits), np.isfinite(gaps).sum(axis=1) // 10], span / 3)

    pinned, sizes, weights = _measured_sizes(problem, balance, span)
    rows = np.array([*balance.rows, *pinned])
    kinds = np.array(balance.kinds + ["pinned"] * len(pinned))
    exponent = np.exp(random.uniform(np.log(0.4), np.log(4), count))
    matrix = rows[:, 0] + exponent[:, None, None] * rows[:, 1]  # (R, rows, variables)
    level = random.uniform(size=(count, 1))
    mix = random.uniform(size=(count, 1))
    share = mix * level + (1 - mix) * random.uniform(size=(count, len(rows))) if count else level
    share = np.where(mix > 0.5, share, random.uniform(size=share.shape))
    slow, fast = np.log(0.5 / span)[:, None, None], np.log(1.5 / short)[:, None, None]
    target = np.where(kinds == "rate", slow + share * (fast - slow), 0.0)
    target += np.isin(kinds, ("alike", "initial")) * random.normal(0, 0.9, share.shape)
    target += (kinds == "exponent") * np.log(exponent)[:, None]
    target[..., len(balance.rows) :] = np.log(sizes).T[:, None]
    target -= matrix[..., -1]
    matrix = matrix[..., :-1]

    weight = np.ones((fits, 1, len(rows)))
    weight[..., len(balance.rows) :] = weights
    # A known of 0 has no size, and says nothing of the terms that it is in.
    absent = np.isnan(sizes[: len(system.knowns)]).reshape(-1, fits).T
    weight[:, 0] *= ~(absent @ rows[:, :, n + p : n + p + absent.shape[1]].any(axis=1).T)
    weight, target = weight * np.isfinite(target), np.nan_to_num(target)
    one_sided, scale = np.isin(kinds, ("rate", "initial")), 1.0
    for _ in range(3):
        weighted = matrix.swapaxes(1, 2) * (weight * scale)[:, :, None] ** 2
        normal = weighted @ matrix + _VAGUE**2 * np.eye(matrix.shape[2])
        logs = np.linalg.solve(normal, weighted @ target[..., None])
        scale = np.where(one_sided & ((matrix @ logs)[..., 0] < target), _LOOSE, 1.0)  # type: ignore[assignment]
    values = np.exp(np.clip(logs[..., 0], -200, 200))
    parameters = values[..., n : n + p].copy()
    return Draws(
        parameters,
        values[..., :n],
        _place_moments(problem, balance, parameters, span, random),
        span,
    )


def _place_moments(
    problem: Problem, balance: _Balance, parameters: Array, span: Array, random: np.random.Generator
) -> Array:
    """Move the parameters that time a step or a dose so that it falls inside the record."""
    system, doses = problem.system, problem.doses
    knowns, start = problem.knowns[:: problem.group, None], problem.t0[:: problem.group, None]
    moments = [(moment, start, 1.5) for moment in balance.moments]
    # A lag, or an infusion's duration, is short beside the record.
    for field, origin, skew in ((0, start, 4.0), (2, 0 * start, 2.0)):
        if doses is not None:
            used = np.unique(doses.choice[..., field])
            moments += [(doses.expressions[j], origin, skew) for j in used[used >= 0]]
    placed = np.zeros(parameters.shape[2], dtype=bool)
    for moment, t0, skew in moments:
        inside = [
            j for j, symbol in enumerate(system.symbols) if moment.has(symbol) and not placed[j]
        ]
        if inside:
            value, gradient = (a[:, :, 0] for a in system.constants((moment,))(parameters, knowns))
            slope = np.where(gradient[..., inside[0]] != 0, gradient[..., inside[0]], 1.0)
            low = np.clip(value - slope * parameters[..., inside[0]], t0, t0 + span[:, None])
            share = random.uniform(0.1, 0.95, value.shape[1]) ** skew
            # A mere shift of time, as in 1/(t + b), may well lie outside the record.
            if moment in balance.shifts and moment not in system.step_times:
                beyond = np.exp(random.normal(0, 1.5, len(share)))
                share = np.choose(np.arange(len(share)) % 5, [share] * 3 + [-beyond, 1 + beyond])
            target = low + (t0 + span[:, None] - low) * share
            parameters[..., inside[0]] += (target - value) / slope
            placed[inside[0]] = True
    return placed


def as_coefficients(problem: Problem, parameters: Array) -> Array:
    """The coefficients (F, P) that give all series of a fit nearly the same parameters (F, p)."""
    if problem.coding is None:
        return parameters
    coding = problem.coding.reshape(problem.fits, -1, problem.shared)
    sizes = np.abs(coding).max(axis=1, keepdims=True)
    wanted = per_series(np.nan_to_num(parameters), problem.series).reshape(problem.fits, -1, 1)
    solved = (np.linalg.pinv(coding / sizes) @ wanted)[..., 0] / sizes[:, 0]
    return np.where(np.isnan(parameters)[:, owners(problem)], np.nan, solved)


def owners(problem: Problem) -> Array:
    """The parameter that each coefficient belongs to."""
    if problem.coding is None:
        return np.arange(problem.shared)
    return np.asarray(np.abs(problem.coding).sum(axis=0).argmax(axis=0))
