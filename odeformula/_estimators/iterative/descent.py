"""Gauss-Newton in a trust region (Levenberg-Marquardt), on every fit of a stack at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._observations.problem import Problem
from ..._stacks import Stacked, join, per_series, put, take, take_each
from ..._types import Array
from .. import likelihood
from ..scales import owners
from .linearise import Point, advance, along, series_step
from .normal import Normal
from .task import Task

CONVERGED, STALLED, OUT_OF_STEPS, UNSOLVABLE, _CORNERED = range(5)

_RESOLUTION = 3e-9  # of the data's size: the solvers cannot place a curve more finely
_FAILURES = 10  # rejected steps in a row, after which a fit has stalled
_NEARLY = 0.03  # standard errors: a fit that stalls this close to its optimum has converged
_AT_LAST = 3e-3  # standard errors: and one that is this close when its steps run out
FINAL = 1e-4  # standard errors: the tolerance of a descent whose last step is taken on trust
_LINEAR = 0.01  # of an unknown: the most that such a step may move it
_CORNER_ROUNDS = 2
_LONGEST = 2.5  # the longest step of a search, in factors of e


@dataclass(frozen=True)
class Progress(Stacked):
    """Of each fit that is still going."""

    index: Array
    radius: Array
    damping: Array
    length: Array  # the share of the step tried, which also shortens the closing of defects
    failures: Array
    previous: Array  # the size of the last full step


@dataclass(frozen=True)
class Outcome(Stacked):
    point: Point
    step: Array  # (F, unknowns) the last step, if it is small enough to take on trust
    size: Array  # of the full step: its squared length in standard errors
    status: Array
    index: Array


def _sum(task: Task, array: Array) -> Array:
    return np.asarray(array.reshape(task.problem.fits, -1).sum(axis=1))


def step_size(task: Task, point: Point, step: Array) -> Array:
    """The squared length (F,) of the curve's move, in standard errors."""
    move = along(point.jacobian, series_step(task.problem, step))
    return _sum(task, np.where(point.curvature > 0, point.curvature * move * move, 0.0))


def _distance(task: Task, point: Point, step: Array) -> Array:
    """The same, or that of the unknowns' move if longer: they may close defects on their own."""
    change = series_step(task.problem, step)[:, 1:]
    alone = _sum(task, np.einsum("si,sij,sj->s", change, point.information, change))
    return np.maximum(step_size(task, point, step), alone)


def resolution(task: Task, point: Point) -> Array:
    """The size (F,) of a step too small for the solvers to see."""
    finest = max(_RESOLUTION, 30 * task.shooting, 1e-6 * task.problem.system.jumps_with_state)
    return np.asarray(
        (likelihood.total(task.problem, point.curvature) * (finest * task.sizes) ** 2).sum(axis=1)
    )


def leaps(point: Point, step: Array, normal: Normal) -> Array:
    """Whether a step (F,) is far from linear, as beside a vast error even a short one can be."""
    return np.asarray((np.abs(step) > _LINEAR * np.abs(point.unknowns) + normal.units).any(axis=1))


def descend(
    task: Task, point: Point, tolerance: float, steps: int, previous: Array | None = None
) -> Outcome:
    """Iterate each fit until less than `tolerance` standard errors are left to go.

    `previous` is the size of the step that led to the point, which shows how fast they shrink.
    At a corner, as when a dose's time meets a sample's, the optimum has a gradient and every step
    fails. The other unknowns then go on alone, and all are tried once more.
    """
    outcome, fits = _descend(task, point, tolerance, steps, previous), task.problem.fits
    for _ in range(_CORNER_ROUNDS if task.units is None else 0):
        if not (cornered := outcome.status == _CORNERED).any():
            break
        some, point = take_each(cornered, fits, task, outcome.point)
        held = replace(some, problem=_with_moments_held(some.problem, point.unknowns))
        point = _descend(held, point, tolerance, steps).point
        outcome = put(outcome, cornered, _descend(some, point, tolerance, steps), fits)
    return replace(outcome, status=np.where(outcome.status == _CORNERED, CONVERGED, outcome.status))


def _with_moments_held(problem: Problem, unknowns: Array) -> Problem:
    held = np.zeros(problem.unknowns, dtype=bool)
    held[: problem.shared] = problem.timing[owners(problem)]
    lower, upper = (np.where(held, unknowns, bound) for bound in (problem.lower, problem.upper))
    return replace(problem, lower=lower, upper=upper)


def _descend(
    task: Task, point: Point, tolerance: float, steps: int, previous: Array | None = None
) -> Outcome:
    fits = task.problem.fits
    radius = np.full(fits, np.inf if task.units is None else _LONGEST / 2)
    going = Progress(
        np.arange(fits),
        radius,
        np.zeros(fits),
        np.ones(fits),
        np.zeros(fits, int),
        np.full(fits, np.nan) if previous is None else previous,
    )
    ended: list[Outcome] = []
    for count in range(steps + 1):
        normal = Normal.of(task.problem, point.information, point.gradient)
        full = normal.bounded_step(point.unknowns, np.zeros(point.unknowns.shape))
        size, finest = _distance(task, point, full), resolution(task, point)
        left = np.maximum(size - finest, 0)
        if tolerance <= FINAL:
            left += leaps(point, full, normal)
        status = _status(task, point, going, full, left, tolerance, count == steps)
        if (done := status >= 0).any():
            trusted = (status == CONVERGED) & (going.failures < _FAILURES)
            outcome = Outcome(
                point, np.where(trusted[:, None], full, 0.0), size, status, going.index
            )
            ended.append(outcome if done.all() else take(outcome, done, fits))
            if done.all():
                break
            task, point, going, full, size, finest = take_each(
                ~done, fits, task, point, going, full, size, finest
            )
            normal, fits = (
                Normal.of(task.problem, point.information, point.gradient),
                task.problem.fits,
            )
        point, going = _iterate(
            task,
            point,
            replace(going, previous=np.where(going.failures > 0, going.previous, size)),
            normal,
            full,
            finest,
        )
    if len(ended) == 1:
        return ended[0]
    whole = join(ended)
    return take(whole, np.argsort(whole.index), len(whole.index))


