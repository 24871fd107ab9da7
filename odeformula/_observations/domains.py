"""A direct fit works its terms out from the data, so the data must lie in their domains."""

from __future__ import annotations

import numpy as np
import sympy as sp

from .._system.compiled import Compiled
from .._system.functions import Expr, Power, Where
from .._system.system import System, once_per_system
from .study import Study

_POSITIVE, _NONZERO, _ROOTED = (
    "positive, under a log",
    "other than 0, as a divisor",
    "0 or more, under a root",
)
_BREAKS = {_POSITIVE: np.less_equal, _NONZERO: np.equal, _ROOTED: np.less}  # compared with 0


def _need(part: Expr) -> str | None:
    """What a logarithm or power needs its first argument to be."""
    if isinstance(part, sp.log):
        return _POSITIVE
    exponent = part.args[1]
    if exponent.is_Integer:
        return _NONZERO if exponent < 0 else None
    return _ROOTED if exponent.is_Number else None


@once_per_system
def _demands(system: System) -> list[tuple[int, Expr, str, Compiled]]:
    """A state, an expression of it alone, what that must be, and its compiled form."""
    symbols, found = [state.symbol for state in system.states], {}
    sides = [state.transform.symbolic(state.symbol) for state in system.states]
    for rate in (*sides, *system.rates):
        unguarded = rate.xreplace({where: sp.Dummy() for where in rate.atoms(Where)})
        for part in unguarded.atoms(sp.log, sp.Pow, Power):
            base, need = part.args[0], _need(part)
            inside = list(base.free_symbols)
            if need and len(inside) == 1 and inside[0] in symbols:
                found[base, need] = symbols.index(inside[0])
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
        if (wrong := _BREAKS[need](values, 0)).any():
            study.sheet.refuse(
                study.by_row(wrong),
                str(system.observed[c].column),
                f"with the value {{}}, {system.show(base)} is not {need}",
                "A direct fit works each term out from the data. Blank the cell, "
                'or use method="ml".',
            )
