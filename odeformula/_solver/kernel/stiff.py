"""The numerical differentiation formulas of orders 1 to 5, for stiff systems.

They are the backward differentiation formulas as Shampine and Reichelt (1997, The MATLAB ODE Suite,
§2) amended them. The table holds y's backward differences at the present spacing. Each step takes
the exact Jacobian J at the predicted point, so one solve of

    (I − cJ) d = c·f(predicted) − ψ,    c = h/α,    ψ = Σ γⱼ ∇ʲy / α

corrects the states to within the square of the tolerance, and the sensitivities with them.
"""

from __future__ import annotations

import numpy as np

from .base import (
    LAST,
    NOW,
    ORDER,
    ORIGIN,
    SPACING,
    STEADY,
    STEP,
    Code,
    Work,
    add,
    call,
    compiled,
    copy,
    error_norm,
    fill,
    inlined,
    pasted,
)

_HIGHEST = 5
_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0])
_GAMMA = np.append(0, np.cumsum(1 / np.arange(1, _HIGHEST + 2)))
_ALPHA = (1 - _KAPPA) * _GAMMA
_ERROR = _KAPPA * _GAMMA + 1 / np.arange(1, _HIGHEST + 3)
_SAFETY = 0.8
_WORTHWHILE = 1.2  # a smaller gain does not pay for changing the spacing


@compiled
def start(work: Work) -> None:
    """Take over from the explicit method, whose last rates are in the table."""
    clock, table = work.clock, work.table
    copy(work.y, table[0])
    copy(table[7], table[1])
    for j in range(2, len(table)):
        fill(table[j], 0.0)
    clock[ORDER], clock[SPACING] = 1, 1.0
    _respace(work, clock[STEP])


@compiled
def step(code: Code, work: Work, end: float) -> bool:
    clock, table, trial, change = work.clock, work.table, work.trial, work.table[8]
    last = clock[NOW] + 1.01 * clock[STEP] >= end
    h, order = end - clock[NOW] if last else clock[STEP], int(clock[ORDER])
    if h != clock[SPACING]:
        _respace(work, h)
    copy(table[0], trial)
    for j in range(1, order + 1):
        add(1.0, table[j], trial)
    call(code.extended, clock[ORIGIN] + (clock[NOW] + h), trial, work.slots, change)
    for i in range(len(change)):
        change[i] *= h / _ALPHA[order]
    for j in range(1, order + 1):
        add(-_GAMMA[j] / _ALPHA[order], table[j], change)
    _solve(code, work, h / _ALPHA[order], change)
    add(1.0, change, trial)
    copy(change, work.error)
    error = _ERROR[order] * error_norm(work, trial)
    if not error <= 1:
        factor = max(_SAFETY * error ** (-1 / (order + 1)), 0.1) if error < np.inf else 0.1
        clock[STEP], clock[ORDER] = h * factor, max(order - (factor < 0.3), 1)
        return False
    for i in range(len(change)):
        table[order + 2, i], table[order + 1, i] = change[i] - table[order + 1, i], change[i]
    for j in range(order, -1, -1):
        add(1.0, table[j + 1], table[j])
    copy(table[0], work.y)
    clock[LAST], clock[NOW], clock[STEP] = h, end if last else clock[NOW] + h, h
    clock[STEADY] += 1
    if clock[STEADY] > order:
        _choose_order(work, order)
    return True


@pasted
def _choose_order(work: Work, order: int) -> None:
    """Of this order and its neighbours, take the one that allows the longest step."""
    best, chosen = 0.0, order
    for k in range(max(order - 1, 1), min(order + 1, _HIGHEST) + 1):
        total, differences = 0.0, work.table[k + 1]
        for i in range(work.n):
            total += (differences[i] * work.inverse[i]) ** 2
        for i in range(work.n, len(differences)):
            total += (differences[i] * work.inverse[i]) ** 2 / work.m
        factor = _SAFETY * (_ERROR[k] ** 2 * total) ** (-0.5 / (k + 1))
        if factor > best:
            best, chosen = factor, k
    if best > _WORTHWHILE or best < 1 or chosen != order:
        work.clock[STEP] *= min(best, 10.0)
        work.clock[ORDER], work.clock[STEADY] = chosen, 0


@compiled
def _respace(work: Work, h: float) -> None:
    """Make the differences those of the same polynomial at the spacing h."""
    order, ratio, mix = int(work.clock[ORDER]), h / work.clock[SPACING], work.mix
    for r in range(1, order + 1):
        fill(mix, 0.0)
        binomial = 1.0
        for j in range(1, r + 1):  # the r-th difference of the values j steps back
            binomial *= (j - 1 - r) / j
            newton = 1.0
            for i in range(1, order + 1):
                newton *= (i - 1 - j * ratio) / i
                mix[i] += binomial * newton
        row = work.table[r]
        for i in range(len(row)):
            row[i] *= ratio**r
        for i in range(r + 1, order + 1):
            add(mix[i], work.table[i], row)
    work.clock[SPACING], work.clock[STEADY] = h, 0


@pasted
def _solve(code: Code, work: Work, c: float, right: np.ndarray) -> None:
    """(I − cJ)⁻¹ on the states and on each column of their sensitivities."""
    n, matrix, sizes = work.n, work.matrix, work.error
    for i in range(n):
        fill(matrix[i], 0.0)
        matrix[i, i], sizes[i] = 1.0, work.inverse[i]
    for k in range(code.entries.shape[1]):
        if code.entries[1, k] < n:
            matrix[code.entries[0, k], code.entries[1, k]] -= c * work.slots[code.columns + 1 + k]
    _eliminate(matrix, sizes, right, work.m)


@compiled
def _eliminate(matrix: np.ndarray, sizes: np.ndarray, right: np.ndarray, m: int) -> None:
    """Gaussian elimination, with pivots chosen in tolerances, and zeros passed over."""
    n = len(matrix)
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            if abs(matrix[i, j]) * sizes[i] > 10 * abs(matrix[pivot, j]) * sizes[pivot]:
                pivot = i
        if pivot != j:
            for k in range(j, n):
                matrix[j, k], matrix[pivot, k] = matrix[pivot, k], matrix[j, k]
            for c in range(m + 1):
                a, b = (n + j * m + c, n + pivot * m + c) if c < m else (j, pivot)
                right[a], right[b] = right[b], right[a]
            sizes[pivot] = sizes[j]
        for i in range(j + 1, n):
            if matrix[i, j] != 0:
                factor = -matrix[i, j] / matrix[j, j]
                for k in range(j + 1, n):
                    matrix[i, k] += factor * matrix[j, k]
                _add_row(right, n, m, factor, j, i)
    for j in range(n - 1, -1, -1):
        for i in range(j + 1, n):
            if matrix[j, i] != 0:
                _add_row(right, n, m, -matrix[j, i], i, j)
        inverse, row = 1 / matrix[j, j], right[n + j * m : n + j * m + m]
        right[j] *= inverse
        for c in range(m):
            row[c] *= inverse


@inlined
def _add_row(y: np.ndarray, n: int, m: int, factor: float, source: int, target: int) -> None:
    """Add a multiple of one state and its sensitivities to another."""
    y[target] += factor * y[source]
    add(factor, y[n + source * m :], y[n + target * m : n + target * m + m])


@compiled
def weights(work: Work, time: float) -> None:
    x, mix = (time - work.clock[NOW]) / work.clock[LAST], work.mix
    fill(mix, 0.0)
    mix[0] = 1.0
    for j in range(int(work.clock[ORDER])):
        mix[j + 1] = mix[j] * (x + j) / (j + 1)