def _status(
    task: Task,
    point: Point,
    going: Progress,
    full: Array,
    size: Array,
    tolerance: float,
    last: bool,
) -> Array:
    """How each fit has ended, or -1."""
    # The full step is still taken at the end. If steps shrink at some rate, what is left after
    # it is the sum of the later ones.
    rate = np.clip(np.nan_to_num(np.sqrt(size / going.previous), nan=0.5), 0.05, 0.95)
    close = size * (rate / (1 - rate)) ** 2 <= max(tolerance, _AT_LAST * last) ** 2
    if close.any() and not task.shooting:  # hidden states must have settled too
        moves = along(point.moves, series_step(task.problem, 0 * full))
        magnitudes = np.abs(point.flows.states).max(axis=1, keepdims=True) + point.allowance
        close &= _sum(task, np.abs(moves) > 0.02 * magnitudes) == 0
    problem, stalled = task.problem, going.failures >= _FAILURES
    status = np.where(stalled, STALLED, OUT_OF_STEPS if last else -1)
    if stalled.any() and (problem.timing.any() or problem.system.jumps_with_state):
        closed = step_size(task, point, 0 * full) <= _NEARLY**2 + resolution(task, point)
        status[stalled & closed] = _CORNERED
    status[close | (stalled & (size <= _NEARLY**2))] = CONVERGED
    return np.where(point.valid & np.isfinite(size), status, UNSOLVABLE)


def _within_radius(
    task: Task, point: Point, going: Progress, normal: Normal, step: Array
) -> tuple[Array, Array, Array]:
    """The step damped until it is within the trust radius, its length, and that damping."""
    units = normal.units
    if task.units is not None and task.logs is not None:
        units = np.where(
            task.logs, np.abs(point.unknowns), np.maximum(task.units, np.abs(point.unknowns))
        )

    def length(step: Array) -> Array:
        squares = (step / units) ** 2
        shared = task.problem.shared
        return np.sqrt(
            squares[:, :shared].sum(axis=1) + squares[:, shared:].sum(axis=1) / task.problem.group
        )

    long = length(step) > going.radius
    if not long.any():
        return step, length(step), 0 * going.damping
    weights = np.minimum((normal.units / units) ** 2, 1e30)
    weights /= weights.min(axis=1, keepdims=True)
    damping = np.where(long, np.maximum(going.damping / 8, 1e-9), 0.0)
    for _ in range(20):
        step = normal.bounded_step(point.unknowns, damping[:, None] * weights)
        excess = length(step) / going.radius
        if not (excess > 1.2).any():
            break
        damping = np.where(excess > 1.2, damping * np.clip(excess, 4, 100), damping)
    return step, length(step), damping


def _iterate(
    task: Task, point: Point, going: Progress, normal: Normal, full: Array, finest: Array
) -> tuple[Point, Progress]:
    """Try one step. It is judged by the augmented Lagrangian: cost + λ'd + ½|d/allowance|²."""
    problem, share = task.problem, going.length
    step, reach, damping = _within_radius(task, point, going, normal, full)
    trial = advance(task, point, step, share)
    change = series_step(problem, step)
    multipliers, move = along(point.multipliers, change), along(point.jacobian, change)

    def merit(means: Array, defects: Array) -> Array:
        cost = likelihood.costs(problem, means, point.spread).sum(axis=1)
        if task.shooting:
            return np.asarray(cost)
        penalty = 0.5 * np.where(point.allowance > 0, defects / point.allowance, 0.0) ** 2
        return np.asarray(
            cost
            + _sum(task, penalty if task.slack is not None else penalty + multipliers * defects)
        )

    part = per_series(share, problem.series)[:, None, None]
    left = 0.0 if task.slack is None else multipliers * point.allowance**2
    now = merit(point.means, point.defects)
    expected = now - merit(point.means + part * move, point.defects + part * (left - point.defects))
    gain = now - merit(trial.means, trial.defects)
    rounding = 0.03 * np.sqrt(finest) + 1e-13 * np.abs(now)
    accepted = trial.valid & (gain > -rounding)
    ratio = np.where(np.abs(expected) > rounding, gain / np.abs(expected), 1.0)

    poor = ~accepted | (ratio < 0.15)
    grown = np.where(ratio > 0.6, np.maximum(going.radius, 2.5 * reach), going.radius)
    closing = _sum(
        task, point.curvature * np.nan_to_num(point.jacobian[..., 0]) ** 2
    ) > 0.2 * step_size(task, point, step)
    closing |= (
        _sum(task, np.nan_to_num(point.defects / point.allowance) ** 2) > np.abs(expected) * 0.5
    )
    closing &= task.shooting == 0
    radius = np.where(poor, np.where(closing, 0.8, np.where(accepted, 0.6, 0.3)) * reach, grown)
    radius = radius if task.units is None else np.minimum(radius, _LONGEST)
    length = np.where(accepted, np.minimum(1.0, 2.5 * share), np.where(closing, 0.4, 1.0) * share)
    going = Progress(
        going.index,
        radius,
        damping,
        length,
        np.where(accepted, 0, going.failures + 1),
        going.previous,
    )
    if accepted.all() or not accepted.any():
        return trial if accepted.all() else point, going
    return put(trial, ~accepted, take(point, ~accepted, problem.fits), problem.fits), going
