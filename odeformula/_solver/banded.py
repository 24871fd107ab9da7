"""The banded KKT system that ties the states on a mesh to the data and to one another."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._types import Array


def solve_kkt(
    transitions: Array, variances: Array, curvature: Array, offsets: Array, gradients: Array
) -> tuple[Array, Array]:
    """Minimise Σ ½x'Hx − g'x + ½w'w/variances, where x_k = Φ_k x_{k−1} + offset_k + w_k.

    Ordered as λ₀, x₀, λ₁, x₁, …, the matrix has 2n − 1 diagonals on each side, so the cost is
    linear in the mesh. Unlike marching forward, it is stable where the dynamics are not.

    transitions Φ: (S, K - 1, n, n); variances: (S, K, n), 0 for an exact tie; curvature H:
    (S, K, n, n); offsets and gradients g: (S, K, n, columns). Returns x and λ = w/variances, shaped
    like the offsets, with NaN for a series whose system is singular.
    """
    count, nodes, n, columns = offsets.shape
    half = 2 * n - 1
    band = np.zeros((count, nodes, 2 * n, 3 * half + 1))  # LAPACK's storage, transposed
    middle, (i, j), each = 2 * half, np.indices((n, n)), np.arange(n)
    band[:, :, each, middle] = -variances
    band[:, :, :n, middle + n] = band[:, :, n:, middle - n] = 1.0
    band[:, :, n + j, middle + i - j] = curvature
    band[:, :-1, n + j, middle + n + i - j] = band[:, 1:, i, middle - n - i + j] = -transitions
    right = np.empty((columns, count, nodes, 2 * n))
    right[..., :n], right[..., n:] = offsets.transpose(3, 0, 1, 2), gradients.transpose(3, 0, 1, 2)
    band, flat = band.reshape(-1, band.shape[3]).T, right.reshape(columns, -1).T
    if n == 1:
        *_, solved, failed = lapack.dgtsv(
            band[3, :-1], band[2], band[1, 1:], flat, overwrite_b=True
        )
    else:
        *_, solved, failed = lapack.dgbsv(
            half, half, band, flat, overwrite_ab=True, overwrite_b=True
        )
    if failed or not np.isfinite(solved).all():
        if count == 1:
            return np.full_like(offsets, np.nan), np.full_like(offsets, np.nan)
        # One bad series spoils its neighbours in the band.
        halves = (slice(count // 2), slice(count // 2, None))
        parts = [
            solve_kkt(*(a[h] for a in (transitions, variances, curvature, offsets, gradients)))
            for h in halves
        ]
        return np.concatenate([x for x, _ in parts]), np.concatenate([m for _, m in parts])
    solved = solved.T.reshape(right.shape).transpose(1, 2, 3, 0)
    return solved[:, :, n:], solved[:, :, :n]


def solve_scaled(
    transitions: Array,
    variances: Array,
    curvature: Array,
    offsets: Array,
    gradients: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """`solve_kkt` in units of the states' sizes (S, n) and of the largest curvature.

    Pivoting is then not misled by the user's units.
    """
    across, down = scale[:, None, None, :], scale[:, None, :, None]
    curvature = curvature * (down * across)
    largest = np.abs(curvature).reshape(len(scale), -1).max(axis=1).clip(1e-100)
    largest = largest[:, None, None, None]
    scaled = [
        transitions * (across / down),
        variances * (largest / down**2)[..., 0],
        curvature / largest,
        offsets / down,
        gradients * (down / largest),
    ]
    broken = ~np.isfinite(sum(array.reshape(len(scale), -1).sum(axis=1) for array in scaled))
    if broken.any():
        for array in scaled:
            array[broken] = 0
        down = np.where(broken[:, None, None, None], np.nan, down)
    states, multipliers = solve_kkt(*scaled)
    return states * down, multipliers * (largest / down)
