"""Arithmetic as a list of distinct operations, and its derivatives as more of them.

This is forward-mode automatic differentiation with sparse gradients (Griewank and Walther 2008,
Evaluating Derivatives, ch. 7). A node is its place in the list, so operands come first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import sympy as sp

from ..functions import Expr, Kink, Power, Step, Where

LEAVES = ("number", "time", "state", "slot")
_X = sp.Symbol("x", real=True)


class Tape:
    """`nodes` are (operation, operands); a leaf holds its value or index in their place.

    A node `varies` if it depends on the time or a state. The others are worked out once for each
    stretch between events.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, tuple[Any, ...]]] = []
        self.varies: list[bool] = []
        self._places: dict[tuple[Any, tuple[Any, ...]], int] = {}
        self.zero, self.one = self.number(0), self.number(1)
        self.time = self.node("time")

    def node(self, operation: Any, *operands: Any) -> int:
        """The operation, simplified where an operand is 0 or 1."""
        if operation not in LEAVES and (plain := self._simpler(operation, *operands)) is not None:
            return plain
        key = operation, tuple(sorted(operands)) if operation in ("add", "mul") else operands
        if key not in self._places:
            self._places[key] = len(self.nodes)
            self.nodes.append(key)
            inner = operation not in LEAVES and any(self.varies[i] for i in operands)
            self.varies.append(inner or operation in ("time", "state"))
        return self._places[key]

    def _simpler(self, operation: Any, a: int, b: int = -1, c: int = -1) -> int | None:
        zero, one = self.zero, self.one
        if operation == "add":
            return b if a == zero else a if b == zero else None
        if operation == "sub":
            return a if b == zero else zero if a == b else None
        if operation == "mul":
            return zero if zero in (a, b) else b if a == one else a if b == one else None
        if operation == "select":
            return c if a == zero or b == c else b if a == one else None
        return a if operation in ("div", "finite") and (a == zero or b == one) else None

    def number(self, value: float) -> int:
        return self.node("number", float(value))

    def fold(self, operation: str, operands: Iterable[int]) -> int:
        """A sum or product, with what does not vary taken first, so that it makes one node."""
        empty = self.zero if operation == "add" else self.one
        ordered = sorted(operands, key=self.varies.__getitem__)
        return reduce(lambda a, b: self.node(operation, a, b), ordered, empty)

    def read(self, expression: Expr, known: dict[Expr, int], step: Callable[[int], int]) -> int:
        """An expression whose symbols are `known`. `step` gives the node for a jump at a node."""
        if expression not in known:
            if expression.is_number:
                real = expression.is_extended_real
                known[expression] = self.number(float(expression) if real else float("nan"))
            else:
                operands = [self.read(part, known, step) for part in expression.args]
                known[expression] = self._combine(expression, operands, step)
        return known[expression]

    def _combine(self, expression: Expr, operands: list[int], step: Callable[[int], int]) -> int:
        if expression.is_Add or expression.is_Mul:
            return self.fold("add" if expression.is_Add else "mul", operands)
        if expression.is_Pow and expression.exp.is_Integer:
            return self._whole_power(operands[0], int(expression.exp))
        if expression.is_Pow or isinstance(expression, Power):
            return self.node("power", *operands)
        if isinstance(expression, Step):
            jumps = not isinstance(expression, Kink) and self.varies[operands[0]]
            return step(operands[0]) if jumps else self.node("positive", operands[0])
        if isinstance(expression, (sp.re, sp.im)):
            return operands[0] if isinstance(expression, sp.re) else self.zero
        return self.node("select" if isinstance(expression, Where) else expression.func, *operands)

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.node("div", self.one, self._whole_power(base, -exponent))
        if exponent < 2:
            return base if exponent else self.one
        half = self._whole_power(base, exponent // 2)
        return self.fold("mul", [half, half, base if exponent % 2 else self.one])

    def below(self, roots: Iterable[int], enter: Callable[[int], bool] = bool) -> list[int]:
        """The roots and what they are made of, in order, without opening nodes not to `enter`."""
        seen, pending = set(), list(roots)
        while pending:
            if (i := pending.pop()) not in seen:
                seen.add(i)
                if self.nodes[i][0] not in LEAVES and enter(i):
                    pending += self.nodes[i][1]
        return sorted(seen)

    def substituted(self, roots: list[int], values: Mapping[int, int]) -> list[int]:
        new = dict(values)
        for i in self.below(roots):
            operation, operands = self.nodes[i]
            if operation not in LEAVES and any(j in new for j in operands):
                new[i] = self.node(operation, *[new.get(j, j) for j in operands])
        return [new.get(i, i) for i in roots]

    def gradients(self, roots: list[int], leaves: list[int]) -> list[dict[int, int]]:
        """Each root's derivatives that are not 0, by the place of the leaf in `leaves`."""
        found = {leaf: {j: self.one} for j, leaf in enumerate(leaves)}
        for i in self.below(roots):
            operation, operands = self.nodes[i]
            if operation in LEAVES or operation == "positive":
                continue
            inner, total = [found.get(j, {}) for j in operands], dict[int, int]()
            if operation == "select":  # a product with 0 would let in the other branch's NaN
                for j in inner[1].keys() | inner[2].keys():
                    branches = [side.get(j, self.zero) for side in inner[1:]]
                    total[j] = self.node("select", operands[0], *branches)
            else:
                for k in (k for k, slopes in enumerate(inner) if slopes):
                    outer = self._partial(i, k)
                    for j, slope in inner[k].items():
                        term = self.node("mul", outer, slope)
                        total[j] = self.node("add", total.get(j, self.zero), term)
            found[i] = {j: slope for j, slope in total.items() if slope != self.zero}
        return [found.get(i, {}) for i in roots]

    def _partial(self, i: int, k: int) -> int:
        """The derivative of node i in its k-th operand; 0 where there is none, as for √ at 0."""
        (operation, operands), node = self.nodes[i], self.node
        if operation in ("add", "sub", "finite"):
            return self.number(-1) if operation == "sub" and k else self.one
        if operation == "mul":
            return int(operands[1 - k])
        if operation == "div":
            inverse = node("div", self.one, operands[1])
            return self.fold("mul", [self.number(-1), i, inverse]) if k else inverse
        if operation == "power":
            base, exponent = operands
            factor = node(sp.log, base) if k else node("div", exponent, base)
            return node("finite", node("mul", i, factor))
        symbols = [_X, sp.Symbol("y", real=True)][: len(operands)]
        slope = operation(*symbols).fdiff(k + 1)
        return self.read(slope, dict(zip(symbols, operands)), int)
