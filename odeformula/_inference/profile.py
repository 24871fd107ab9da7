"""Profile likelihood: hold one unknown, refit the rest, and walk outwards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import warn
from .._estimators import likelihood
from .._estimators.iterative.ml import from_start
from .._stacks import take
from .._types import Array
from .fitted import Fitted

_STRIDE = 0.45  # the rise of τ that a step aims at
_STEEP = 2.5 * _STRIDE  # a step that rises more is taken again, shorter
_LEVEL = 0.01  # a rise within this may be the optimiser's error
_STEPS = 70
_RETREATS = 7  # in a row
_FAR = 1e5  # times the first step: a profile still low there has no limit
_NEAR_ZERO = 1e-7  # of the estimate, or of 1: as close to 0 as a walk creeps
_REACH = 0.005  # the walk goes on to the ends of this interval, or of the one asked for
_BETTER = -0.1  # a τ below this is a better fit than the estimates


@dataclass(frozen=True)
class Arm:
    """One side of a profile, from the estimate outwards. τ is the root of the deviance."""

    values: list[float]
    taus: list[float]
    end: float  # the limit if τ never reaches the cutoff: a bound, infinity, or NaN for unknown

    def limit(self, cutoff: float) -> float:
        from scipy.interpolate import PchipInterpolator

        taus, values = np.array(self.taus), np.array(self.values)
        if taus.max() < cutoff:
            return self.end
        rising = np.append(True, taus[1:] > np.maximum.accumulate(taus)[:-1])
        return float(PchipInterpolator(taus[rising], values[rising])(cutoff))


@dataclass(frozen=True)
class _Point:
    """The best fit with one unknown held at `value`."""

    value: float
    tau: float
    unknowns: Array
    states: Array
    spread: Array


class _Walker:
    """Chooses the values along one arm.

    Zero needs care. A divisor has a pole there, and a long step would land on its far side, where
    the fit is as good as at infinity. So the walk creeps towards 0 by factors, and crosses only
    once τ is seen to be straight, or 0 is all but reached.
    """

    def __init__(self, fitted: Fitted, place: int, way: int, cutoff: float, top: float) -> None:
        problem, best = fitted.problem, fitted.estimates
        self.place, self.way, self.cutoff, self.top = place, way, cutoff, top
        self.bound = float((problem.lower if way < 0 else problem.upper)[0, place])
        self.centre, error = float(best.unknowns[0, place]), float(fitted.errors[0, place])
        self.flat = not np.isfinite(error)
        self.first = 0.3 * (abs(self.centre) or 1.0) if self.flat else _STRIDE * error
        self.step, self.shrink, self.may_cross = self.first, 2.0, False
        self.last = _Point(self.centre, 0.0, best.unknowns[0], fitted.states, best.spread[0])
        self.before = self.inside = self.last  # `inside` is the last before τ passes the cutoff
        self.values, self.taus = [self.centre], [0.0]
        self.retreats, self.slope = 0, np.nan
        self.going = self.centre != self.bound
        self.end = np.nan if self.going else self.bound

    @property
    def arm(self) -> Arm:
        order = np.argsort(self.way * np.array(self.values), kind="stable")
        return Arm([self.values[i] for i in order], [self.taus[i] for i in order], self.end)

    def target(self) -> float:
        now = self.last.value
        target = now + self.way * self.step
        if self.way * now < 0 and not self.may_cross:
            target = min(target, now / self.shrink, key=lambda value: self.way * value)
        return min(target, self.bound, key=lambda value: self.way * value)

    def start(self, target: float) -> _Point:
        """The last fit, with its unknowns carried on as they have been moving."""
        last, before = self.last, self.before
        if last is before:
            return last
        ahead = (target - last.value) / (last.value - before.value)
        reach = 0.5 * np.abs(last.unknowns)
        guess = last.unknowns + np.clip(ahead * (last.unknowns - before.unknowns), -reach, reach)
        return replace(last, unknowns=guess)

    def take(self, point: _Point) -> None:
        rise, moved = point.tau - self.last.tau, abs(point.value - self.last.value)
        if not (np.isfinite(point.unknowns).all() and rise < _STEEP):
            self._retreat(point.value)
            return
        self.before, self.last, self.retreats = self.last, point, 0
        self.record(point)
        if max(self.taus) < self.cutoff:
            self.inside = point
        self.step = moved * float(np.clip(_STRIDE / max(rise, 1e-9), 0.4, 3))
        if self.way * point.value < 0 and not self.may_cross:
            self._creep(rise, moved)
        far = self.way * point.value > 0 and abs(point.value - self.centre) > _FAR * self.first
        if point.value == self.bound or far:
            self.going, self.end = False, self.bound
        self.going &= point.tau < self.top

    def record(self, point: _Point) -> None:
        self.values.append(point.value)
        self.taus.append(max(point.tau, 0.0))

    def _creep(self, rise: float, moved: float) -> None:
        size = abs(self.last.value)
        straight = rise > _LEVEL and rise / moved < 1.2 * self.slope
        self.slope = rise / moved if rise > _LEVEL else np.nan
        self.shrink = min(self.shrink**2, 1e16) if rise < _LEVEL else 2.0
        if size < _NEAR_ZERO * min(abs(self.centre), 1.0):
            self.may_cross, self.step = True, self.first
        elif straight and size < abs(self.centre) / 3:
            self.may_cross = True

    def _retreat(self, failed: float) -> None:
        now = self.last.value
        self.retreats += 1
        if self.shrink > 4 and failed * now > 0 and abs(failed) < abs(now) / 4:
            self.shrink = np.sqrt(now / failed)
        else:
            self.step = abs(failed - now) / 3
        if self.retreats > _RETREATS:
            self.going = False
            if self.flat and self.last.tau < 10 * _LEVEL:
                self.end = self.bound
            elif abs(now) < 0.02 * abs(self.centre):  # a wall, as for a divisor or under a log
                self.end = 0.0


def cutoff(fitted: Fitted, alpha: float) -> float:
    plain = replace(fitted, estimates=replace(fitted.estimates, clustered=np.zeros(1, dtype=bool)))
    return float(plain.critical(alpha)[0])


def walk(fitted: Fitted, places: Sequence[int], alpha: float) -> list[tuple[Arm, Arm]]:
    """Both arms for each of the unknowns at `places`. All arms step together, as one stack."""
    fitted.require_likelihood("A profile")
    fitted.require_curve("A profile")
    if fitted.estimates.clustered.any():
        warn(
            "A profile assumes independent noise. The fit's clustered intervals "
            "do not: prefer those."
        )
    level, top = cutoff(fitted, alpha), cutoff(fitted, min(alpha, _REACH))
    walkers = [_Walker(fitted, place, way, level, top) for place in places for way in (-1, 1)]
    lowest = 0.0
    for _ in range(_STEPS):
        if not (live := [walker for walker in walkers if walker.going]):
            break
        targets = [walker.target() for walker in live]
        starts = [walker.start(target) for walker, target in zip(live, targets)]
        for walker, point in zip(live, _refit(fitted, live, targets, starts)):
            walker.take(point)
            lowest = min(lowest, walker.last.tau)
    _sharpen(fitted, [walker for walker in walkers if max(walker.taus) >= level], level)
    if lowest < _BETTER and fitted.estimates.converged.all():
        warn("The profile found a better fit than the estimates, which are no global optimum.")
    return [(low.arm, high.arm) for low, high in zip(walkers[::2], walkers[1::2])]


def _sharpen(fitted: Fitted, walkers: list[_Walker], level: float) -> None:
    """Add a point at each limit, so that the limit hardly rests on interpolation."""
    if walkers:
        limits = [walker.arm.limit(level) for walker in walkers]
        points = _refit(fitted, walkers, limits, [walker.inside for walker in walkers])
        for walker, point in zip(walkers, points):
            if abs(point.tau - level) < _STRIDE:
                walker.record(point)


def _refit(
    fitted: Fitted, walkers: list[_Walker], targets: list[float], starts: list[_Point]
) -> list[_Point]:
    """The best fit with each walker's unknown held at its target."""
    count = len(walkers)
    stack, held = fitted.problem.pick([0] * count), (range(count), [w.place for w in walkers])
    lower, upper = stack.lower.copy(), stack.upper.copy()
    lower[held] = upper[held] = targets
    stack = replace(stack, lower=lower, upper=upper)
    unknowns = np.clip([start.unknowns for start in starts], lower, upper)
    states = np.concatenate([start.states for start in starts])
    spread = np.array([start.spread for start in starts])
    with np.errstate(all="ignore"):
        found = from_start(stack, unknowns, states, spread, "nonrobust")
        assert found.means is not None
        taus = _tau(fitted, likelihood.log_likelihood(stack, found.means, found.spread))
    return [
        _Point(
            value, float(tau), found.unknowns[i], take(found.states, [i], count), found.spread[i]
        )
        for i, (value, tau) in enumerate(zip(targets, taus))
    ]


def _tau(fitted: Fitted, llf: Array) -> Array:
    """With an estimated σ this is R's √((S − Ŝ)/s²), which follows t; else √deviance."""
    deviance, noise = 2 * (fitted.llf - llf), fitted.problem.noise
    if (noise.estimated & noise.sigmas).any() and not noise.spline:
        each = np.minimum(deviance / fitted.problem.counts.sum(), 600)  # exp must not overflow
        deviance = fitted.df_resid * np.expm1(each)
    return np.asarray(np.sign(deviance) * np.sqrt(np.abs(deviance)))
