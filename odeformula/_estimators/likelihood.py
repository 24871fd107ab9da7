"""The likelihood of a stack's measurements, and the spreads that maximise it."""

from __future__ import annotations

import numpy as np

from .._observations.problem import Problem
from .._stacks import per_fit, per_series
from .._types import Array

SIGMA_FLOOR = 1e-8  # of the data's size: an estimated σ stays above this on noise-free data
DISPERSION_LIMITS = (1e-6, 1e3)  # at the lower one, counts are Poisson for every purpose
_LOG_STEP = 1e-3  # of the differences in a spread's logarithm


def total(problem: Problem, cells: Array) -> Array:
    """Sum (S, N, c) over each fit's rows: (F, c)."""
    return per_fit(np.einsum("snc->sc", cells), problem.fits)


def data_sizes(problem: Problem) -> Array:
    """How large each observed name is (F, c), on the noise's scale; 1 where that has no unit."""
    cells = np.abs(problem.values).reshape(problem.fits, -1, problem.values.shape[2])
    sizes = np.fmax.reduce(np.ascontiguousarray(cells.transpose(0, 2, 1)), axis=2)
    sizes[:, [family.scale.unitless for family in problem.noise.families]] = 1.0
    return np.where(sizes > 0, sizes, 1.0)


def mean_weights(problem: Problem) -> Array | float:
    if problem.weights is None:
        return 1.0
    return total(problem, np.where(problem.measured, problem.weights, 0)).clip(
        1e-300
    ) / problem.counts.clip(1)


def sigma_floors(problem: Problem) -> Array:
    return np.asarray(SIGMA_FLOOR * data_sizes(problem) * np.sqrt(mean_weights(problem)))


def _by_family(problem: Problem, method: str, means: Array, spread: Array) -> list[Array]:
    """What each family's `method` gives for its cells, as arrays (S, N, c) with 0 at blanks."""
    spreads, families, sides = problem.cell_spreads(spread), problem.noise.families, problem.sides
    alike = all(family is families[0] for family in families)
    parts = []
    with np.errstate(all="ignore"):
        for c, family in enumerate(families[:1] if alike else families):
            cells = np.s_[...] if alike else np.s_[..., c : c + 1]
            side = None if sides is None else sides[cells]
            part = getattr(family, method)(
                problem.values[cells], means[cells], spreads[cells], side
            )
            parts.append(part if isinstance(part, tuple) else (part,))
    measured = problem.measured
    return [
        np.where(measured, a[0] if alike else np.concatenate(a, axis=2), 0.0) for a in zip(*parts)
    ]


def costs(problem: Problem, means: Array, spread: Array) -> Array:
    """Minus the log-likelihood (F, c), on the noise's scale."""
    return total(problem, _by_family(problem, "cost", means, spread)[0])


def slopes(problem: Problem, means: Array, spread: Array) -> list[Array]:
    """The cost's first derivative in each mean, and its curvature."""
    return _by_family(problem, "slopes", means, spread)


def squares(problem: Problem, means: Array) -> Array:
    """Weighted sums of squared residuals (F, c)."""
    residuals = np.where(problem.measured, problem.values - means, 0.0)
    return total(
        problem, residuals * residuals * (1.0 if problem.weights is None else problem.weights)
    )


def residual_squares(problem: Problem, means: Array) -> Array:
    """Each fit's `ssr` (F,). A limit is no value, so a censored cell leaves no residual."""
    means = means if problem.sides is None else np.where(problem.sides == 0, means, problem.values)
    with np.errstate(all="ignore"):
        return np.asarray(squares(problem, means).sum(axis=1))


def variation(problem: Problem) -> Array:
    """Weighted sums of squares (F, c) about each observed name's mean."""
    mean = total(problem, np.nan_to_num(problem.values)) / problem.counts.clip(1)
    return squares(problem, per_series(mean, problem.series)[:, None])


