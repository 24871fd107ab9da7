"""Linear hypotheses about the estimates, tested by statsmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from .._errors import FitError, FormulaError, listed
from .._estimators import _statsmodels
from .fitted import Fitted


def linear_test(fitted: Fitted, test: str, hypothesis: Any, **options: Any) -> Any:
    """`test` is "t_test" or "wald_test"."""
    names, count, covariance = fitted.names, fitted.count, fitted.estimates.covariance
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise FormulaError(
            f"The hypothesis cannot be read: {error}\nIt must be linear in "
            f"{listed(names)}; use derive() for other functions."
        ) from None
    rows = constraint.coefs
    loose = rows[:, np.isinf(fitted.errors[0, :count])].any()
    if loose and (fitted.problem.group > 1 or np.isinf(covariance.of(rows[None])).any()):
        raise FitError(
            "The data does not determine what this hypothesis is about. See the fit's notes."
        )
    matrix = covariance.dense()[:count, :count]
    if test == "wald_test":  # statsmodels' pseudo-inverse would drop a row of far smaller units
        sizes = np.sqrt(((rows @ matrix) * rows).sum(axis=1, keepdims=True)).clip(1e-300)
        rows, constants = rows / sizes, constraint.constants / sizes
    else:
        constants = constraint.constants
    degrees = float(fitted.degrees[0]) if np.isfinite(fitted.degrees[0]) else None
    results = _statsmodels.tests_for(names, fitted.params[0], matrix, degrees)
    return getattr(results, test)((rows, constants), **options)
