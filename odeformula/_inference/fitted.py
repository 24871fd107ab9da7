"""A fit with its study: the numbers that follow from the estimates, worked out when asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._errors import FitError
from .._estimators import likelihood
from .._estimators.clusters import used_series
from .._estimators.fallback import GROSS, how_far, judged
from .._estimators.iterative.judging import is_exact
from .._estimators.iterative.local import is_too_large
from .._estimators.iterative.ml import fit_near
from .._estimators.methods import METHODS, Method, Recipe
from .._estimators.records import Estimates, NotUnique, Optima
from .._observations.problem import Problem
from .._observations.request import finite_number
from .._observations.study import Study
from .._solver.solve import RTOL, observe, solve, solved_means
from .._system.system import System
from .._types import Array

_STRAYS = 0.02  # of σ: how far one solve from t0 may end up from the fitted curve
_MANY, _STACK_RTOL = (
    100,
    1e-7,
)  # for the `ssr` of so many direct fits, whose own error is far greater
_JACOBIAN_RTOL = 1e-8
_POLISHED_CELLS = 50_000  # beyond this, finding the optimum would slow a direct fit's summary


def check_alpha(alpha: float) -> float:
    if not 0 < finite_number(alpha, "`alpha`") < 1:
        raise FitError(
            f"`alpha` must lie between 0 and 1, not {alpha!r}; 0.05 gives 95% intervals."
        )
    return alpha


def percent(level: float) -> str:
    """A confidence level, with all its digits: 99.9% is not 100%."""
    return f"{100 * level:.10g}%"


@dataclass(frozen=True)
class Fitted:
    """A stack of fits of one study: the whole of it, or each series alone."""

    study: Study
    problem: Problem
    recipe: Recipe
    estimates: Estimates

    @property
    def system(self) -> System:
        return self.problem.system

    @property
    def method(self) -> Method:
        return METHODS[self.recipe.method]

    @property
    def direct(self) -> bool:
        return self.method.direct

    @property
    def status(self) -> list[str]:
        return [
            "converged"
            if fault is None
            else "not unique"
            if isinstance(fault, NotUnique)
            else "not converged"
            for fault in self.estimates.faults
        ]

    @property
    def optima(self) -> Optima:
        """Of a single fit."""
        return self.estimates.optima[0] or Optima.only(self.estimates.unknowns[0])

    @property
    def count(self) -> int:
        """How many of the unknowns, from the first, are estimates."""
        return self.problem.shared if self.method.smooths else self.problem.unknowns

    @property
    def names(self) -> list[str]:
        study = self.study
        whole = self.problem is study.problem
        return (study.names if whole else study.coefficients + study.own_names)[: self.count]

    @property
    def params(self) -> Array:
        return self.estimates.unknowns[:, : self.count]

    @cached_property
    def errors(self) -> Array:
        """Standard errors (F, unknowns)."""
        with np.errstate(all="ignore"):
            errors = np.sqrt(self.estimates.covariance.variances())
        return np.where(np.isnan(self.estimates.unknowns), np.nan, errors)

    @cached_property
    def df_resid(self) -> Array:
        return np.asarray(self.problem.counts.sum(axis=1) - self.count)

    @cached_property
    def degrees(self) -> Array:
        """Of the t distribution (F,) for intervals; infinite where no σ was estimated."""
        noise = self.problem.noise
        degrees = self.df_resid if (noise.estimated & noise.gaussian).any() else np.inf
        if self.estimates.clustered.any():
            degrees = np.where(self.estimates.clustered, used_series(self.problem) - 1, degrees)
        return np.broadcast_to(degrees, self.problem.fits).astype(float)

    def critical(self, alpha: float) -> Array:
        """(F,) standard errors from an estimate to the end of its interval."""
        level, finite = 1 - check_alpha(alpha) / 2, np.isfinite(self.degrees)
        return np.where(
            finite, special.stdtrit(np.where(finite, self.degrees, 1), level), special.ndtri(level)
        )

    @property
    def tvalues(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.params / self.errors[:, : self.count])

    @cached_property
    def pvalues(self) -> Array:
        degrees, t = self.degrees[:, None], -np.abs(self.tvalues)
        return 2 * np.where(np.isfinite(degrees), special.stdtr(degrees, t), special.ndtr(t))

    @property
    def on_bound(self) -> Array:
        """Which estimates of a single fit lie on a bound."""
        problem, values, errors = self.problem, self.estimates.unknowns[0], self.errors[0]
        near = 1e-6 * np.where(np.isfinite(errors), errors, 0) + 1e-12 * np.abs(values)
        gaps = np.minimum(values - problem.lower[0], problem.upper[0] - values)
        return np.asarray(gaps <= near)[: self.count]

    @cached_property
    def solved(self) -> tuple[Array, Array]:
        """Means and states by row, from one solve that starts at t0."""
        rtol = RTOL if self.problem.fits < _MANY else _STACK_RTOL
        return solved_means(self.problem, self.estimates.unknowns, rtol)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives (S, N, c, p + q) of the means, in each series' parameters and states."""
        with np.errstate(all="ignore"):
            path = solve(self.problem, self.estimates.unknowns, True, _JACOBIAN_RTOL)
            return np.asarray(observe(self.problem, path)[1])

    @property
    def means(self) -> Array:
        return self.solved[0] if self.estimates.means is None else self.estimates.means

    @property
    def states(self) -> Array:
        return self.solved[1] if self.estimates.states is None else self.estimates.states

    @cached_property
    def gross(self) -> list[str]:
        """For each fit by a direct method that was asked for, the words if it is grossly off."""
        words = [""] * self.problem.fits
        if self.direct and self.recipe.fallback is None:
            with np.errstate(all="ignore"):
                gaps = judged(self.problem, self.estimates)[0][:, : self.count]
            for f in np.flatnonzero((gaps > GROSS).any(axis=1)).tolist():
                far = how_far(self.estimates, f, gaps[f], self.names)
                words[f] = f'This direct fit is grossly off: it gives {far}. Use method="ml".'
        return words

    @property
    def replaced(self) -> list[str]:
        """For each fit, why "ml" took the place of the default direct one, if it did."""
        reasons = self.estimates.replaced
        return [""] * self.problem.fits if reasons is None else [text or "" for text in reasons]

    @cached_property
    def at_floor(self) -> Array:
        """Which names (c,) of a single fit have an estimated σ that is only its floor."""
        model, floors = self.problem.noise, likelihood.floors(self.problem)[0]
        spare = np.sqrt(self.problem.counts.sum() / max(self.df_resid[0], 1))
        sized = model.estimated & np.isnan(model.table("guess", 1.0)[:, 0])
        return np.asarray(sized & (self.estimates.noise[0, :, 0] <= 1.001 * spare * floors))

    @property
    def is_exact(self) -> bool:
        """Whether a single fit's residuals are only rounding, or the solver's."""
        return bool(is_exact(self.problem, self.means)[0])

    @property
    def has_curve(self) -> bool:
        return bool(np.isfinite(self.means[self.problem.measured]).all())

    @cached_property
    def optimum(self) -> Fitted | None:
        """A single fit at its maximum likelihood: for a direct one, the nearest that is found."""
        if not self.direct:
            return self
        problem, estimates = self.problem, self.estimates
        if problem.values.size > _POLISHED_CELLS or is_too_large(problem):
            return None
        if not np.isfinite(estimates.unknowns).all():
            return None
        found = fit_near(problem, estimates.unknowns)
        best = Fitted(self.study, problem, Recipe("ml", {}, None), found)
        return best if found.converged[0] and best.has_curve else None

    @cached_property
    def anchors(self) -> Array | None:
        """The fitted states by row, if the system is so sensitive that one solve strays."""
        if (
            self.estimates.means is None
            or self.problem.fits > 1
            or not self.estimates.converged.all()
        ):
            return None
        with np.errstate(all="ignore"):
            curvature = likelihood.slopes(self.problem, self.means, self.estimates.noise)[1]
            gap = np.abs(self.solved[0] - self.means) - 1e-6 * likelihood.data_sizes(self.problem)
            strays = ~(gap * np.sqrt(curvature) <= _STRAYS) & self.problem.measured
        return self.estimates.states if strays.any() else None

    @cached_property
    def ssr(self) -> Array:
        problem, ssr = self.problem, likelihood.residual_squares(self.problem, self.means)
        return np.where(
            np.isnan(self.estimates.unknowns).any(axis=1) | (problem.counts.sum(1) == 0),
            np.nan,
            ssr,
        )

    @cached_property
    def llf(self) -> Array:
        with np.errstate(all="ignore"):
            return likelihood.log_likelihood(self.problem, self.means, self.estimates.noise)

    @property
    def size(self) -> int:
        """How many numbers each fit estimates, noise parameters included."""
        return self.count + self.problem.noise.count

    @property
    def aic(self) -> Array:
        return np.asarray(2 * self.size - 2 * self.llf)

    @property
    def bic(self) -> Array:
        return np.asarray(np.log(self.problem.counts.sum(axis=1)) * self.size - 2 * self.llf)

    @cached_property
    def residuals(self) -> Array:
        """(S, N, c) on the noise's scale; NaN where blank or censored."""
        residuals = self.problem.values - self.means
        return (
            residuals
            if self.problem.sides is None
            else np.where(self.problem.sides == 0, residuals, np.nan)
        )

    @cached_property
    def standardised(self) -> Array:
        """Deviance residuals, which are close to standard normal under any family."""
        problem, out = self.problem, np.empty(self.means.shape)
        cells = problem.cell_noise(self.estimates.noise)
        with np.errstate(all="ignore"):
            for c, family in enumerate(problem.noise.families):
                y, mean, noise = problem.values[..., c], self.means[..., c], cells[..., c]
                excess = family.cost(y, mean, noise, None) - family.cost(y, y, noise, None)
                out[..., c] = np.sign(self.residuals[..., c]) * np.sqrt(2 * np.maximum(excess, 0))
        return out

    def require_curve(self, purpose: str) -> None:
        if not self.has_curve:
            raise FitError(
                f"{purpose} needs the fitted curve, and the equations could not be solved at "
                'these estimates. Use method="ml".'
            )

    def require_likelihood(self, purpose: str) -> None:
        if self.direct:
            raise FitError(
                f'{purpose} needs a maximised likelihood, which the method "{self.recipe.method}" '
                'does not give. Fit with method="ml".'
            )
