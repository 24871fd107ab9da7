"""Cautions about the formula, the table and the solve, which need no statistics."""

from __future__ import annotations

import re

from ..._errors import listed, nearest
from ..._estimators.clusters import ENOUGH_SERIES
from ..fitted import Fitted

_NOTHING = 1e-9  # of a measured value: a curve this low is 0, but for a solver's floor
_MOST_ROWS = 3
_SHORT = 2  # letters: a name this short resembles another only by its case


def failure(fitted: Fitted) -> list[str]:
    fault = fitted.estimates.faults[0]
    return [] if fault is None else [f"The fit did not converge. {fault}"]


def impossible(fitted: Fitted) -> list[str]:
    """Values above 0 where the curve is 0, under a noise that shrinks with the curve."""
    problem, notes = fitted.problem, []
    values, means = problem.on_own_scale(problem.values), problem.on_own_scale(fitted.means)
    unreached = (values > 0) & (means < _NOTHING * values)
    if problem.sides is not None:
        unreached &= problem.sides >= 0
    for c, (quantity, family) in enumerate(zip(fitted.system.observed, problem.noise.families)):
        rows = fitted.study.rows[unreached[..., c]]
        # A direct fit's curve plays no part in its estimates.
        if len(rows) and (family.counts or family.scale.unitless) and not fitted.direct:
            places = " and in ".join(map(fitted.study.sheet.row, rows[:_MOST_ROWS]))
            notes.append(
                f"The curve of {quantity.name} is all but 0 in {places}"
                f"{', among others,' if len(rows) > _MOST_ROWS else ','} where the value is above "
                "0. This noise cannot explain that, and it distorts the fit. Blank or censor such "
                "cells, or give the model a background."
            )
    return notes


def curve(fitted: Fitted) -> list[str]:
    if not fitted.has_curve:
        return [
            "The equations could not be solved over all the times at these estimates, so there are "
            "no fitted values from where the solution blows up. "
            + _negative_starts(fitted)
            + ('Use method="ml", or check the model.' if fitted.direct else "Check the model.")
        ]
    if fitted.anchors is None:
        return []
    return [
        "One solve from t0 strays from the fitted curve, as it does for a very sensitive (chaotic) "
        "system. predict() restarts from the fitted states; do not trust it far beyond the last "
        "row."
    ]


def _negative_starts(fitted: Fitted) -> str:
    problem, system = fitted.problem, fitted.system
    starts = problem.own(fitted.estimates.unknowns).min(axis=0, initial=0)
    names = [
        system.states[i].name
        for i, start in zip(system.free, starts)
        if start < 0 and system.states[i].transform.name == "identity" and i in system.measured_by
        if not (problem.on_own_scale(problem.values)[..., system.measured_by[i]] < 0).any()
    ]
    cause = f"The start of {listed(names)} came out negative, though no measurement is: "
    return cause + "give it in `initial`, or fit the logarithm. " if names else ""


def misspelt(fitted: Fitted) -> list[str]:
    system, context, notes = fitted.system, fitted.system.context, []
    kinds = dict.fromkeys([*context.columns, *context.inputs, context.time], "column")
    kinds |= {q.name: "shorthand" if q.state is None else "state" for q in system.quantities}
    written = {
        name for line in system.statements if line.arithmetic for name in line.arithmetic.names()
    }
    unused = [s.name for s in system.states if not any(r.has(s.symbol) for r in system.rates)]
    for name in (name for name in system.parameters if name in written):
        if close := next((known for known in kinds if _is_slip(name, known)), None):
            notes.append(
                f"The parameter {name!r} looks like the {kinds[close]} {close!r}. If it is "
                "misspelt, mend it: it was estimated as a constant."
            )
        elif state := next(
            (s for s in unused if re.fullmatch(rf"\w*[^_]{re.escape(s)}", name)), None
        ):
            notes.append(
                f"{name!r} was read as one parameter, and the state {state!r} is in no rate. If a "
                f"product was meant, write {name.removesuffix(state)}*{state}."
            )
        elif name == "pi" and re.search(r"\b(sin|cos)\(", context.formula):
            notes.append(
                "The name 'pi' was estimated as a parameter. For the constant, write np.pi."
            )
    return notes


def _is_slip(name: str, known: str) -> bool:
    """Whether `name` may be `known` mistyped, and is not built from it as hare0 and k_hare are."""
    stem = re.escape(known)
    if re.fullmatch(rf"\w+_{stem}|k{stem}|(\w+_|[a-z])?{stem}(\d+|_\w+|max|min)", name):
        return False
    one, other = name.casefold(), known.casefold()
    if one == other:
        return True
    if min(len(one), len(other)) <= _SHORT:
        return False
    return sorted(one) == sorted(other) or nearest(one, [other], cutoff=0.74) is not None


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
