"""The regressions behind a direct fit, as labelled tables and as statsmodels results."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._estimators import _statsmodels
from .._estimators.direct.bcls import prepare
from .._estimators.direct.plan import Regression
from .._estimators.direct.regression import coefficient_places, equation_rows
from .._estimators.direct.schemes import Scheme
from .._types import Array
from .fitted import Fitted


class Design(NamedTuple):
    """One equation's regression: the `response` and the integrated, corrected `design`."""

    response: pd.Series
    design: pd.DataFrame


def _scheme(fitted: Fitted) -> tuple[Scheme, Array]:
    options = fitted.recipe.options
    with np.errstate(all="ignore"):
        if fitted.recipe.method != "psls":
            prepared = prepare(
                fitted.problem,
                options.get("quadrature", "trapezoid"),
                fitted.recipe.method == "bcls",
            )
            return prepared.scheme, prepared.scales
        from .._estimators.direct.psls import build_scheme

        widths = fitted.estimates.settled["bandwidth"]
        scheme, prepared = build_scheme(
            fitted.problem, widths, "numpy", options.get("smooth", "terms")
        )
    return scheme, prepared.scales


def _designs(fitted: Fitted, scheme: Scheme, regression: Regression) -> dict[int, Design]:
    study, system, problem = fitted.study, fitted.system, fitted.problem
    names = [system.show(coefficient) for coefficient in regression.stage.coefficients]
    if regression.stage.plain:
        names = [study.coefficients[j] for j in coefficient_places(scheme, regression)]
    designs = {}
    with np.errstate(all="ignore"):
        blocks = equation_rows(
            scheme, regression, problem.parameters(np.nan_to_num(fitted.estimates.unknowns))
        )
    for q, block in zip(regression.stage.equations, blocks):
        kept = scheme.weights[q] > 0
        index = study.sheet.frame.index[study.rows[kept]]
        design = pd.DataFrame(block[1:, kept].T, index=index, columns=names)
        if q in scheme.intercepts:
            own = study.names[problem.shared + system.free.index(q) :: len(system.free)]
            ones = np.equal.outer(np.nonzero(kept)[0], np.arange(problem.series)).astype(float)
            design = pd.concat([design, pd.DataFrame(ones, index=index, columns=own)], axis=1)
        designs[q] = Design(
            pd.Series(block[0, kept], index=index, name=system.states[q].label), design
        )
    return designs


def designs(fitted: Fitted) -> dict[str, Design]:
    scheme, found = _scheme(fitted)[0], {}
    for regression in scheme.plan.regressions:
        found |= _designs(fitted, scheme, regression)
    return {state.name: found[q] for q, state in enumerate(fitted.system.states)}


def ols_results(fitted: Fitted) -> dict[str, Any]:
    """By state. Rows are multiplied by the roots of their weights; stacked ones divided by σ."""
    (scheme, scales), system, found = _scheme(fitted), fitted.system, {}
    whole, names = fitted.estimates.covariance.dense(), fitted.study.names
    for regression in scheme.plan.regressions:
        parts = _designs(fitted, scheme, regression)
        roots = np.concatenate(
            [(np.sqrt(scheme.weights[q]) / scales[q])[scheme.weights[q] > 0] for q in parts]
        )
        keys = [system.states[q].name for q in parts] if len(parts) > 1 else None
        response = pd.concat([part.response for part in parts.values()], keys=keys) * roots
        design = (
            pd.concat([part.design for part in parts.values()], keys=keys)
            .fillna(0.0)
            .mul(roots, axis=0)
        )
        if not design.shape[1]:
            continue
        slopes = np.equal.outer(
            design.columns.to_numpy(dtype=object), np.array(names, dtype=object)
        ).astype(float)
        if not regression.stage.plain:
            parameters = fitted.problem.parameters(fitted.estimates.unknowns)
            gradient = system.constants(regression.stage.coefficients)(
                parameters, fitted.problem.knowns
            )[1][0]
            slopes[: len(gradient), : gradient.shape[1]] = gradient
        degrees = float(fitted.degrees[0]) if np.isfinite(fitted.degrees[0]) else None
        results = _statsmodels.ols_with_covariance(
            response, design, slopes @ whole @ slopes.T, degrees
        )
        found |= {system.states[q].name: results for q in parts}
    return found
