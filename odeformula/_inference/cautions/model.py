"""Cautions about the formula, the table and the solve, which need no statistics."""

from __future__ import annotations

import re

import numpy as np

from ..._errors import listed, nearest
from ..._estimators.clusters import ENOUGH_SERIES
from ..._estimators.direct.plan import plan_for
from ..._estimators.direct.schemes import state_families
from ..._system.corrections import Correction
from ..fitted import Fitted


def failure(fitted: Fitted) -> list[str]:
    fault = fitted.estimates.faults[0]
    return [] if fault is None else [f"The fit did not converge. {fault}"]


def corrections(fitted: Fitted) -> list[Correction]:
    """Those of a BCLS fit; no other method makes any."""
    if fitted.recipe.method != "bcls":
        return []
    return plan_for(fitted.system, state_families(fitted.problem)).corrections


def uncorrected(fitted: Fitted) -> list[str]:
    return [
        f"The term {fitted.system.show(correction.term)} is not smooth in a "
        "state, so that part of it "
        'is not corrected for the noise. If the data comes near its corner, use method="ml".'
        for correction in corrections(fitted)
        if correction.quality == "not smooth"
    ]


def curve(fitted: Fitted) -> list[str]:
    if not np.isfinite(fitted.means[fitted.problem.measured]).all():
        return [
            "The equations could not be solved over all the times at these estimates, so there are "
            "no fitted values from where the solution blows up. Check the model, "
            'or use method="ml".'
        ]
    if fitted.anchors is None:
        return []
    return [
        "The solution is so sensitive (chaotic) that one solve from t0 strays from the fitted "
        "curve. predict() restarts from the fitted states; do not trust it far beyond the last row."
    ]


def misspelt(fitted: Fitted) -> list[str]:
    system, notes = fitted.system, []
    known = [
        *(q.name for q in system.quantities),
        *system.context.columns,
        *system.context.inputs,
        system.context.time,
    ]
    written = {
        name for line in system.statements if line.arithmetic for name in line.arithmetic.names()
    }
    for name in (name for name in system.parameters if name in written):
        close = nearest(name, known, cutoff=0.74 if len(name) > 2 else 1.0)
        # hare0, k_hare and kon/koff beside a shorthand are names in their own right.
        if close and not re.fullmatch(
            rf"(\w+_|[a-z])?{re.escape(close)}(\d+|_\w+|max|min)|\w+_{re.escape(close)}|k{re.escape(close)}",
            name,
        ):
            kind = (
                "column"
                if close not in (q.name for q in system.quantities)
                else "state or shorthand"
            )
            notes.append(
                f"The parameter {name!r} looks like the {kind} {close!r}. If it is misspelt, mend "
                "it: it was estimated as a constant."
            )
        elif name == "pi" and re.search(r"\b(sin|cos)\(", system.context.formula):
            notes.append(
                "The name 'pi' was estimated as a parameter. For the constant, write np.pi."
            )
    return notes


def assumptions(fitted: Fitted) -> list[str]:
    study, problem, notes = fitted.study, fitted.problem, list(fitted.study.notes)
    empty = ~problem.measured.any(axis=(1, 2))
    if empty.any():
        labels = [label for label, is_empty in zip(study.groups.labels, empty) if is_empty]
        notes.append(
            f"The series {listed(labels)} is empty: it has no measured value, and "
            "adds nothing to the fit."
        )
    asked = fitted.recipe.options.get("cov_type")
    if (
        problem.shared
        and not fitted.estimates.clustered[0]
        and (asked == "cluster" or (asked is None and problem.group >= ENOUGH_SERIES))
    ):
        notes.append(
            "The errors could not be clustered by series, because one series alone determines a "
            "parameter. They assume independent noise."
        )
    return notes
