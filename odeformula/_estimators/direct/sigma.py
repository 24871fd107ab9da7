"""σ for a direct fit, from the whitened one-step residuals.

The residual of a step is e = Δz − ∫rate, which to first order is B·ε for the noise ε at its two
ends. Generalised least squares with the block-tridiagonal covariance BΣB' recovers ε, and its
squares estimate σ². Differences of the data alone would also hold the curve's own bends.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..._solver.radau import solve_each
from ..._stacks import per_fit, per_series
from ..._types import Array
from .schemes import Integrals, state_families

_UNMEASURED = 1e3  # an interpolated value's deviation, over the data's roughness: it is left free
_JITTERS = (1e-11, 1e-7, 1e-3)  # on the diagonal, for dynamics too unstable to whiten exactly


def roughness(scheme: Integrals) -> Array:
    """A first guess at each state's σ (n, F), from second differences; it is too high."""
    values, fits = scheme.values, scheme.problem.fits
    bends = np.diff(values, 2) if values.shape[2] > 2 else np.diff(values)
    square = np.einsum("nsm,nsm->ns", bends, bends) / (6 * bends.shape[2])
    square += 1e-12 * np.einsum("nsm,nsm->ns", values, values) / values.shape[2]
    rough = np.sqrt(square.reshape(len(values), fits, -1).mean(axis=2))
    return np.where(rough > 0, rough, 1.0)


def deviations(scheme: Integrals, values: Array, sigma: Array) -> Array:
    """The standard deviations, at unit weight, of values (n, S, any), given σ (n, S, 1)."""
    families = state_families(scheme.problem)
    if not any(family.counts for family in families):
        return sigma
    # An observed count of 0 does not show that its variance is 0.
    return np.array(
        [f.deviation(np.maximum(v, 0.5), s) for f, v, s in zip(families, values, sigma)]
    )


def noise_squares(scheme: Integrals, parameters: Array, sigma: Array, rough: Array) -> Array:
    """Each state's weighted sum of squared noise (F, n); `sigma` and `rough` are (n, S, 1)."""
    problem, grid, rule = scheme.problem, scheme.grid, scheme.rule
    rates, by_state, by_parameter = scheme.rates(parameters)
    sides, slopes = scheme.transformed(scheme.values, scheme.variances)
    sides = sides if grid.dosed is None else sides - grid.dosed
    n, present = len(sides), grid.precision > 0
    columns = np.concatenate(
        [(np.diff(sides) - rule.steps(rates))[:, None], rule.steps(by_parameter)], 1
    )
    del rates, by_parameter, sides
    spread = deviations(scheme, grid.values, sigma) * np.sqrt(grid.factor)
    spread = np.where(present, spread, _UNMEASURED * np.maximum(rough, spread))
    by_state *= spread
    left, right = -rule.left * by_state[..., :-1], -rule.right * by_state[..., 1:]
    slopes *= spread
    for i in range(n):
        left[i, i] -= slopes[i, :, :-1]
        right[i, i] += slopes[i, :, 1:]
    broken = ~np.isfinite(
        columns.sum(axis=(0, 1, 3)) + left.sum(axis=(0, 1, 3)) + right.sum(axis=(0, 1, 3))
    )
    if broken.any():
        columns[:, :, broken] = left[:, :, broken] = right[:, :, broken] = 0

    flat = np.ascontiguousarray(columns.transpose(1, 2, 3, 0))  # (1 + p, S, steps, n)
    solved = _whiten(left, right, flat)
    products = flat.reshape(*flat.shape[:2], -1).transpose(1, 0, 2) @ solved.reshape(
        *flat.shape[:2], -1
    ).transpose(1, 2, 0)
    normal, pull = products[:, 1:, 1:], products[:, 1:, :1]
    if problem.coding is not None:
        normal, pull = (
            problem.coding.swapaxes(1, 2) @ normal @ problem.coding,
            problem.coding.swapaxes(1, 2) @ pull,
        )
    normal, pull = per_fit(normal, problem.fits), per_fit(pull, problem.fits)
    diagonal = np.einsum("fii->fi", normal)
    diagonal += 1e-12 * diagonal + (diagonal == 0)
    change = problem.parameters(solve_each(normal, pull)[..., 0])
    whitened = (solved[0] - np.einsum("psmn,sp->smn", solved[1:], change)).transpose(2, 0, 1)
    noise = np.zeros(grid.values.shape)
    noise[..., :-1] = np.einsum("ijsm,ism->jsm", left, whitened)
    noise[..., 1:] += np.einsum("ijsm,ism->jsm", right, whitened)
    noise *= present
    scatter = scheme.cells.values - grid.at_rows(grid.values)  # of replicates about their mean
    squares = np.einsum("nsm,nsm->ns", noise, noise) * sigma[..., 0] ** 2
    squares += np.einsum("nsr,nsr->ns", scatter * scheme.weights, scatter)
    return per_fit(np.where(broken, np.nan, squares).T, problem.fits)


def _whiten(left: Array, right: Array, columns: Array) -> Array:
    """Solve (BB')x = columns (k, S, steps, n), for B's blocks (n, n, S, steps) at each end."""
    n = len(left)
    within = np.einsum("iasm,jasm->ijsm", left, left) + np.einsum("iasm,jasm->ijsm", right, right)
    between = np.einsum("iasm,jasm->ijsm", left[..., 1:], right[..., :-1])
    band = np.zeros((*left.shape[2:], n, 2 * n))  # LAPACK's lower storage, transposed
    for j in range(n):
        band[:, :, j, : n - j] = within[j:, j].transpose(1, 2, 0)
        band[:, :-1, j, n - j : 2 * n - j] = between[:, j].transpose(1, 2, 0)
    band, flat = band.reshape(-1, 2 * n).T, columns.reshape(len(columns), -1).T
    for jitter in _JITTERS:
        band[0] += jitter * band[0] + (band[0] == 0)
        if n == 1 and band.shape[1] > 1:
            *_, solved, failed = lapack.dptsv(band[0], band[1, :-1], flat)
        else:
            _, solved, failed = lapack.dpbsv(band, flat, lower=1)
        if not failed:
            return np.asarray(solved.T.reshape(columns.shape))
    return np.full(columns.shape, np.nan)


def for_series(array: Array, series: int) -> Array:
    """(n, F) as (n, S, 1)."""
    return per_series(array.T, series).T[..., None]
