"""Symbolic expressions as fast functions of arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import special
from sympy.printing.str import StrPrinter

from .._types import Array
from .derivatives import jacobian, symbols_in
from .functions import Expr

_BLOCK = 16_384  # values worked out at a time, so that what lies between stays in the cache
_PLAIN = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")


def _array_power(base: Array, exponent: Array) -> Array:
    """A solver overshoots 0 by a hair, so a negative base under a fractional power counts as 0."""
    value = np.power(base, exponent, dtype=float)
    return np.where(np.isnan(value) & (base < 0) & (exponent > 0), 0.0, value)


_FOR_ARRAYS: dict[str, Any] = {name: getattr(np, name) for name in _PLAIN}
_FOR_ARRAYS |= {"a" + name: getattr(np, "arc" + name) for name in _INVERSE}
_FOR_ARRAYS |= {"Power": _array_power, "Where": np.where, "Abs": np.abs, "sign": np.sign}
_FOR_ARRAYS |= {"SafeLog": lambda x: np.log(np.where(x > 0, x, 1.0)), "re": np.real, "im": np.imag}
_FOR_ARRAYS |= {"cot": lambda x: 1 / np.tan(x), "Atan2": np.arctan2}
_FOR_ARRAYS |= {"erf": special.erf, "Pnorm": special.ndtr}
_STRICT = _FOR_ARRAYS | {"Power": partial(np.power, dtype=float)}


class _Printer(StrPrinter):
    """Python source over our own symbols. No text of the user's reaches it."""

    def __init__(self) -> None:
        super().__init__({"order": "none"})

    def _print_Float(self, number: Expr) -> str:
        value = float(number)
        return repr(value) if math.isfinite(value) else f"({math.copysign(9, value)}*1e308)"

    _print_Integer = _print_Rational = _print_Exp1 = _print_Pi = _print_Float

    def _print_NaN(self, number: Expr) -> str:
        return "(9*1e308*0)"

    def _print_Step(self, step: Expr) -> str:
        return f"(1.0*({self._print(step.args[0])} > 0))"

    _print_Kink = _print_Step

    def _print_Where(self, where: Expr) -> str:
        condition, yes, no = map(self._print, where.args)
        return f"Where({condition}, {yes}, {no})"

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        base = self._print(power.base)
        if not power.exp.is_Integer:
            return f"Power({base}, {self._print(power.exp)})"
        if power.base.is_Symbol and 2 <= power.exp <= 4:
            return "(" + "*".join([base] * int(power.exp)) + ")"  # many times quicker than **
        return f"(({base})**{int(power.exp)})"


def _lambdify(arguments: Sequence[Any], expressions: Sequence[Expr], names: dict[str, Any]) -> Any:
    return sp.lambdify(
        list(arguments),
        list(expressions),
        modules=[names],
        printer=_Printer(),
        cse=True,
        use_imps=False,
        docstring_limit=0,
    )


class Compiled:
    """Expressions as one function of arrays.

    It takes an array for each group of symbols, with the group along the last axis, and
    returns the expressions along the last axis. The other axes broadcast.
    If `strict`, a negative number's root is NaN, and not the 0 that solvers need.
    """

    def __init__(
        self, groups: Sequence[Sequence[Expr]], expressions: Sequence[Expr], strict: bool = False
    ) -> None:
        expressions = [sp.sympify(expression, strict=True) for expression in expressions]
        used = frozenset().union(*map(symbols_in, expressions))
        places = [(g, i) for g, group in enumerate(groups) for i in range(len(group))]
        self._inputs = [(g, i) for g, i in places if groups[g][i] in used]
        self._outputs = [i for i, expression in enumerate(expressions) if expression != 0]
        self._size = len(expressions)
        self._function = _lambdify(
            [groups[g][i] for g, i in self._inputs],
            [expressions[i] for i in self._outputs],
            _STRICT if strict else _FOR_ARRAYS,
        )

    def rows(self, shape: tuple[int, ...], *groups: Array) -> Array:
        """The expressions along the first axis, each of the given shape."""
        out = np.zeros((self._size, *shape))
        inputs = [groups[g][..., i] for g, i in self._inputs]
        if not shape or shape[-1] <= _BLOCK:
            return self._filled(out, inputs)
        for first in range(0, shape[-1], _BLOCK):
            block = np.s_[..., first : first + _BLOCK]
            self._filled(
                out[block], [a[block] if a.shape[-1:] == shape[-1:] else a for a in inputs]
            )
        return out

    def _filled(self, out: Array, inputs: list[Array]) -> Array:
        with np.errstate(all="ignore"):
            values = self._function(*inputs)
        for i, value in zip(self._outputs, values):
            out[i] = value
        return out

    def __call__(self, *groups: Array) -> Array:
        shape = np.broadcast_shapes(*[group.shape[:-1] for group in groups])
        return self.rows(shape, *groups).transpose(*range(1, len(shape) + 1), 0)


class Linearised:
    """Expressions with their derivatives: values (..., k) and a Jacobian (..., k, symbols)."""

    def __init__(
        self,
        groups: Sequence[Sequence[Expr]],
        expressions: Sequence[Expr],
        symbols: Sequence[Expr],
        strict: bool = False,
    ) -> None:
        self._shape = (len(expressions), len(symbols))
        self._compiled = Compiled(groups, [*expressions, *jacobian(expressions, symbols)], strict)

    def __call__(self, *groups: Array) -> tuple[Array, Array]:
        out = self._compiled(*groups)
        count = self._shape[0]
        return out[..., :count], finite(out[..., count:]).reshape(*out.shape[:-1], *self._shape)


def finite(derivatives: Array) -> Array:
    """Derivatives with 0 where they do not exist, as for sqrt at 0. Values are never so mended."""
    if not np.isfinite(derivatives).all():
        derivatives[~np.isfinite(derivatives)] = 0.0
    return derivatives
