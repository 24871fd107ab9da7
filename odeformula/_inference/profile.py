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
_STEPS = 40
_FAR = 1e5  # times the first step: a profile still low there has no limit
_RETREATS = 8
_REACH = 0.005  # the walk goes on to the ends of this interval, or of the one asked for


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


def _tau(fitted: Fitted, llf: Array) -> Array:
    """With an estimated σ this is R's √((S − Ŝ)/s²), which follows t; else √deviance."""
    deviance, noise = 2 * (fitted.llf - llf), fitted.problem.noise
    if (noise.estimated & noise.sigmas).any() and not noise.spline:
        deviance = fitted.df_resid * np.expm1(
            np.minimum(deviance / fitted.problem.counts.sum(), 600)
        )
    return np.asarray(np.sign(deviance) * np.sqrt(np.abs(deviance)))


def cutoff(fitted: Fitted, alpha: float) -> float:
    plain = replace(fitted, estimates=replace(fitted.estimates, clustered=np.zeros(1, dtype=bool)))
    return float(plain.critical(alpha)[0])


def walk(fitted: Fitted, places: Sequence[int], alpha: float) -> list[tuple[Arm, Arm]]:
    """Both arms for each of the unknowns at `places`. All arms step together, as one stack."""
    fitted.require_likelihood("A profile")
    if fitted.estimates.clustered.any():
        warn(
            "A profile assumes independent noise. The fit's clustered intervals "
            "do not: prefer those."
        )
    problem, best, top = fitted.problem, fitted.estimates, cutoff(fitted, min(alpha, _REACH))
    place, way = np.repeat(places, 2).astype(int), np.tile([-1.0, 1.0], len(places))
    arms, centre = np.arange(len(place)), best.unknowns[0, place]
    bound = np.where(way < 0, problem.lower[0, place], problem.upper[0, place])
    first = np.minimum(
        _STRIDE * fitted.errors[0, place],
        np.where(np.abs(centre) > 1e-3 * fitted.errors[0, place], 0.3 * np.abs(centre), np.inf),
    )
    first = np.where(np.isfinite(first), first, 0.3 * np.abs(centre) + (centre == 0))
    step, retreats, going = first.copy(), np.zeros(len(place)), centre != bound
    ends = np.where(going, np.nan, bound)
    unknowns, states, spread = (
        take(a, [0] * len(place), 1) for a in (best.unknowns, fitted.states, best.spread)
    )
    drift, states = np.zeros(unknowns.shape), states.reshape(len(place), *fitted.states.shape)
    values, taus = [[float(c)] for c in centre], [[0.0] for _ in arms]
    for _ in range(_STEPS):
        if not len(live := arms[going]):
            break
        now = unknowns[live, place[live]]
        target = now + way[live] * np.minimum(step[live], np.abs(bound[live] - now))
        stack = problem.pick([0] * len(live))
        stack.lower[np.arange(len(live)), place[live]] = stack.upper[
            np.arange(len(live)), place[live]
        ] = target
        guess = unknowns[live] + np.clip(
            drift[live] * (target - now)[:, None],
            -0.5 * np.abs(unknowns[live]),
            0.5 * np.abs(unknowns[live]),
        )
        with np.errstate(all="ignore"):
            found = from_start(
                stack,
                np.clip(guess, stack.lower, stack.upper),
                np.concatenate(states[live]),
                spread[live],
                "nonrobust",
            )
            assert found.means is not None and found.states is not None
            tau = _tau(fitted, likelihood.log_likelihood(stack, found.means, found.spread))
        for i, arm in enumerate(live):
            rise = tau[i] - taus[arm][-1]
            if not (np.isfinite(found.unknowns[i]).all() and rise < 2.5 * _STRIDE):
                step[arm], retreats[arm] = abs(target[i] - now[i]) / 3, retreats[arm] + 1
                if retreats[arm] > _RETREATS:
                    going[arm] = False
                    # A wall at 0, as for a divisor, is as far as the parameter can go.
                    ends[arm] = 0.0 if abs(now[i]) < 0.02 * abs(centre[arm]) else np.nan
                continue
            values[arm].append(float(target[i]))
            taus[arm].append(max(float(tau[i]), 0.0))
            drift[arm] = (found.unknowns[i] - unknowns[arm]) / (target[i] - now[i])
            unknowns[arm], spread[arm] = found.unknowns[i], found.spread[i]
            states[arm] = take(found.states, [i], len(live))
            step[arm] *= np.clip(_STRIDE / max(rise, 1e-9), 0.4, 3)
            if target[i] == bound[arm] or abs(target[i] - centre[arm]) > _FAR * first[arm]:
                going[arm], ends[arm] = False, bound[arm]
            going[arm] &= tau[i] < top
        if (tau < -0.1).any() and best.converged.all():
            warn("The profile found a better fit than the estimates, which are no global optimum.")
    both = [Arm(values[arm], taus[arm], float(ends[arm])) for arm in arms]
    return list(zip(both[::2], both[1::2]))
