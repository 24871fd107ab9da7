"""The summaries of a fit, of its bootstrap and profile, and of a comparison."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np
import pandas as pd

from .._estimators.clusters import used_series
from .._estimators.methods import METHODS
from .._inference.bootstrap import Replicates
from .._inference.fitted import Fitted
from .._types import Array
from . import description
from .document import Document, Table, figure


def _pairs(left: dict[str, object], right: dict[str, object]) -> Table:
    sides = [[(f"{name}:", str(value)) for name, value in side.items()] for side in (left, right)]
    return Table([[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))])


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _numbered(notes: list[str]) -> list[str]:
    return [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


def _title(fitted: Fitted) -> str:
    return f"ODE Regression Results: {METHODS[fitted.recipe.method].title}"


def _top(fitted: Fitted) -> Table:
    study, problem, estimates = fitted.study, fitted.problem, fitted.estimates
    observed = [
        f.scale.label(q.name) for q, f in zip(study.system.observed, problem.noise.families)
    ]
    covariance = "delta method" if fitted.direct else "nonrobust"
    left: dict[str, object] = {
        "Dep. Variable": ", ".join(observed) if len(observed) <= 5 else f"{len(observed)} names",
        "Method": fitted.recipe.method,
    }
    left |= (
        {"Quadrature": estimates.settings["Quadrature"]}
        if "Quadrature" in estimates.settings
        else {}
    )
    left["Time"] = study.clock.column + (f" ({study.clock.unit})" if study.clock.unit else "")
    left["Covariance Type"] = "cluster, by series" if estimates.clustered[0] else covariance
    left["Converged"] = bool(estimates.converged[0])
    blank = ~problem.measured & ~problem.given & study.real[..., None]
    counts = {"Blank Cells": blank.sum(), "Known Initial Cells": problem.given.sum()}
    counts["Censored Values"] = 0 if problem.sides is None else np.count_nonzero(problem.sides)
    counts["No. Series"] = used_series(problem)[0] if study.groups.columns else 0
    right: dict[str, object] = {"No. Observations": problem.counts.sum()}
    right |= {name: count for name, count in counts.items() if count}
    right |= {"Df Residuals": fitted.df_resid[0], "SSR (solved curve)": figure(fitted.ssr[0])}
    if not fitted.direct:  # a direct fit does not maximise the likelihood, so these would mislead
        right["Log-Likelihood"] = f"{fitted.llf[0]:.3f}"
        left["AIC"] = f"{fitted.aic[0]:.3f}"
        left["BIC"] = f"{fitted.bic[0]:.3f}"
    return _pairs(left, right)


def fit_summary(fitted: Fitted, notes: list[str], alpha: float) -> Document:
    letter, critical = "t" if np.isfinite(fitted.degrees[0]) else "z", fitted.critical(alpha)[0]
    rows = []
    for name, value, error, chance, held in zip(
        fitted.names, fitted.params[0], fitted.errors[0], fitted.pvalues[0], fitted.on_bound
    ):
        ends = [figure(value + way * critical * error, error) for way in (-1, 1)]
        ratio = value / error if error else np.inf
        test = [f"{ratio:.3f}" if abs(ratio) < 1e5 else f"{ratio:.3g}", f"{chance:.3f}"]
        rows.append(
            [
                name + (" (on bound)" if held else ""),
                figure(value, error),
                figure(error),
                *test,
                *ends,
            ]
        )
    sections = {
        "Model": description.equations(fitted.study) + description.names(fitted.study),
        "Noise": description.noise(fitted),
        "Corrections": description.correction_lines(fitted),
        "Method": description.method_lines(fitted),
        "Notes": _numbered(notes),
    }
    alert = (
        ""
        if fitted.estimates.converged[0]
        else "WARNING: the fit did not converge. Do not trust these numbers; see the notes."
    )
    table = Table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *_ends(alpha)])
    return Document(_title(fitted), [_top(fitted), table], sections, alert)


def interval_table(
    names: list[str], values: Array, errors: Array, ends: Array, alpha: float
) -> Table:
    rows = [
        [n, figure(v, e), figure(e), *(figure(end, e) for end in pair)]
        for n, v, e, pair in zip(names, values, errors, ends)
    ]
    return Table(rows, ["", "coef", "std err", *_ends(alpha)])


def bootstrap_summary(replicates: Replicates, table: Table, method: str) -> Document:
    fitted = replicates.fitted
    left: dict[str, object] = {
        "Method": fitted.recipe.method,
        "Bootstrap": replicates.kind,
        "Intervals": method,
    }
    right: dict[str, object] = {
        "Replicates": len(replicates.succeeded),
        "Failures": (~replicates.succeeded).sum(),
        "Seed": replicates.seed,
    }
    sections = {"Model": description.equations(fitted.study), "Notes": _numbered(replicates.notes)}
    return Document("Bootstrap Results", [_pairs(left, right), table], sections)  # type: ignore[arg-type]


def comparison_summary(table: pd.DataFrame, names: list[str]) -> Document:
    """From a comparison's table, whose first rows are each of `names` and its standard error."""

    def cell(value: float, error: float = np.inf, form: str = "{}") -> str:
        return "" if np.isnan(value) else form.format(figure(value, error))

    rows = []
    for name in names:
        values, errors = table.loc[name], table.loc[f"{name}_se"]
        rows += [
            [name, *map(cell, values, errors)],
            ["", *(cell(error, form="({})") for error in errors)],
        ]
    rows += [[name, *map(cell, table.loc[name])] for name in ("ssr", "seconds")]
    sections = {
        heading: [
            f"{label}: {' '.join(text.split())}" for label, text in table.loc[row].items() if text
        ]
        for heading, row in (("Settings", "settings"), ("Failures", "message"))
    }
    title = "Comparison of Fits (standard errors in brackets)"
    return Document(title, [Table(rows, ["", *map(str, table.columns)])], sections)  # type: ignore[arg-type]
