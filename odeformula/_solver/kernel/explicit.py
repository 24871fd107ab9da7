"""The explicit Runge-Kutta pair of orders 5 and 4 of Dormand and Prince (1980).

Its interpolant and its test for stiffness are those in Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (§II.6) and II (§IV.2). The table holds the step's start, then its seven
stages' rates, the last of which is the next step's first.
"""

from __future__ import annotations

import numpy as np

from .base import (
    LAST,
    NOW,
    ORIGIN,
    STEADY,
    STEP,
    STIFFNESS,
    Code,
    Work,
    call,
    compiled,
    copy,
    error_norm,
    inlined,
)

NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_QUARTIC = np.array(
    [
        *(-12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072),
        *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
    ]
)
# Step times the fastest rate. Accuracy alone keeps that well below this, at any tolerance we use.
_STIFF = 0.7
_TESTED = 4  # one step in so many is tested for stiffness


@compiled
def start(code: Code, work: Work) -> bool:
    """And say whether the rates are finite."""
    call(
        code.extended if work.m else code.rates,
        work.clock[ORIGIN] + work.clock[NOW],
        work.y,
        work.slots,
        work.table[7],
    )
    work.clock[STEADY] = work.clock[STIFFNESS] = total = 0.0
    for i in range(work.n):
        total += abs(work.table[7, i])
    return total < np.inf


@inlined
def step(code: Code, work: Work, end: float) -> bool:
    clock, k, y, trial = work.clock, work.table, work.y, work.trial
    now, planned, rates = clock[NOW], clock[STEP], code.extended if work.m else code.rates
    last = now + 1.01 * planned >= end
    h = end - now if last else planned
    copy(k[7], k[1])
    for s in range(6):
        # Rows not yet reached may hold the NaN of a failed step, so they point at the first.
        a, k1, k2, k3 = STAGES[s], k[1], k[1 + min(s, 1)], k[1 + min(s, 2)]
        k4, k5, k6 = k[1 + min(s, 3)], k[1 + min(s, 4)], k[1 + min(s, 5)]
        for i in range(len(y)):
            rate = a[0] * k1[i] + a[1] * k2[i] + a[2] * k3[i]
            trial[i] = y[i] + h * (rate + a[3] * k4[i] + a[4] * k5[i] + a[5] * k6[i])
        call(rates, clock[ORIGIN] + (now + NODES[s] * h), trial, work.slots, k[s + 2])
    for i in range(len(y)):
        rate = _ERROR[0] * k[1, i] + _ERROR[2] * k[3, i] + _ERROR[3] * k[4, i]
        work.error[i] = h * (rate + _ERROR[4] * k[5, i] + _ERROR[5] * k[6, i] + _ERROR[6] * k[7, i])
    error = error_norm(work, trial)
    if not error <= 1:
        clock[STEP] = h * (max(0.9 * error**-0.2, 0.1) if error < np.inf else 0.1)
        copy(k[1], k[7])
        return False
    clock[STEP] = max(h * min(0.9 * error**-0.2, 10.0), planned if last else 0.0)
    clock[LAST], clock[NOW] = h, end if last else now + h
    clock[STEADY] += 1
    if int(clock[STEADY]) % _TESTED == 0:
        clock[STIFFNESS] = clock[STIFFNESS] + 1 if _is_stiff(work) else 0
    copy(y, k[0])
    copy(trial, y)
    return True


@compiled
def _is_stiff(work: Work) -> bool:
    """The last two stages are at one time, so their difference shows the fastest rate."""
    k, rates, states = work.table, 0.0, 0.0
    for i in range(len(work.y)):
        apart = 0.0
        for j in range(6):
            apart += (STAGES[5, j] - STAGES[4, j]) * k[j + 1, i]
        rates += ((k[7, i] - k[6, i]) * work.inverse[i]) ** 2
        states += (apart * work.inverse[i]) ** 2
    return rates > _STIFF**2 * states


@inlined
def weights(work: Work, time: float) -> None:
    h = work.clock[LAST]
    x = 1 + (time - work.clock[NOW]) / h
    work.mix[0], work.mix[8] = 1.0, 0.0
    for j in range(7):
        whole = STAGES[5, j] if j < 6 else 0.0
        square = (j == 0) - whole
        cube = whole - (j == 6) - square
        work.mix[j + 1] = h * x * (whole + (1 - x) * (square + x * (cube + (1 - x) * _QUARTIC[j])))
