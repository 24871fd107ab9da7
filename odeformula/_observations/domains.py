"""A direct fit works its terms out from the data, so the data must lie in their domains."""

from __future__ import annotations

import numpy as np
import sympy as sp

from .._system.compiled import Compiled
from .._system.functions import Expr, Power, Where
from .._system.system import System, once_per_system
from .study import Study


@once_per_system
def _demands(system: System) -> list[tuple[int, Expr, str, Compiled]]:
    """A state, an expression of it alone, what that must be, and its compiled form."""
    symbols, found = [state.symbol for state in system.states], {}
    sides = [state.transform.symbolic(state.symbol) for state in system.states]
    for rate in (*sides, *system.rates):
        for part in rate.xreplace({w: sp.Dummy() for w in rate.atoms(Where)}).atoms(
            sp.log, sp.Pow, Power
        ):
            base, exponent = part.args[0], part.args[-1]
            if isinstance(part, sp.log):
                need = "positive, under a log"
            elif exponent.is_Integer:
                need = "other than 0, as a divisor" if exponent < 0 else ""
            else:
                need = "0 or more, under a root" if exponent.is_Number else ""
            if (
                need
                and len(base.free_symbols) == 1
                and (symbol := next(iter(base.free_symbols))) in symbols
            ):
                found[base, need] = symbols.index(symbol)
    return [
        (i, base, need, Compiled([[symbols[i]]], [base]))
        for (base, need), i in sorted(found.items(), key=str)
    ]


def check_domains(study: Study) -> None:
    problem, system = study.problem, study.system
    for i, base, need, function in _demands(system):
        c = system.measured_by[i]
        scale = problem.noise.families[c].scale
        if scale.unitless and base.is_Symbol:
            continue
        values = function(scale.inverse(problem.values[..., c : c + 1]))[..., 0]
        wrong = {"p": values <= 0, "o": values == 0, "0": values < 0}[need[0]]
        if np.any(wrong):
            study.sheet.refuse(
                study.by_row(wrong),
                str(system.observed[c].column),
                f"with the value {{}}, {system.show(base)} is not {need}",
                "A direct fit works each term out from the data. Blank the cell, "
                'or use method="ml".',
            )
