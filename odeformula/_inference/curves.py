"""The solved curves at any times, and how uncertain they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import FitError
from .._observations import windows
from .._observations.forecast import at_times
from .._observations.problem import Problem
from .._solver.integrate import evaluate, solve
from .._stacks import per_series
from .._system.noise import FAMILIES
from .._system.system import Quantity
from .._system.transforms import IDENTITY, Transform
from .._types import Array
from .fitted import Fitted

Function = Callable[[Problem, Array], Array]  # of a stack and its unknowns, to (S, ...)


def values_at(
    problem: Problem,
    unknowns: Array,
    quantities: Sequence[Quantity],
    anchors: tuple[Array, Array] | None = None,
) -> Array:
    """Quantities (S, N, k) on their own scale at the problem's times, which may be in any order.

    `anchors` are times (S, A) and states (S, A, n) from which the solver starts afresh.
    """
    count, order = problem.times.shape[1], np.argsort(problem.times, axis=1, kind="stable")
    opens = windows.openings(quantities, np.take_along_axis(problem.times, order, 1), problem.t0)
    if opens is not None:
        opens = np.take_along_axis(opens, np.argsort(order, axis=1)[..., None], 1)
    restarts = None
    if anchors is not None:
        times, states = anchors
        problem = at_times(problem, np.concatenate([problem.times, times], axis=1))
        restarts = np.concatenate(
            [np.full((len(times), count, states.shape[2]), np.nan), states], 1
        )
        opens = (
            None if opens is None else np.pad(opens, ((0, 0), (0, times.shape[1]), (0, 0)), "edge")
        )
    problem = replace(problem, openings=opens)
    with np.errstate(all="ignore"):
        mesh, states = solve(problem, unknowns, anchors=restarts)
        values = evaluate(problem, quantities, mesh, problem.parameters(unknowns), states)[0]
    return (values if opens is None else np.where(np.isnan(opens), np.nan, values))[:, :count]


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
            f"The equations could not be solved as far as t = {problem.times[failed].min():g}: the "
            "solution blows up, or leaves the domain of a log or a root. Ask for earlier times, or "
            "check the parameters' signs."
        )


def gradients(fitted: Fitted, problem: Problem, function: Function) -> Array:
    """Central differences (S, ..., P + q) in the shared coefficients and a series' own states."""
    unknowns, shared, q = fitted.estimates.unknowns, problem.shared, len(problem.system.free)
    units = fitted.estimates.covariance.units
    units = problem.joined(units[:: problem.group, :shared], units[:, shared:])
    reach, size = np.where(np.isfinite(fitted.errors), fitted.errors, units), np.abs(unknowns)
    steps = np.maximum(np.minimum(1e-3 * reach, 1e-3 * size + 1e-6 * reach), 1e-6 * size).clip(
        1e-300
    )
    direction = np.concatenate([np.arange(shared), shared + np.tile(np.arange(q), problem.group)])
    each = np.concatenate(
        [per_series(steps[:, :shared], problem.series), problem.own(steps)], axis=1
    )
    columns = []
    for j in range(shared + q):
        step = steps * (direction == j)
        change = function(problem, unknowns + step) - function(problem, unknowns - step)
        columns.append((change.T / (2 * each[:, j])).T)
    return (
        np.stack(columns, axis=-1) if columns else np.zeros((*function(problem, unknowns).shape, 0))
    )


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

    def _scale(self, quantity: Quantity) -> Transform:
        """Where a curve's error is taken as normal: on its noise's scale, or its left side's."""
        system = self.fitted.system
        if quantity in system.observed:
            return self.fitted.problem.noise.families[system.observed.index(quantity)].scale
        return IDENTITY if quantity.state is None else system.states[quantity.state].transform

    def limits(self, alpha: float, observations: bool) -> Array:
        """(2, S, N, k) for the curves, or for new observations of unit weight (else NaN)."""
        fitted, out = self.fitted, np.full((2, *self.values.shape), np.nan)
        signed = (
            np.array([-1, 1])[:, None, None]
            * per_series(fitted.critical(alpha), len(self.values))[:, None]
        )
        for k, quantity in enumerate(self.quantities):
            scale, value, error = self._scale(quantity), self.values[..., k], self.errors[..., k]
            if observations and quantity not in fitted.system.observed:
                continue
            with np.errstate(all="ignore"):
                scaled = np.where(error == 0, 0.0, error * scale.slope(value))
                if observations:
                    c = fitted.system.observed.index(quantity)
                    family = fitted.problem.noise.families[c]
                    spread = per_series(fitted.estimates.spread, len(value))[:, c, None]
                    if family.counts:  # the curve's own uncertainty, as further dispersion
                        mean = np.maximum(value, 1e-12)
                        dispersion = (
                            family.deviation(mean, spread) ** 2 - mean + error**2
                        ) / mean**2
                        levels = np.array([alpha / 2, 1 - alpha / 2])[:, None, None]
                        out[..., k] = FAMILIES["negbin"].quantile(
                            levels, mean, dispersion.clip(1e-12)
                        )
                        continue
                    scaled = np.hypot(scaled, spread)
                ends = scale.forward(value) + signed * scaled
                out[..., k] = scale.inverse(
                    np.maximum(ends, scale.forward(np.float64(scale.limits[0])))
                )
        return out
