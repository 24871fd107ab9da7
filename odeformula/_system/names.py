"""What each name in a formula means."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy as sp

from .. import _limits
from .._errors import FormulaError, UnknownColumnError, choices
from .._language.arithmetic import Node
from .._language.statements import TRANSFORMS as LEFT_SCALES
from .._language.statements import Statement
from .columns import Level, Piece, Polynomial
from .expressions import build
from .functions import FUNCTIONS, Expr
from .sizes import size_of
from .system import TIME, Context, Known, State
from .transforms import TRANSFORMS


def match_name(name: str, candidates: Iterable[str], taken: Iterable[str] = ()) -> str | None:
    """The candidate called `name`; else the only one, not `taken`, that differs just in case."""
    candidates = list(candidates)
    name = name if name in candidates else unicodedata.normalize("NFC", name)
    if name in candidates:
        return name
    alike = [c for c in candidates if c.casefold() == name.casefold() and c not in taken]
    return alike[0] if len(alike) == 1 else None


class Names:
    """Gives each name its symbol: a state, shorthand, fixed value, time, column, or parameter."""

    def __init__(self, context: Context, statements: Sequence[Statement]) -> None:
        self.context = context
        equations = [statement for statement in statements if statement.kind == "equation"]
        if len(equations) > _limits.STATES:
            raise equations[_limits.STATES].left.error(
                f"{len(equations)} states pass the limit of {_limits.STATES}. For many series of "
                "one model, write it once and pass `groups`."
            )
        self.states = {s.name: _state(i, s) for i, s in enumerate(equations)}
        self.equations = {equation.name: equation for equation in equations}
        self.rates: dict[str, Expr] = {}
        self.definitions = {s.name: s for s in statements if s.kind == "shorthand"}
        self.expanded = {line.name: line for line in context.expanded}
        self.definitions |= {
            s.name: s for s in statements if s.kind == "covariate" and s.name in self.expanded
        }
        self.terms: dict[str, dict[str, tuple[str, Expr]]] = {}
        self.splines: dict[str, tuple[Expr, tuple[float, float]]] = {}
        self.shorthands: dict[str, Expr] = {}
        self.windows: dict[str, set[float | None]] = {}
        self.parameters: dict[str, Expr] = {}
        self.knowns: dict[tuple[str, str], Known] = {}
        self.opened: list[str] = []  # the shorthands and rates being written out
        self.nodes = 0

    def known(self, kind: str, name: str) -> Expr:
        fresh = Known(kind, name, sp.Symbol(f"k{len(self.knowns)}", real=True))
        return self.knowns.setdefault((kind, name), fresh).symbol

    def parameter(self, name: str) -> Expr:
        if name in self.context.fixed:
            return self.known("fixed", name)
        if name not in self.parameters and len(self.parameters) >= _limits.PARAMETERS:
            raise FormulaError(
                f"At {name!r} the formula passes the limit of {_limits.PARAMETERS} parameters. "
                "Hold some with `fixed`."
            )
        return self.parameters.setdefault(name, sp.Symbol(f"p{len(self.parameters)}", real=True))

    def arithmetic(self, node: Node) -> Expr:
        """Arithmetic, in which any name not otherwise known is a parameter."""
        return self._build(node, strict=False)

    def term(self, node: Node) -> Expr:
        """A factor of a `~` term, which brings no parameter of its own."""
        return self._build(node, strict=True)

    def define(self, line: Statement) -> None:
        """Write out a shorthand's own line, the one place where a change() may stand."""
        self._write_out(line.name, line.nodes()[0])

    def _build(self, node: Node, strict: bool) -> Expr:
        expression = build(self._with_rates(node), lambda leaf: self._leaf(leaf, strict))
        self.nodes += size_of(expression).nodes
        if self.nodes > _limits.FORMULA_NODES:
            raise node.span.error(
                "With its shorthands written out, the formula passes the limit of "
                f"{_limits.FORMULA_NODES:,} operations here. Simplify it."
            )
        return expression

    def _with_rates(self, node: Node) -> Node:
        """With each dX/dt as d(X), unless either name has a meaning of its own."""
        args, context = [self._with_rates(argument) for argument in node.args], self.context
        taken = (
            self.states,
            self.definitions,
            context.fixed,
            context.columns,
            context.inputs,
            [context.time],
        )
        for i in range(len(args) - 1, 0, -1) if node.kind == "product" else ():
            top, bottom = args[i - 1], args[i].args[0] if args[i].kind == "invert" else args[i]
            sign = top if top.kind == "negate" else None
            top = top.args[0] if sign else top
            if args[i].kind != "invert" or (top.kind, bottom.span.text) != ("name", "dt"):
                continue
            named = any(name in names for name in (top.text, "dt") for names in taken)
            if top.text[:1] == "d" and top.text[1:] in self.states and not named:
                rate = Node(
                    "call", "d", (replace(top, text=top.text[1:]),), top.span.to(bottom.span)
                )
                args[i - 1 : i + 1] = [replace(sign, args=(rate,)) if sign else rate]
        return replace(node, args=tuple(args)) if args else node

    def rate(self, name: str, node: Node | None = None) -> Expr:
        """The right side of a state's equation. `node` is where another line asks for it."""
        key, equation = f"d({name})", self.equations[name]
        if key in self.opened:
            circle = " -> ".join([*self.opened[self.opened.index(key) :], key])
            raise (node.span if node else equation.left).error(
                f"This rate is defined by itself: {circle}. Solve for it, and write that out."
            )
        if name not in self.rates:
            if len(self.opened) >= _limits.NESTING:
                raise equation.left.error(f"Rates nest past the limit of {_limits.NESTING}.")
            self.opened.append(key)
            self.rates[name] = self._right_side(equation)
            self.opened.pop()
        return self.rates[name]

    def _right_side(self, line: Statement) -> Expr:
        if line.arithmetic is not None:
            return self.arithmetic(line.arithmetic)
        scale = TRANSFORMS["identity" if line.kind == "equation" else line.transform]
        prefix = (
            f"{scale.label(line.name)}~" if len(self.states) > 1 or line.kind != "equation" else ""
        )
        nodes = {factor.label: factor.node for term in line.terms for factor in term.factors}
        columns = tuple((t.label, tuple(Piece(f.label) for f in t.factors)) for t in line.terms)
        columns = self.expanded[line.name].columns if line.name in self.expanded else columns
        pieces = {
            p: self._piece(p, nodes[p.label])
            for p in dict.fromkeys(p for _, some in columns for p in some)
        }
        terms = {name: (prefix + name, sp.Mul(*map(pieces.get, some))) for name, some in columns}
        self.terms[line.name] = terms
        products = [self.parameter(name) * term for name, term in terms.values()]
        return scale.symbolic_inverse(sp.Add(*products, *map(self.term, line.offsets)))

    def _piece(self, piece: Piece, node: Node) -> Expr:
        if isinstance(piece, Level):
            return self.known("column", piece.name)
        if not isinstance(piece, Polynomial):
            return self.term(node)
        argument = self.term(node.args[0])
        if piece.bounded:
            self.splines[piece.label] = argument, piece.ends
        return piece.of(argument)

    def _rate_of(self, call: Node) -> Expr:
        """d(X), or d(log X), whatever the scale of X's own left side."""
        inner = call.args[0]
        scaled = inner.kind == "call" and inner.text in LEFT_SCALES and len(inner.args) == 1
        name = inner.args[0] if scaled else inner
        if len(call.args) > 1 or name.kind != "name" or name.text not in self.states:
            return None
        state, scale = (
            self.states[name.text],
            TRANSFORMS[LEFT_SCALES[inner.text] if scaled else "identity"],
        )
        asked, own = (t.symbolic(state.symbol).diff(state.symbol) for t in (scale, state.transform))
        return sp.simplify(asked / own) * self.rate(name.text, call)

    def _leaf(self, node: Node, strict: bool) -> Expr:
        name, context = node.text, self.context
        if node.kind == "string":
            return self.known("date", name) if name[:1].isdigit() else None
        if node.kind == "call":
            return self._call(node)
        if name in self.states:
            return self.states[name].symbol
        if name in self.definitions:
            return self._shorthand(name, node)
        if name in context.fixed:
            return self.known("fixed", name)
        if name in ("t", context.time):
            return TIME
        if name in context.columns or name in context.inputs:
            return self.known("column", name)
        if strict:
            known = [*self.states, *self.definitions, *context.columns, *context.inputs]
            raise node.span.error(
                f"There is no state or column {name!r}. "
                f"{choices(name, dict.fromkeys(known), 'names')} "
                "For named parameters, write the equation with '='.",
                UnknownColumnError,
            )
        if name.removesuffix("(t0)") in {state.label for state in self.states.values()} - {name}:
            raise node.span.error(
                "This is the name of an estimated initial state. Rename the parameter; to start "
                'a state there, name it in `initial`, {"X": "x0"}.'
            )
        return self.parameter(name)

    def _call(self, node: Node) -> Expr:
        if node.text == "change":
            return self._change(node)
        if node.text == "d" and (rate := self._rate_of(node)) is not None:
            return rate
        timed = node.args[0].names() in (["t"], ["t0"], [self.context.time])
        if timed and node.text in self.states and node.text not in FUNCTIONS:
            raise node.span.error(
                f"A state takes no time: write {node.text} alone for its present value. A delay "
                "is not supported; to use the initial value, name it in `initial` with a "
                f'parameter, {{"{node.text}": "x0"}}. To multiply, write {node.text}*(...).'
            )
        return None

    def _shorthand(self, name: str, node: Node) -> Expr:
        self._write_out(name, node)
        if name in self.windows:
            self._note_window(node, self.windows[name])
        return self.shorthands[name]

    def _write_out(self, name: str, node: Node) -> None:
        if name in self.opened:
            circle = " -> ".join([*self.opened[self.opened.index(name) :], name])
            raise node.span.error(f"This shorthand is defined by itself: {circle}.")
        if name not in self.shorthands:
            if len(self.opened) >= _limits.NESTING:
                raise node.span.error(f"Shorthands nest past the limit of {_limits.NESTING}.")
            self.opened.append(name)
            self.shorthands[name] = self._right_side(self.definitions[name])
            self.opened.pop()

    def _note_window(self, node: Node, windows: set[float | None]) -> None:
        if not self.opened or self.opened[-1] not in self.definitions:
            raise node.span.error(
                "change() describes a measurement, so it belongs in a shorthand for an observed "
                "column, cases = change(total), and not in a rate or an initial state."
            )
        if len(self.windows.setdefault(self.opened[-1], set()) | windows) > 1:
            raise node.span.error("The change()s of one shorthand must share their window.")
        self.windows[self.opened[-1]] |= windows

    def _change(self, node: Node) -> Expr:
        window = [self.arithmetic(argument) for argument in node.args[1:]]
        if len(window) > 1 or (window and not (window[0].is_Number and window[0] > 0)):
            raise node.span.error(
                "Write change(total), or change(total, 1) with a positive number as the window."
            )
        self._note_window(node, {float(window[0]) if window else None})
        now = self.arithmetic(node.args[0])
        varying = [TIME, *(k.symbol for k in self.knowns.values() if k.kind == "column")]
        if now.has(*varying, *(state.earlier for state in self.states.values())):
            raise node.span.error(
                "change() takes states, parameters and fixed values only. Add an equation for "
                "the running total, and take the change of that."
            )
        earlier = {s.symbol: s.transform.symbolic_inverse(s.earlier) for s in self.states.values()}
        return now - now.xreplace(earlier)


def _state(index: int, equation: Statement) -> State:
    transform = TRANSFORMS[equation.transform]
    own = sp.Symbol(f"x{index}_", real=True)
    scaled = transform.symbol(f"z{index}"), transform.symbol(f"e{index}_")
    return State(equation.name, transform, own, *scaled)
