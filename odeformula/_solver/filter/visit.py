"""What the solver calls at each of a filter's times, with the states, the slots and a record.

After the states z come Φ and W of the stretch just solved. The filter's memory is at the end of the
slots: a header; x, which is z and the values that change()s remember; [P | A], its covariance and
its slopes in the free initial states δ; and [R | r], the triangular root of the information on δ
with its right side. That is the augmented filter of de Jong (1991, The diffuse Kalman filter,
Annals of Statistics 19), with one measurement at a time.

A record holds the memory's place, the knowns, which values to remember, `GIVEN` and then `FOUND`
numbers for each observed name, [R | r] and, for the smoother, Φ and x and P before and after.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cache
from typing import Any

from numba import carray, cfunc, types

from ..._types import Array
from ..kernel.base import call, compiled, copy, fill
from ..kernel.entry import sources_digest

HEADER = 10
FILTER, KEEP, DRAW = range(3)  # the modes
GIVEN = 5  # the value, its side, and the variance's three coefficients
# The cost; the forecast and its variance; the noise's variance, and the part that is estimated.
FOUND = 5
_ENDLESS = 1 << 40
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_SMALLEST_MEAN = 1e-9


@compiled
def _censored(z: float) -> tuple[float, float]:
    """−log Φ(z), and φ(z)/Φ(z)."""
    if z < -30:
        hazard = -z - 1 / z + 2 / z**3
        return z * z / 2 + _HALF_LOG_2PI + math.log(hazard), hazard
    cost = -math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    return cost, math.exp(cost - z * z / 2 - _HALF_LOG_2PI)


@compiled
def _counted(y: float, centre: float, variance: float, alpha: float) -> tuple[float, float, float]:
    """Laplace's approximation for a count whose log mean is normal; as `_evidence`."""
    score = mean = weight = 0.0
    for _ in range(60):
        mean = math.exp(centre + variance * score)
        weight = mean * (1 + alpha * y) / (1 + alpha * mean) ** 2
        step = ((y - mean) / (1 + alpha * mean) - score) / (1 + variance * weight)
        score += step / max(1.0, abs(variance * step))
        if not abs(variance * step) > 1e-11:
            break
    mean = math.exp(centre + variance * score)
    cost = math.lgamma(y + 1) - y * math.log(mean)
    if alpha > 0:
        cost += math.lgamma(1 / alpha) - math.lgamma(y + 1 / alpha) - y * math.log(alpha)
        cost += (y + 1 / alpha) * math.log1p(alpha * mean)
    else:
        cost += mean
    cost += (variance * score * score + math.log1p(variance * weight)) / 2
    return cost, score, weight / (1 + variance * weight)


@compiled
def _evidence(
    given: Array, mean: float, variance: float, noise: float
) -> tuple[float, float, float]:
    """A cell's cost, given a normal forecast; minus its slope in that mean; and its curvature."""
    y, side, total = given[0], given[1], variance + noise
    if given[3] > 0:
        return _counted(y, mean, variance, given[4])  # type: ignore[no-any-return]
    if side == 0:
        cost = ((y - mean) ** 2 / total + math.log(total)) / 2 + _HALF_LOG_2PI
        return cost, (y - mean) / total, 1 / total
    z = side * (mean - y) / math.sqrt(total)
    cost, hazard = _censored(z)
    return cost, side * hazard / math.sqrt(total), max(hazard * (hazard + z), 1e-200) / total


@compiled
def _predict(n: int, d: int, width: int, moments: Array, both: Array, spare: Array) -> None:
    """P becomes ΦPΦ′ + W, and A becomes ΦA."""
    for count, outer, inner in ((width, 1, width), (d, width, 1)):  # the rows, then the columns
        for j in range(count):
            for i in range(n):
                spare[i] = 0.0
                for k in range(n):
                    spare[i] += moments[i * n + k] * both[j * outer + k * inner]
            for i in range(n):
                both[j * outer + i * inner] = spare[i]
    for i in range(n):
        for j in range(n):
            both[i * width + j] += moments[n * n + i * n + j]


@compiled
def _forecast(q: int, root: Array, slopes: Array, spare: Array) -> tuple[float, float]:
    """What the initial states, as estimated so far, add to a forecast and to its variance."""
    shift = variance = 0.0
    for i in range(q):
        left = slopes[i]
        for k in range(i):
            left -= root[k * (q + 1) + i] * spare[k]
        spare[i] = left / root[i * (q + 2)] if left != 0 else 0.0
        shift, variance = shift + spare[i] * root[i * (q + 1) + q], variance + spare[i] ** 2
    return shift, variance


@compiled
def _rotate(q: int, root: Array, row: Array) -> None:
    """Take one more row into [R | r], by Givens rotations."""
    for i in range(q):
        if row[i] != 0:
            length = math.hypot(root[i * (q + 2)], row[i])
            cos, sin = root[i * (q + 2)] / length, row[i] / length
            for j in range(i, q + 1):
                old = root[i * (q + 1) + j]
                root[i * (q + 1) + j], row[j] = cos * old + sin * row[j], cos * row[j] - sin * old


