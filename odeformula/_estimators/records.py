"""What every estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import OdeformulaError
from .._observations.problem import Problem
from .._stacks import Stacked, per_series
from .._types import Array, Mask

NOT_DETERMINED = (
    "The data does not determine every parameter, so the optimum is not unique. "
    "Hold one of those with an infinite standard error with `fixed`, or simplify the model."
)
_LOADING = 1e-6  # squared share of a flat direction, above which a quantity is not determined


@dataclass(frozen=True)
class Covariance(Stacked):
    """The covariance of a stack's unknowns, in memory that is linear in the series.

    A series' initial states are u + slope·θ, where θ are its fit's shared coefficients, and u
    has covariance `own`, and `cross` with θ. The `flat` matrices span the directions that the
    data does not determine, which the others leave out.
    """

    shared: Array  # (F, P, P)
    slope: Array  # (S, q, P)
    cross: Array  # (S, q, P)
    own: Array  # (S, q, q)
    flat_shared: Array  # (F, P, P)
    flat_own: Array  # (S, q, q)
    units: Array  # (S, P + q) the changes of each unknown that matter alike

    def _block(self, shared: Array, cross: Array, own: Array) -> Array:
        shared = per_series(shared, len(own))
        between = cross + self.slope @ shared
        within = own + between @ self.slope.swapaxes(1, 2) + self.slope @ cross.swapaxes(1, 2)
        top = np.concatenate([shared, between.swapaxes(1, 2)], axis=2)
        return np.concatenate([top, np.concatenate([between, within], axis=2)], axis=1)

    def flat(self) -> Array:
        """(S, P + q, P + q), spanning the flat directions as each series sees them."""
        return self._block(self.flat_shared, np.zeros_like(self.cross), self.flat_own)

    def of(self, gradients: Array) -> Array:
        """Variances (S, k) of functions with gradients (S or 1, k, P + q); infinite if flat."""
        block = self._block(self.shared, self.cross, self.own)
        variance = np.maximum(((gradients @ block) * gradients).sum(axis=2), 0)
        if self.flat_shared.any() or self.flat_own.any():
            loading = ((gradients @ self.flat()) * gradients).sum(axis=2)
            size = ((gradients * self.units[:, None]) ** 2).sum(axis=2)
            variance = np.where(loading > _LOADING * size, np.inf, variance)
        return np.asarray(variance)

    def variances(self) -> Array:
        """(F, unknowns)"""
        fits, shared = self.shared.shape[:2]
        each = self.of(np.eye(self.units.shape[1])[None])
        first = each[:: len(each) // fits, :shared]
        return np.concatenate(
            [first, each[:, shared:].reshape(fits, each[:, shared:].size // fits)], 1
        )

    def is_flat(self) -> Array:
        """Whether each fit (F,) has a direction that the data does not determine."""
        own = self.flat_own.reshape(len(self.shared), -1).any(axis=1)
        return np.asarray(self.flat_shared.any(axis=(1, 2)) | own)

    def dense(self) -> Array:
        """The whole matrix of a single fit, without its flat directions."""
        series, q, shared = self.slope.shape
        slope, cross = (a.reshape(series * q, shared) for a in (self.slope, self.cross))
        between = cross + slope @ self.shared[0]
        within = between @ slope.T + slope @ cross.T
        places = np.arange(series * q).reshape(series, q)
        within[places[:, :, None], places[:, None]] += self.own
        return np.block([[self.shared[0], between.T], [between, within]])


@dataclass(frozen=True)
class Estimates(Stacked):
    """A stack of fits. One that has no estimate at all holds NaN, and its error in `faults`."""

    method: str
    unknowns: Array  # (F, unknowns)
    covariance: Covariance
    spread: Array  # (F, c) σ or dispersion, as reported
    clustered: Array  # (F,)
    faults: Array  # (F,) None; or an error, which for a fit with estimates says it did not converge
    rivals: Array  # (F,) None, or the unknowns (k, unknowns) of optima about as good
    means: Array | None = None  # (S, N, c) on the noise's scale, where the method solved the ODE
    states: Array | None = None  # (S, N, n)
    settings: dict[str, str] = field(default_factory=dict)  # for the summary
    settled: dict[str, Any] = field(default_factory=dict)  # options that refits keep to
    estimates_initial: bool = True  # if not, its initial states only start the curve

    @property
    def converged(self) -> Array:
        return np.equal(self.faults, None)  # type: ignore[call-overload,no-any-return]

    def failing(self, where: Mask, error: OdeformulaError) -> Estimates:
        """With this fault for the fits `where`, unless they have one already."""
        return replace(self, faults=with_fault(self.faults, where, error)) if where.any() else self


def no_faults(fits: int) -> Array:
    return np.full(fits, None, dtype=object)


def with_fault(faults: Array, where: Mask, error: OdeformulaError) -> Array:
    faults = faults.copy()
    faults[where & np.equal(faults, None)] = error  # type: ignore[call-overload]
    return faults


def blank_estimates(
    problem: Problem, method: str, error: OdeformulaError, solved: bool
) -> Estimates:
    """The record of fits that all failed."""
    fits, series, shared, q = problem.fits, problem.series, problem.shared, len(problem.system.free)
    covariance = Covariance(
        np.full((fits, shared, shared), np.nan),
        np.zeros((series, q, shared)),
        np.zeros((series, q, shared)),
        np.full((series, q, q), np.nan),
        np.zeros((fits, shared, shared)),
        np.zeros((series, q, q)),
        np.ones((series, shared + q)),
    )
    return Estimates(
        method,
        np.full(problem.lower.shape, np.nan),
        covariance,
        np.full((fits, len(problem.noise.families)), np.nan),
        np.zeros(fits, dtype=bool),
        np.full(fits, error, dtype=object),
        no_faults(fits),
        np.full(problem.values.shape, np.nan) if solved else None,
        np.full((*problem.times.shape, len(problem.system.states)), np.nan) if solved else None,
    )
