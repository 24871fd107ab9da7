"""The solved curves at any times, and how uncertain they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import FitError, warn
from .._observations import windows
from .._observations.forecast import at_times
from .._observations.problem import Problem
from .._solver.integrate import evaluate, solve
from .._stacks import per_series
from .._system.noise import FAMILIES, Family
from .._system.system import Quantity
from .._system.transforms import IDENTITY, LOG, Transform
from .._types import Array
from .fitted import Fitted, check_alpha

Function = Callable[[Problem, Array], Array]  # of a stack and its unknowns, to (S, ...)

_STEP = 1e-3  # of a standard error: a curve is linear over it, and moves well above its tolerance
_JUMP = 10  # a smooth curve's two one-sided differences are this far apart only if both are nil
_TINY = 1e-12  # keeps a count's mean and dispersion off 0


def values_at(
    problem: Problem,
    unknowns: Array,
    quantities: Sequence[Quantity],
    anchors: tuple[Array, Array] | None = None,
) -> Array:
    """Quantities (S, N, k) on their own scale at the problem's times, which may be in any order.

    `anchors` are times (S, A) and states (S, A, n) from which the solver starts afresh.
    """
    count, restarts = problem.times.shape[1], None
    opens = _openings(problem, quantities)
    if anchors is not None:
        times, states = anchors
        problem = at_times(problem, np.concatenate([problem.times, times], axis=1))
        restarts = np.pad(states, ((0, 0), (count, 0), (0, 0)), constant_values=np.nan)
        if opens is not None:
            opens = np.pad(opens, ((0, 0), (0, times.shape[1]), (0, 0)), "edge")
    problem = replace(problem, openings=opens)
    with np.errstate(all="ignore"):
        mesh, states = solve(problem, unknowns, anchors=restarts)
        values = evaluate(problem, quantities, mesh, problem.parameters(unknowns), states)[0]
    return (values if opens is None else np.where(np.isnan(opens), np.nan, values))[:, :count]


def _openings(problem: Problem, quantities: Sequence[Quantity]) -> Array | None:
    order = np.argsort(problem.times, axis=1, kind="stable")
    opens = windows.openings(quantities, np.take_along_axis(problem.times, order, 1), problem.t0)
    return None if opens is None else np.take_along_axis(opens, order.argsort(1)[..., None], 1)


def predicted(
    fitted: Fitted, problem: Problem, quantities: Sequence[Quantity], changed: bool = False
) -> Array:
    """The fit's curves at the times of `problem`, whose conditions may have been `changed`."""
    anchors = None if changed or fitted.anchors is None else (fitted.problem.times, fitted.anchors)
    return values_at(problem, fitted.estimates.unknowns, quantities, anchors)


def require_solved(problem: Problem, values: Array) -> None:
    """Refuse states (S, N, n) that the solver did not reach."""
    if (failed := ~np.isfinite(values).all(axis=2)).any():
        raise FitError(
            f"The equations could not be solved as far as t = {problem.times[failed].max():g}: the "
            "solution blows up, or leaves the domain of a log or a root. Ask for earlier times, or "
            "check the parameters' signs."
        )


def warn_if_start_is_assumed(fitted: Fitted) -> None:
    if fitted.system.free and not fitted.estimates.estimates_initial:
        warn(
            f'The method "{fitted.recipe.method}" takes the initial states from its smoothed '
            'curves as if exact, so these standard errors are too small. Use method="ml".'
        )


def _steps(fitted: Fitted, problem: Problem) -> Array:
    """Difference steps (F, unknowns): small against an estimate and its error, yet not rounded."""
    units, shared = fitted.estimates.covariance.units, problem.shared
    units = problem.joined(units[:: problem.group, :shared], units[:, shared:])
    reach = np.where(np.isfinite(fitted.errors), fitted.errors, units)
    size = np.abs(fitted.estimates.unknowns)
    steps = _STEP * np.minimum(reach, size + _STEP * reach)
    return np.maximum(steps, _STEP**2 * size).clip(1e-300)


def gradients(fitted: Fitted, problem: Problem, function: Function) -> Array:
    """Central differences (S, ..., P + q) in the shared coefficients and a series' own states."""
    unknowns, shared, q = fitted.estimates.unknowns, problem.shared, len(problem.system.free)
    centre = function(problem, unknowns)
    if not shared + q:
        return np.zeros((*centre.shape, 0))
    steps = _steps(fitted, problem)
    by_series = np.hstack([per_series(steps[:, :shared], problem.series), problem.own(steps)])
    # No series depends on another's initial states, so one difference serves them all.
    direction = np.concatenate([np.arange(shared), shared + np.tile(np.arange(q), problem.group)])
    columns = []
    for j in range(shared + q):
        step = steps * (direction == j)
        up, down = function(problem, unknowns + step), function(problem, unknowns - step)
        columns.append((_smooth_change(up - centre, centre - down).T / by_series[:, j]).T)
    return np.stack(columns, axis=-1)


