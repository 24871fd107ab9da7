"""New measurements about a curve, for simulation and the bootstrap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import FitError
from .._observations.problem import Problem
from .._types import Array

_NEGATIVE = -1e-8  # of a curve's size: a mean count below this is no rounding error


def noisy(
    problem: Problem, means: Array, spread: Array, random: np.random.Generator, count: int
) -> Array:
    """`count` draws (count, S, N, c) of a single fit's cells, on the noise's scale."""
    spreads, out = problem.cell_spreads(spread), np.empty((count, *means.shape))
    for c, family in enumerate(problem.noise.families):
        mean = np.nan_to_num(means[..., c])
        if family.counts and not (
            mean.min() >= _NEGATIVE * np.abs(mean).max() and mean.max() < 1e17
        ):
            raise FitError(
                f"Counts of {problem.system.observed[c].name!r} cannot be drawn: "
                "its curve is negative or beyond 1e17."
            )
        out[..., c] = family.draw(random, np.broadcast_to(mean, out.shape[:-1]), spreads[..., c])
    return np.where(np.isnan(means), np.nan, out)


def resampled(
    problem: Problem, means: Array, spread: Array, random: np.random.Generator, count: int
) -> Array:
    """The same, with each name's weighted residuals, centred and scaled to σ, drawn as the noise."""
    spreads, out = (
        np.broadcast_to(problem.cell_spreads(spread), means.shape),
        np.empty((count, *means.shape)),
    )
    for c in range(means.shape[2]):
        residuals = ((problem.values - means) / spreads)[..., c][problem.measured[..., c]]
        residuals = (
            (residuals - residuals.mean()) / (residuals.std() or 1.0)
            if len(residuals)
            else np.zeros(1)
        )
        out[..., c] = means[..., c] + spreads[..., c] * random.choice(residuals, out.shape[:-1])
    return out


def as_measured(problem: Problem, draws: Array) -> Problem:
    """A stack of the draws, blank where the problem is blank and censored as it is censored.

    A censored cell keeps its own limit. Any other has the nearest limit of its name that it passed.
    """
    shape = (len(draws) * problem.series, *draws.shape[2:])
    draws = np.where(problem.measured, draws, np.nan)
    if problem.sides is None:
        return problem.with_values(draws.reshape(shape))
    sides = np.zeros(draws.shape, dtype=np.int8)
    for side in (-1, 1):
        for c in range(draws.shape[3]):
            values, marked = -side * problem.values[..., c], problem.sides[..., c] == side
            limits = np.append(-np.inf, np.unique(values[marked]))
            limit = limits[np.searchsorted(limits, values, "right") - 1]
            beyond = -side * draws[..., c] < limit
            sides[..., c][beyond] = side
            draws[..., c] = np.where(beyond, -side * limit, draws[..., c])
    return replace(problem.with_values(draws.reshape(shape)), sides=sides.reshape(shape))
