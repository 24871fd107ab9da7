"""Linear hypotheses about the estimates, tested by statsmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from .._errors import FitError, FormulaError, listed
from .._estimators import _statsmodels
from .._types import Array
from .fitted import Fitted

_DEPENDENT = 1e-10  # what is left of a hypothesis beside the others, below which it adds nothing


def linear_test(fitted: Fitted, test: str, hypothesis: Any, **options: Any) -> Any:
    """`test` is "t_test" or "wald_test"."""
    rows, constants = _read(hypothesis, fitted.names)
    _require_determined(fitted, rows)
    covariance, count = fitted.estimates.covariance, fitted.problem.shared
    if rows[:, count:].any():
        count, matrix = fitted.count, covariance.dense()
    else:  # the whole matrix grows as the square of the number of series
        matrix = covariance.shared[0]
    rows, matrix = rows[:, :count], matrix[:count, :count]
    if test == "wald_test":  # statsmodels' pseudo-inverse would drop a row of far smaller units
        sizes = np.sqrt(((rows @ matrix) * rows).sum(axis=1, keepdims=True)).clip(1e-300)
        rows, constants = rows / sizes, constants / sizes
        _require_consistent(rows * np.sqrt(np.diag(matrix)), constants)
    names, params = fitted.names[:count], fitted.params[0, :count]
    degrees = float(fitted.degrees[0]) if np.isfinite(fitted.degrees[0]) else None
    results = _statsmodels.tests_for(names, params, matrix, degrees)
    return getattr(results, test)((rows, constants), **options)


def _read(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """R (k, estimates) and q (k, 1) of the hypotheses R·θ = q."""
    mend = f"It must be linear in {listed(names)}; use derive() for other functions."
    try:
        with np.errstate(all="ignore"):
            constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise FormulaError(f"The hypothesis cannot be read: {error}\n{mend}") from None
    rows, constants = constraint.coefs, constraint.constants
    if not (np.isfinite(rows).all() and np.isfinite(constants).all() and rows.any(axis=1).all()):
        raise FormulaError(f"Each hypothesis needs an estimate, and finite numbers. {mend}")
    return rows, constants


def _require_determined(fitted: Fitted, rows: Array) -> None:
    if not rows[:, np.isinf(fitted.errors[0, : fitted.count])].any():
        return
    # Within one series, a combination of undetermined estimates may itself be determined.
    if fitted.problem.group > 1 or np.isinf(fitted.estimates.covariance.of(rows[None])).any():
        raise FitError(
            "The data does not determine what this hypothesis is about. See the fit's notes."
        )


def _require_consistent(rows: Array, constants: Array) -> None:
    """statsmodels would test the average of hypotheses that cannot all hold."""
    if len(rows) == 1 or not np.isfinite(rows).all():
        return
    directions, lengths, _ = np.linalg.svd(rows, full_matrices=False)
    spanned = directions[:, lengths > _DEPENDENT * lengths[0]]
    left = constants - spanned @ (spanned.T @ constants)
    if np.abs(left).max() > _DEPENDENT * np.abs(constants).max():
        raise FormulaError("These hypotheses contradict each other. Drop one of them.")