def _smooth_change(forward: Array, backward: Array) -> Array:
    """Their mean; or the smaller, where the other step moved a dose or a step past the time."""
    smaller = np.where(np.abs(forward) < np.abs(backward), forward, backward)
    jumped = np.abs(forward - backward) > _JUMP * np.abs(smaller)
    return np.where(jumped, smaller, (forward + backward) / 2)


def standard_errors(fitted: Fitted, slopes: Array) -> Array:
    """Of quantities with gradients (S, ..., P + q), by the delta method."""
    flat = slopes.reshape(len(slopes), int(np.prod(slopes.shape[1:-1])), slopes.shape[-1])
    with np.errstate(all="ignore"):
        return np.sqrt(fitted.estimates.covariance.of(flat)).reshape(slopes.shape[:-1])


@dataclass(frozen=True)
class Bands:
    """Curves (S, N, k) with their standard errors, on their own scale."""

    fitted: Fitted
    quantities: Sequence[Quantity]
    values: Array
    errors: Array

    @classmethod
    def of(
        cls, fitted: Fitted, problem: Problem, quantities: Sequence[Quantity], changed: bool = False
    ) -> Bands:
        slopes = gradients(fitted, problem, lambda p, u: values_at(p, u, quantities))
        values = predicted(fitted, problem, quantities, changed)
        return cls(fitted, quantities, values, standard_errors(fitted, slopes))

    def limits(self, alpha: float, observations: bool, weights: Array | None = None) -> Array:
        """(2, S, N, k) for the curves, or for new observations: NaN for what is not observed.

        The observations have `weights` (S, N, c), or else unit weight.
        """
        observed, out = self.fitted.system.observed, np.full((2, *self.values.shape), np.nan)
        spreads = per_series(self.fitted.estimates.spread, len(self.values))[:, None]
        for k, quantity in enumerate(self.quantities):
            value, error = self.values[..., k], self.errors[..., k]
            with np.errstate(all="ignore"):
                if not observations:
                    out[..., k] = self._normal(alpha, self._scale(quantity), value, error, 0.0)
                elif quantity in observed:
                    c = observed.index(quantity)
                    family = self.fitted.problem.noise.families[c]
                    spread = spreads[..., c] / (1 if weights is None else np.sqrt(weights[..., c]))
                    out[..., k] = (
                        _count_limits(alpha, family, value, error, spread)
                        if family.counts
                        else self._normal(alpha, family.scale, value, error, spread)
                    )
        return out

    def _scale(self, quantity: Quantity) -> Transform:
        """Where a curve's error is taken as normal: on its noise's scale, or its left side's.

        For a mean count that is the logarithm, as in a Poisson regression.
        """
        system = self.fitted.system
        if quantity in system.observed:
            family = self.fitted.problem.noise.families[system.observed.index(quantity)]
            return LOG if family.counts else family.scale
        return IDENTITY if quantity.state is None else system.states[quantity.state].transform

    def _normal(
        self, alpha: float, scale: Transform, value: Array, error: Array, noise: Array | float
    ) -> Array:
        """Limits (2, S, N) that are symmetric on `scale`, where `noise` is a standard deviation."""
        critical = per_series(self.fitted.critical(alpha), len(value))[:, None]
        reach = critical * np.hypot(np.where(error == 0, 0.0, error * scale.slope(value)), noise)
        ends = scale.forward(value) + np.stack([-reach, reach])
        ends = scale.inverse(np.maximum(ends, scale.forward(np.array(scale.limits[0]))))
        return np.where((reach == 0) | (scale.unitless & (value == 0)), value, ends)


def _count_limits(alpha: float, family: Family, mean: Array, error: Array, spread: Array) -> Array:
    """Quantiles (2, S, N) of a count, with the curve's own uncertainty as further dispersion."""
    mean = np.maximum(mean, _TINY)
    dispersion = (family.deviation(mean, spread) ** 2 - mean + error**2) / mean**2
    levels = np.array([check_alpha(alpha) / 2, 1 - alpha / 2])[:, None, None]
    return FAMILIES["negbin"].quantile(levels, mean, dispersion.clip(_TINY))