@compiled
def _update(
    d: int, q: int, x: Array, before: Array, line: Array, given: Array, found: Array
) -> None:
    """By one cell, whose `line` holds its mean, sd() and gradient at the states `before`."""
    width, mean, factor = d + q, line[0], 1.0
    both, root, gain = x[d:], x[d + d * width :], before[d:]
    spare, gradient = gain[width + 1 :], line[2:]
    if given[3] > 0:
        factor = 1 / mean if mean > _SMALLEST_MEAN else 0.0
        mean = math.log(max(mean, _SMALLEST_MEAN))
    for j in range(width):
        gain[j] = 0.0
        for i in range(d):
            gain[j] += factor * gradient[i] * both[i * width + j]
    variance = 0.0
    for i in range(d):
        mean += factor * gradient[i] * (x[i] - before[i])
        variance += factor * gradient[i] * gain[i]
    variance = max(variance, 0.0)
    noise = (given[2] + given[4] * (mean * mean + variance)) * line[1] ** 2
    cost, score, weight = _evidence(given, mean, variance, noise if line[1] > 0 else math.nan)
    shift, more = _forecast(q, root, gain[d:], spare)
    found[0], found[1], found[2] = cost, mean + shift, variance + more
    found[3], found[4] = 1 / weight - variance, given[4] if given[3] > 0 else noise
    for i in range(d):
        x[i] += gain[i] * score
        for j in range(width):
            both[i * width + j] -= gain[i] * gain[j] * weight
    gain[width] = score / weight
    for j in range(d, width + 1):
        gain[j] *= math.sqrt(weight)
    _rotate(q, root, gain[d:])


@compiled
def _kick(n: int, y: Array, w: Array, draws: Array) -> None:
    """Add noise of covariance W, which becomes its Cholesky factor. The draws become the states."""
    for j in range(n):
        pivot = w[j * n + j]
        for k in range(j):
            pivot -= w[j * n + k] ** 2
        pivot = math.sqrt(pivot) if pivot > max(1e-12 * w[j * n + j], 0.0) else math.inf
        for i in range(j, n):
            for k in range(j):
                w[i * n + j] -= w[i * n + k] * w[j * n + k]
            w[i * n + j] /= pivot
            y[i] += w[i * n + j] * draws[j]
    copy(y, draws[:n])


@compiled
def _keep(d: int, width: int, x: Array, into: Array) -> None:
    for i in range(d):
        into[i] = x[i]
        copy(x[d + i * width :], into[d + i * d : d + (i + 1) * d])


@compiled
def _visit(time: float, y: Array, slots: Array, record: Array) -> None:
    head = slots[int(record[0]) :]
    n, d, c, q, knowns = int(head[0]), int(head[1]), int(head[2]), int(head[3]), int(head[4])
    moments, mode, width, x = y[int(head[6]) :], int(head[7]), d + q, head[HEADER:]
    if mode == DRAW:
        _kick(n, y, moments[n * n :], record[1:])
    else:
        both, root = x[d:], x[d + d * width :]
        before = root[q * (q + 1) :]
        lines, sources = before[d + 2 * width + 1 :], record[1 + knowns :]
        given = sources[d - n :]
        found, kept = given[GIVEN * c :], given[(GIVEN + FOUND) * c + q * (q + 1) :]
        copy(y, x[:n])
        _predict(n, d, width, moments, both, before)
        for j in range(n, d):
            i = int(sources[j - n])
            if i >= 0:
                x[j] = x[i]
                copy(both[i * width :], both[j * width : (j + 1) * width])
                for k in range(d):
                    both[k * width + j] = both[k * width + i]
        if mode == KEEP:
            copy(moments, kept[: n * n])
            _keep(d, width, x, kept[n * n :])
        copy(record[1:], slots[int(head[5]) : int(head[5]) + knowns])
        call(int(head[8]), time, x, slots, lines)
        call(int(head[9]), time, x, slots, lines)
        copy(x, before[:d])
        for j in range(c):
            if given[GIVEN * j] == given[GIVEN * j]:
                _update(
                    d, q, x, before, lines[j * (d + 2) :], given[GIVEN * j :], found[FOUND * j :]
                )
        copy(root, found[FOUND * c : FOUND * c + q * (q + 1)])
        if mode == KEEP:
            _keep(d, width, x, kept[n * n + d * (d + 1) :])
        copy(x, y[:n])
    fill(moments[: 2 * n * n], 0.0)
    for i in range(n):
        moments[i * (n + 1)] = 1.0


def _define(version: str) -> Any:
    def visit(time: float, y: Any, slots: Any, record: Any) -> None:
        if version:
            _visit(time, carray(y, _ENDLESS), carray(slots, _ENDLESS), carray(record, _ENDLESS))

    return visit


@cache
def visitor() -> Any:
    """Compiled when first needed, and kept on disk where that can be done."""
    pointer, function = types.CPointer(types.float64), _define(sources_digest())
    signature = types.void(types.float64, pointer, pointer, pointer)
    with suppress(Exception):  # a damaged cache can raise anything; a true fault recurs below
        return cfunc(signature, cache=True)(function)
    return cfunc(signature)(function)
