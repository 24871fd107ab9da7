"""Multiplying an expression out, no further than sums and whole powers."""

from __future__ import annotations

from functools import lru_cache, reduce

import sympy as sp

from .functions import Expr, Where


@lru_cache(maxsize=4096)
def monomials(expression: Expr) -> tuple[Expr, ...]:
    """Products that sum to the expression. Denominators and functions' arguments stay whole."""
    parts: tuple[Expr, ...] = (expression,)
    if expression.is_Add:
        parts = tuple(part for term in expression.args for part in monomials(term))
    elif expression.is_Mul:
        parts = reduce(_multiply, map(monomials, expression.args))
    elif expression.is_Pow and expression.exp.is_Integer and expression.exp > 1:
        parts = reduce(_multiply, [monomials(expression.base)] * int(expression.exp))
    elif isinstance(expression, Where):
        condition, yes, no = expression.args
        parts = _multiply((Where(condition, 1, 0),), monomials(yes))
        parts += _multiply((Where(condition, 0, 1),), monomials(no))
    return _collected(parts)


def _multiply(left: tuple[Expr, ...], right: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return _collected(tuple(a * b for a in left for b in right))


def _collected(parts: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(part for part in sp.Add.make_args(sp.Add(*parts)) if part != 0)
