"""The normal equations of a stack, with each series' own initial states eliminated in turn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._observations.problem import Problem
from ..._stacks import per_fit, per_series, solve_each
from ..._types import Array
from ..clusters import jackknife, wants_clusters
from ..records import Covariance

_RIDGE = 1e-13  # on the unit diagonal: steps leave out the directions with less information
_FLAT = 2e-13  # an eigenvalue of the scaled information below this determines nothing
_HELD = 1e14  # the weight that holds an unknown at a bound


@dataclass(frozen=True)
class Normal:
    """Scaled to a unit diagonal: an unknown is its `units` times the scaled one."""

    problem: Problem
    information: Array  # (S, P + q, P + q)
    gradient: Array  # (S, P + q)
    units: Array  # (F, unknowns)
    series_units: Array  # (S, P + q)

    @classmethod
    def of(cls, problem: Problem, information: Array, gradient: Array) -> Normal:
        shared, q = problem.shared, len(problem.system.free)
        if problem.coding is not None:
            coding = np.zeros((problem.series, gradient.shape[1], shared + q))
            coding[:, : gradient.shape[1] - q, :shared] = problem.coding
            coding[:, gradient.shape[1] - q :, shared:] = np.eye(q)
            information, gradient = (
                coding.swapaxes(1, 2) @ information @ coding,
                (gradient[:, None] @ coding)[:, 0],
            )
        diagonal = _by_fit(problem, np.einsum("sii->si", information))
        units = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
        each = _by_series(problem, units)
        return cls(
            problem, information * each[:, :, None] * each[:, None], gradient * each, units, each
        )

    def step(self, penalty: Array, target: Array | None = None) -> Array:
        """The scaled step (F, unknowns) that also minimises ½Σ penalty·(step − target)².

        An eigenvalue λ is inverted as λ/(λ + ridge)². A plain ridge would turn the rounding in a
        flat direction's gradient into a long step.
        """
        pull = -_by_fit(self.problem, self.gradient) + (0 if target is None else penalty * target)
        penalty = penalty + _RIDGE
        step = self._solve(penalty, pull)
        return step - _RIDGE * self._solve(penalty, step)

    def _solve(self, penalty: Array, pull: Array) -> Array:
        problem, shared = self.problem, self.problem.shared
        if problem.group == 1:
            return solve_each(self.information + _diagonal(penalty), pull[..., None])[..., 0]
        own = self.information[:, shared:, shared:] + _diagonal(problem.own(penalty))
        between = self.information[:, shared:, :shared]
        solved = solve_each(own, np.concatenate([problem.own(pull)[..., None], between], axis=2))
        removed = per_fit(between.swapaxes(1, 2) @ solved, problem.fits)
        matrix = per_fit(self.information[:, :shared, :shared], problem.fits) - removed[..., 1:]
        step = solve_each(
            matrix + _diagonal(penalty[:, :shared]), pull[:, :shared, None] - removed[..., :1]
        )
        return problem.joined(
            step[..., 0], solved[..., :1] - solved[..., 1:] @ per_series(step, problem.series)
        )

    def bounded_step(self, unknowns: Array, penalty: Array) -> Array:
        """The step in the unknowns' own units, kept inside their bounds."""
        problem = self.problem
        if not problem.bounded:
            return self.step(penalty) * self.units
        low, high = (problem.lower - unknowns) / self.units, (problem.upper - unknowns) / self.units
        gradient = _by_fit(problem, self.gradient)
        held = ((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0))
        target = np.zeros(held.shape)
        for _ in range(4):
            step = self.step(np.where(held, _HELD, penalty), target)
            outside = ~held & ((step < low) | (step > high))
            if not outside.any():
                break
            target, held = np.where(outside, np.clip(step, low, high), target), held | outside
        return np.asarray(np.clip(np.where(held, target, step), low, high) * self.units)

    def eliminated(self) -> tuple[Array, Array, Array, Array, Array]:
        """Each series' information and score on the shared coefficients, its own states gone.

        Also those states' covariance, flat directions and slope in the coefficients, all scaled.
        """
        shared = self.problem.shared
        own, flat = _pseudo_inverse(self.information[:, shared:, shared:])
        slope = -own @ self.information[:, shared:, :shared]
        information = (
            self.information[:, :shared, :shared] + self.information[:, :shared, shared:] @ slope
        )
        scores = self.gradient[:, :shared] + (self.gradient[:, None, shared:] @ slope)[:, 0]
        return information, scores, own, flat, slope

    def least_information(self) -> Array:
        """Each fit's smallest eigenvalue (F,), in the coefficients or a series' own states."""
        fits, shared = self.problem.fits, self.problem.shared
        blocks = [self.information]
        if self.problem.group > 1:
            blocks = [per_fit(self.eliminated()[0], fits), self.information[:, shared:, shared:]]
        values = [np.linalg.eigvalsh(np.nan_to_num(block)).reshape(fits, -1) for block in blocks]
        return np.asarray(np.concatenate(values, axis=1).min(axis=1, initial=1))

    def covariance(self, cov_type: str | None) -> tuple[Covariance, Array]:
        """The inverse information, and for which fits it is clustered."""
        problem, count = self.problem, self.problem.shared
        information, scores, own, flat_own, slope = self.eliminated()
        shared, flat = _pseudo_inverse(per_fit(information, problem.fits))
        clustered = np.zeros(problem.fits, dtype=bool)
        if wants_clusters(problem, cov_type):
            between, clustered = jackknife(problem, information, scores, flat)
            shared = np.where(clustered[:, None, None], between, shared)
        units, own_units = self.units[:, :count, None], self.series_units[:, count:, None]
        outer, own_outer = units * units.swapaxes(1, 2), own_units * own_units.swapaxes(1, 2)
        slope = slope * own_units / self.series_units[:, None, :count]
        own = own * own_outer
        parts = shared * outer, slope, np.zeros_like(slope), own, flat * outer, flat_own * own_outer
        return Covariance(*parts, self.series_units), clustered


def _diagonal(values: Array) -> Array:
    return np.asarray(values[..., None] * np.eye(values.shape[1]))


def _by_fit(problem: Problem, values: Array) -> Array:
    """(S, P + q) as (F, unknowns), summed where series share a coefficient."""
    if problem.group == 1:
        return values
    return problem.joined(
        per_fit(values[:, : problem.shared], problem.fits), values[:, problem.shared :]
    )


def _by_series(problem: Problem, values: Array) -> Array:
    if problem.group == 1:
        return values
    return np.concatenate(
        [per_series(values[:, : problem.shared], problem.series), problem.own(values)], 1
    )


def _pseudo_inverse(matrices: Array) -> tuple[Array, Array]:
    """The inverse where there is information, and the projector on where there is none."""
    usable = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(usable, matrices, np.eye(matrices.shape[1])))
    flat = values < _FLAT
    inverse = (vectors / np.where(flat, np.inf, values)[:, None]) @ vectors.swapaxes(1, 2)
    return np.where(usable, inverse, np.nan), (vectors * flat[:, None]) @ vectors.swapaxes(1, 2)
