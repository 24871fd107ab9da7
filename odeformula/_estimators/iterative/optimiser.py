"""Levenberg-Marquardt within bounds, on every fit of a stack at once.

Each step minimises the objective's quadratic model plus ½λ|s|², within the bounds and within a box
about the point. λ follows the ratio of the gain to the gain foretold (Nielsen 1999, Damping
parameter in Marquardt's method). A fit ends when the undamped step, measured in standard errors,
is short: a test that no change of units or scales can move.

An optimiser takes an objective, a layout, a start and a `Rule`. It returns for each fit the best
point that it found, how it ended, and the work that it took; it never raises for a failure.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._stacks import Stacked, join, put, take, take_each
from ..._types import Array, Mask
from .layout import Layout
from .objective import Objective, Point
from .quadratic import Quadratic

CONVERGED, STALLED, OUT_OF_STEPS, UNSOLVABLE, ABANDONED = range(5)

_FAILURES = 9  # rejected steps in a row, after which a fit has stalled
_NEARLY = 0.03  # standard errors: a fit that can get no closer than this has converged
_LINEAR = 0.01  # of an unknown: a longer last step shows that it is still on its way
_BOX = 2.0  # the longest step of a logarithm
_WINDOW = 8  # steps over which progress is judged
_HOPE = 12  # windows: a fit is abandoned if at its pace it would need more to catch up


@dataclass(frozen=True)
class Rule:
    """When to stop, and how boldly to begin."""

    steps: int
    tolerance: float  # standard errors from the optimum
    creep: float  # a fit that gains less than this in a window has stalled
    cautious: bool = False  # begin with a step of about one unit, and not with Gauss-Newton's
    rival: float = np.inf  # a value to catch up with
    watch: Callable[[Array], None] | None = None  # is told the values after each step


@dataclass(frozen=True)
class Descent(Stacked):
    point: Point
    unknowns: Array  # (F, unknowns) after the last step, where that can be taken on trust
    status: Array
    work: Array
    index: Array


@dataclass(frozen=True)
class _Going(Stacked):
    index: Array
    damping: Array
    failures: Array
    previous: Array  # the length of the undamped step at the point before
    history: Array  # (F, window) the last values
    work: Array


def minimise(objective: Objective, layout: Layout, start: Array, rule: Rule) -> Descent:
    point, fits = objective.evaluate(start), len(start)
    zeros, history = np.zeros(fits), np.full((fits, _WINDOW), np.inf)
    going = _Going(np.arange(fits), zeros, zeros, np.nan * zeros, history, point.work)
    ended: list[Descent] = []
    for count in range(rule.steps + 1):
        model = layout.quadratic(point.unknowns, point.gradient, point.information)
        vector = layout.vector(point.unknowns)
        room = layout.bounds() - vector if layout.problem.bounded else ()
        full = model.step(0 * vector, *room)
        length = np.sqrt(np.abs(model.curvature(full)))
        after = layout.unknowns(vector + full)
        status = _status(point, going, rule, length, _leaps(point, after, model, full), count)
        if (done := status >= 0).any():
            trusted = (
                (status == CONVERGED) & (length <= _NEARLY) & ~_leaps(point, after, model, full)
            )
            unknowns = np.where(trusted[:, None], after, point.unknowns)
            descent = Descent(point, unknowns, status, going.work, going.index)
            ended.append(descent if done.all() else take(descent, done, fits))
            if done.all():
                break
            objective, layout, point, going, model, vector, full, length = take_each(
                ~done, fits, objective, layout, point, going, model, vector, full, length
            )
            fits = len(vector)
        if count == 0 and rule.cautious:
            going = replace(going, damping=np.linalg.norm(model.gradient / model.units, axis=1) / 2)
        going = replace(going, previous=np.where(going.failures > 0, going.previous, length))
        point, going = _iterate(objective, layout, point, going, model, full, rule.cautious)
        if rule.watch is not None:
            rule.watch(point.value)
    if len(ended) == 1:
        return ended[0]
    whole = join(ended)
    return take(whole, np.argsort(whole.index), len(whole.index))


def _leaps(point: Point, after: Array, model: Quadratic, full: Array) -> Mask:
    """Whether a step is long beside an unknown, as beside a vast error even a short one can be."""
    far = np.abs(after - point.unknowns) > _LINEAR * np.abs(point.unknowns)
    return (far & (np.abs(full) > 1e-6 * model.units)).any(axis=1)


def _status(
    point: Point, going: _Going, rule: Rule, length: Array, leaps: Mask, count: int
) -> Array:
    """How each fit has ended, or −1."""
    # The full step is still taken at the end. If steps shrink at some rate, what is left after it
    # is the sum of the later ones.
    rate = np.fmax(np.fmin(length / going.previous, 0.9), 0.05)
    close = (length * rate / (1 - rate) <= rule.tolerance) & (length <= _NEARLY)
    close = (close & (~leaps | rule.cautious)) | (length <= point.resolution)
    pace = going.history[:, count % _WINDOW] - point.value
    going.history[:, count % _WINDOW] = point.value
    stalled = (going.failures >= _FAILURES) | ((pace < rule.creep) & (going.failures == 0))
    status = np.where(stalled, STALLED, OUT_OF_STEPS if count == rule.steps else -1)
    status[point.value - _HOPE * pace > rule.rival] = ABANDONED
    status[close | ((status >= 0) & (length <= _NEARLY) & ~leaps)] = CONVERGED
    status[~np.isfinite(point.value + length)] = UNSOLVABLE
    return status


def _iterate(
    objective: Objective,
    layout: Layout,
    point: Point,
    going: _Going,
    model: Quadratic,
    full: Array,
    cautious: bool,
) -> tuple[Point, _Going]:
    """Try one step."""
    vector, damping = layout.vector(point.unknowns), going.damping
    # A start of the user's says little of an unknown's size, so its standard error counts too.
    metric = (
        np.ones(vector.shape) if cautious else np.where(layout.logs, 1.0, 1 + model.units) ** -2
    )
    box = np.where(layout.logs | cautious, _BOX, np.inf)
    step = full
    for _ in range(10):
        if damping.any() or (np.abs(full) > box).any():
            low, high = layout.bounds() - vector
            step = model.step(damping[:, None] * metric, low.clip(-box), high.clip(None, box))
        curvature, size = model.curvature(step), np.einsum("fi,fi,fi->f", step, step, metric)
        foretold, halving = -model.slope(step) - curvature / 2, curvature / size.clip(1e-300)
        if not (uphill := foretold < 0).any():  # as the bounds can make it
            break
        damping = np.where(uphill, 8 * damping + halving, damping)
    trial = objective.evaluate(layout.unknowns(vector + step), point)
    gain = point.value - trial.value
    rounding = point.resolution * np.minimum(np.sqrt(np.abs(curvature)), 1) + 1e-14 * np.abs(
        point.value
    )
    accepted = gain > -rounding
    ratio = np.where(foretold > rounding, gain / foretold, 1.0)
    kept = damping * np.maximum(1 - (2 * ratio - 1) ** 3, 0.2) + halving * (ratio < 0.25) / 2
    raised = (damping + halving) * 2 ** (1 + going.failures) - halving
    going = replace(
        going,
        damping=np.where(accepted, kept, raised),
        failures=np.where(accepted, 0, going.failures + 1),
        work=going.work + trial.work,
    )
    if accepted.all() or not accepted.any():
        return trial if accepted.all() else point, going
    return put(trial, ~accepted, take(point, ~accepted, len(accepted)), len(accepted)), going