def best_spread(
    problem: Problem, means: Array, previous: Array, floors: Array, steps: int = 2
) -> Array:
    """The spreads (F, c) that maximise the likelihood; known ones stay at `previous`.

    Under censoring, and for a dispersion, they are approached by `steps` of Newton's method.
    """
    noise = problem.noise
    free = noise.estimated & ~(noise.sigmas & noise.spline)
    if not free.any():
        return previous
    plain = free & noise.sigmas & (problem.sides is None)
    floors = noise.pooled(floors) / noise.pooled(np.ones(len(free)))
    spread = previous
    if plain.any():
        variance = noise.pooled(squares(problem, means)) / noise.pooled(problem.counts).clip(1)
        spread = np.where(plain, np.maximum(np.sqrt(variance), floors), previous)
    low = np.where(noise.sigmas, floors, DISPERSION_LIMITS[0])
    high = np.where(noise.sigmas, np.inf, DISPERSION_LIMITS[1])
    for _ in range(steps if (free & ~plain).any() else 0):
        less, same, more = (
            noise.pooled(costs(problem, means, spread * np.exp(k * _LOG_STEP))) for k in (-1, 0, 1)
        )
        first, second = (more - less) / (2 * _LOG_STEP), (more - 2 * same + less) / _LOG_STEP**2
        step = -first / np.maximum(second, np.abs(first) / 1.5 + 1e-300)
        spread = np.where(free & ~plain, np.clip(spread * np.exp(step), low, high), spread)
    return spread


def log_likelihood(problem: Problem, means: Array, spread: Array) -> Array:
    """(F,), on the data's own scale, with estimated spreads at their best for these means."""
    noise = problem.noise
    spread = best_spread(problem, means, spread, sigma_floors(problem), steps=30)
    own, changes = problem.on_own_scale(problem.values), np.zeros(problem.values.shape)
    for c, family in enumerate(noise.families):
        changes[..., c] = np.log(family.scale.slope(own[..., c]))
    exact = problem.measured if problem.sides is None else problem.measured & (problem.sides == 0)
    return np.asarray(
        (total(problem, np.where(exact, changes, 0.0)) - costs(problem, means, spread)).sum(axis=1)
    )


def rough_spread(problem: Problem) -> Array:
    """Known spreads (F, c), and for the others a first guess: a tenth of the data's scatter."""
    scatter = np.sqrt(variation(problem) / problem.counts.clip(1))
    noise = problem.noise
    guess = np.maximum(0.1 * scatter, 1e5 * sigma_floors(problem))
    guess = np.sqrt(noise.pooled(guess**2) / noise.pooled(np.ones(guess.shape[1])))
    if noise.spline:
        guess = spline_sigma(problem)
    return np.where(noise.estimated, np.where(noise.sigmas, guess, 0.1), noise.known)


def spline_sigma(problem: Problem) -> Array:
    """σ (F, c) from each series' residuals about a natural spline with 3 degrees of freedom.

    Its knots are at the ends and the thirds of the measured times, as in R's `ns(t, 3)`.
    """
    sums, degrees = np.zeros((2, problem.series, problem.values.shape[2]))
    for s, c in np.ndindex(sums.shape):
        kept = problem.measured[s, :, c]
        times, values = problem.times[s, kept], problem.values[s, kept, c]
        if len(times) > 4 and times[-1] > times[0]:
            x = (times - times[0]) / (times[-1] - times[0])
            knots = np.quantile(x, [0, 1 / 3, 2 / 3])
            cubes = np.maximum(x[:, None] - knots, 0) ** 3 / np.maximum(1 - knots, 1e-12)
            roots = (
                np.ones(len(x)) if problem.weights is None else np.sqrt(problem.weights[s, kept, c])
            )
            basis = (
                np.column_stack([np.ones(len(x)), x, cubes[:, :2] - cubes[:, 2:]]) * roots[:, None]
            )
            solution, _, rank, _ = np.linalg.lstsq(basis, values * roots, rcond=None)
            sums[s, c], degrees[s, c] = (
                np.sum((values * roots - basis @ solution) ** 2),
                len(x) - rank,
            )
    with np.errstate(all="ignore"):
        sigma = np.sqrt(per_fit(sums, problem.fits) / per_fit(degrees, problem.fits))
    return np.maximum(sigma, sigma_floors(problem))
