"""Tokens to a tree of arithmetic. Nothing here evaluates anything."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .. import _limits
from .._errors import FormulaError
from .tokens import Span, Token, lines

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Node:
    """One piece of arithmetic.

    `kind` is number, name, string, call, keyword, sum, product, negate, invert, power,
    compare, and, or. Sums and products hold all their operands, so long ones stay shallow.
    """

    kind: str
    text: str
    args: tuple[Node, ...]
    span: Span

    def walk(self) -> Iterator[Node]:
        yield self
        for argument in self.args:
            yield from argument.walk()

    def names(self) -> list[str]:
        return [node.text for node in self.walk() if node.kind == "name"]


def parse_text(source: str) -> Node:
    """One expression given on its own: an initial state, a weight, a derived quantity."""
    found = lines(source)
    if len(found) != 1:
        raise FormulaError(f"Expected one piece of arithmetic, such as 'N - I', not {source!r}.")
    return parse(found[0])


def parse(tokens: Sequence[Token]) -> Node:
    parser = _Parser(tokens)
    node = parser.either()
    if parser.position < len(tokens):
        raise parser.unexpected()
    return node


class _Parser:
    """Recursive descent; each method binds tighter than the one before it."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.depth = 0

    def take(self, *texts: str) -> Token | None:
        if self.position < len(self.tokens) and self.tokens[self.position].is_(*texts):
            self.position += 1
            return self.tokens[self.position - 1]
        return None

    def unexpected(self) -> FormulaError:
        if self.position >= len(self.tokens):
            return self.tokens[-1].span.error(
                "A number, a name or a bracket must follow this. To go on in the next line, put "
                "brackets round the right side."
            )
        token = self.tokens[self.position]
        if token.is_("if"):
            return token.span.error("A choice is written where(condition, if true, if false).")
        if token.is_(","):
            return token.span.error(
                "A comma only separates a function's arguments. Write a decimal point as '.', "
                "and separate equations by ';' or a new line."
            )
        if token.is_("."):
            return token.span.error("A lone '.' means every state, as a term of d(X) ~ ... only.")
        if token.kind != "operator" or token.text == "(":
            return token.span.error("An operator is missing before this. To multiply, write *.")
        if token.text in ("=", "~"):
            return token.span.error(
                f"A second {token.text!r} on one line. Separate equations by ';' or a new line."
            )
        return token.span.error(
            f"{token.text!r} cannot stand here. Remove it, or add the number or name that it lacks."
        )

    def chain(self, kind: str, operand: Callable[[], Node], joins: dict[str, str]) -> Node:
        parts = [operand()]
        while token := self.take(*joins):
            part, wrap = operand(), joins[token.text]
            parts.append(Node(wrap, "", (part,), token.span.to(part.span)) if wrap else part)
        return _joined(kind, parts)

    def either(self) -> Node:
        return self.chain("or", self.both, {"|": "", "or": ""})

    def both(self) -> Node:
        return self.chain("and", self.comparison, {"&": "", "and": ""})

    def comparison(self) -> Node:
        left, links = self.sum(), []
        while token := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(Node("compare", token.text, (left, right), left.span.to(right.span)))
            left = right
        return _joined("and", links) if links else left

    def sum(self) -> Node:
        return self.chain("sum", self.product, {"+": "", "-": "negate"})

    def product(self) -> Node:
        return self.chain("product", self.signed, {"*": "", "/": "invert"})

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > _limits.NESTING + 1:
            raise self.tokens[self.position - 1].span.error(
                f"Signs, powers and brackets nest deeper than the limit of {_limits.NESTING}."
            )
        if sign := self.take("+", "-"):
            node = self.signed()
            if sign.text == "-":
                node = Node("negate", "", (node,), sign.span.to(node.span))
        else:
            node = self.atom()
            if self.take("^", "**"):
                exponent = self.signed()
                node = Node("power", "", (node, exponent), node.span.to(exponent.span))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if opening := self.take("("):
            node = self.either()
            return Node(node.kind, node.text, node.args, opening.span.to(self.closing()))
        if self.position >= len(self.tokens) or self.tokens[self.position].kind == "operator":
            raise self.unexpected()
        token = self.tokens[self.position]
        self.position += 1
        if token.kind == "name" and self.take("("):
            return self.call(token)
        if token.kind == "name" and "." in token.text:
            return _constant(token)
        if token.kind == "number" and not math.isfinite(float(token.text)):
            raise token.span.error("This number is beyond the limit of about 1e308.")
        return Node("name" if token.kind == "quoted" else token.kind, token.text, (), token.span)

    def closing(self) -> Span:
        if not (token := self.take(")")):
            raise self.unexpected()
        return token.span

    def call(self, function: Token) -> Node:
        ahead = self.tokens[self.position : self.position + 2]
        if function.text == "d" and [token.kind for token in ahead] in (
            ["name"] * 2,
            ["name", "quoted"],
        ):
            self.position += 1  # d(log X), as on a left side
            inner = self.atom()
            arguments = [Node("call", ahead[0].text, (inner,), ahead[0].span.to(inner.span))]
        else:
            arguments = [self.argument()]
        while self.take(","):
            arguments.append(self.argument())
        span = function.span.to(self.closing())
        if function.text == "Q" and [argument.kind for argument in arguments] == ["string"]:
            return Node("name", arguments[0].text.strip(), (), span)
        return Node("call", function.text.rpartition(".")[2], tuple(arguments), span)

    def argument(self) -> Node:
        node = self.either()
        if node.kind == "name" and self.take("="):
            value = self.either()
            return Node("keyword", node.text, (value,), node.span.to(value.span))
        return node


def _joined(kind: str, parts: list[Node]) -> Node:
    if len(parts) == 1:
        return parts[0]
    return Node(kind, "", tuple(parts), parts[0].span.to(parts[-1].span))


def _constant(token: Token) -> Node:
    value = {"pi": math.pi, "e": math.e}.get(token.text.rpartition(".")[2])
    if value is None:
        raise token.span.error("The only constants are np.pi and np.e. A function needs (...).")
    return Node("number", repr(value), (), token.span)
