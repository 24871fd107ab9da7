"""How large an expression is, in the measures that have stated limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from .. import _limits
from .functions import Expr, Step, Where

_UNREAL = (sp.zoo, sp.nan, sp.I, sp.oo, -sp.oo)


@dataclass(frozen=True)
class Size:
    terms: int = 1  # when multiplied out
    nodes: int = 1
    depth: int = 0
    functions: int = 0  # how deep those that the chain rule passes through are nested
    power: float = 0.0  # the highest numeric exponent
    real: bool = True
    has_abs: bool = False  # sympy's own, which it makes of sqrt(x²)


@lru_cache(maxsize=1 << 14)
def size_of(expression: Expr) -> Size:
    if not expression.args:
        return Size(real=not any(expression is other for other in _UNREAL))
    parts = [size_of(argument) for argument in expression.args]
    terms, power, chained = 1, max(part.power for part in parts), False
    if expression.is_Add:
        terms = sum(part.terms for part in parts)
    elif expression.is_Mul:
        terms = math.prod(part.terms for part in parts)
    elif isinstance(expression, Where):
        terms = parts[1].terms + parts[2].terms
    elif expression.is_Pow and expression.exp.is_Number:
        power = max(power, 1.0) * abs(float(expression.exp))
        chained = not (expression.exp.is_Integer and 0 < expression.exp <= _limits.POWER)
        if not chained:
            terms = math.comb(parts[0].terms + int(expression.exp) - 1, int(expression.exp))
    else:
        chained = not isinstance(expression, Step)
    return Size(
        terms=terms,
        nodes=1 + sum(part.nodes for part in parts),
        depth=1 + max(part.depth for part in parts),
        functions=chained + max(part.functions for part in parts),
        power=power,
        real=all(part.real for part in parts),
        has_abs=isinstance(expression, sp.Abs) or any(part.has_abs for part in parts),
    )
