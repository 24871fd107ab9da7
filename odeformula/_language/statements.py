"""A formula's lines: equations, shorthands and covariate lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from .._errors import FormulaError
from .arithmetic import Node, parse
from .terms import Effect, Term, parse_terms, split_effects
from .tokens import Span, Token, lines

TRANSFORMS = {"log": "log", "ln": "log", "log10": "log10", "sqrt": "sqrt", "logit": "logit"}

_ABOUT = ("initial", "sd")  # the lines about a name that another line defines
_LEFT_SIDES = (
    "A line is an equation, d(X) = ... or d(log X) ~ ...; a shorthand, q = ...; "
    "or a covariate line, a ~ ... or log(a) ~ ..."
)


@dataclass(frozen=True)
class Statement:
    """One line. It has `arithmetic` if written with `=`, and `terms` if with `~`."""

    kind: str  # equation, shorthand, sd, covariate, or initial (covariates for such a state)
    name: str
    transform: str
    left: Span
    right: Span
    arithmetic: Node | None
    terms: tuple[Term, ...]
    effects: tuple[Effect, ...] = ()
    offsets: tuple[Node, ...] = ()  # what each offset() holds

    def nodes(self) -> list[Node]:
        if self.arithmetic is not None:
            return [self.arithmetic]
        terms = [*self.terms, *(term for effect in self.effects for term in effect.terms)]
        return [factor.node for term in terms for factor in term.factors] + list(self.offsets)


@lru_cache(maxsize=256)
def parse_formula(source: str) -> tuple[Statement, ...]:
    found = lines(source)
    dotted = any(token.is_(".") for line in found for token in line)
    states = [state for line in found if dotted and (state := _state_of(line))]
    statements = tuple(_statement(line, states) for line in found)
    seen: dict[tuple[str, str], Statement] = {}
    for statement in statements:
        first = seen.setdefault(
            (statement.kind * (statement.kind in _ABOUT), statement.name), statement
        )
        if first is not statement:
            kinds = "equations" if first.kind == statement.kind == "equation" else "lines"
            raise statement.left.error(
                f"There are two {kinds} for {statement.name!r}. Keep one, or rename the other."
            )
    if not any(statement.kind == "equation" for statement in statements):
        message = "The formula has no differential equation. Write one as d(X) = r*X or d(X) ~ X."
        raise statements[0].left.error(message) if statements else FormulaError(message)
    return statements


def measurable(formula: str) -> list[str]:
    """The states, and the shorthands that hold one: not a rate such as `b = where(...)`."""
    statements = parse_formula(formula)
    found = {line.name for line in statements if line.kind == "equation"}
    holds = {s.name: set(s.nodes()[0].names()) for s in statements if s.kind == "shorthand"}
    while more := {name for name, inside in holds.items() if inside & found} - found:
        found |= more
    return [s.name for s in statements if s.kind in ("equation", "shorthand") and s.name in found]


def _state_of(tokens: Sequence[Token]) -> Token | None:
    """The name of the state that a line is the equation of."""
    at = next((i for i, token in enumerate(tokens) if token.is_("=", "~")), 0)
    kind, name, _ = _left_side(tokens[:at], tokens[at].text) if at else ("", "", "")
    text = name if name.isidentifier() else f"`{name}`"
    return lines(text)[0][0] if kind == "equation" else None


def _statement(tokens: Sequence[Token], states: Sequence[Token]) -> Statement:
    at = next((i for i, token in enumerate(tokens) if token.is_("=", "~")), 0)
    if at == 0:
        place = tokens[0].span.to(tokens[-1].span)
        raise place.error(f"This line needs a left side, then '=' or '~'. {_LEFT_SIDES}")
    left, sign, right = tokens[:at], tokens[at], tokens[at + 1 :]
    if not right:
        raise sign.span.error("The right side is missing. Write it on the same line.")
    kind, name, transform = _left_side(left, sign.text)
    spans = left[0].span.to(left[-1].span), right[0].span.to(right[-1].span)
    if sign.text == "=":
        return Statement(kind, name, transform, *spans, parse(right), ())
    right, effects = split_effects(right)
    if effects and kind == "equation":
        raise effects[0].factor.span.error(
            "A random effect belongs to a parameter. Name one, and give it a line of its own: "
            "d(X) = -k*X; log(k) ~ 1 + (1 | ID)."
        )
    terms, offsets = [], []
    for term in parse_terms(right, states if kind == "equation" else ()):
        nodes = [f.node for f in term.factors if (f.node.kind, f.node.text) == ("call", "offset")]
        if nodes and (len(term.factors) > 1 or len(nodes[0].args) > 1):
            raise nodes[0].span.error("offset() is a term of its own, with one argument.")
        offsets += [node.args[0] for node in nodes]
        terms += [] if nodes else [term]
    return Statement(kind, name, transform, *spans, None, tuple(terms), effects, tuple(offsets))


def grouping_factor(statements: Sequence[Statement]) -> str | None:
    """The column between whose levels the random effects vary."""
    factors = [effect.factor for line in statements for effect in line.effects]
    for factor in factors:
        if factor.text != factors[0].text:
            raise factor.span.error(
                f"A model takes one grouping factor, and this has two: {factors[0].text!r} and "
                f"{factor.text!r}. Keep one, and make the other a covariate, C({factor.text})."
            )
    return factors[0].text if factors else None


def _left_side(tokens: Sequence[Token], sign: str) -> tuple[str, str, str]:
    """The line's kind, the name it is about, and that name's transform."""
    span = tokens[0].span.to(tokens[-1].span)
    words = [token.text if token.kind in ("name", "operator") else "" for token in tokens]
    if _is_second_derivative(words):
        raise span.error(
            "A second derivative is written as two equations: d(x) = v; d(v) = the right side."
        )
    if words[-2:] == ["/", "dt"]:
        if len(words) == 3 and words[0].startswith("d") and len(words[0]) > 1:
            return "equation", words[0][1:], "identity"
        tokens, words = tokens[:-2], words[:-2]
        if len(words) > 2 and words[0] == "d" and words[1] in TRANSFORMS:  # d log X/dt
            return "equation", *_state(tokens[1:], span)
        if len(words) > 1 and words[0][:1] == "d" and words[0][1:] in TRANSFORMS:  # dlog(X)/dt
            return "equation", *_state([replace(tokens[0], text=words[0][1:]), *tokens[1:]], span)
    if words[:2] == ["d", "("] and words[-1] == ")" and words[2:] != ["t0", ")"]:
        return "equation", *_state(tokens[2:-1], span)
    if words[:2] == ["sd", "("] and words[-1] == ")":
        name, transform = _state(tokens[2:-1], span)
        if sign != "=" or transform != "identity":
            raise span.error(f"Write sd({name}) = ...: it is on the scale of that name's noise.")
        return "sd", name, transform
    if sign == "=" and words[-3:] in (["(", "t0", ")"], ["(", "", ")"]):
        raise span.error('Give a known initial state as an argument: initial={"X": 2}.')
    if words[-3:] == ["(", "t0", ")"] and len(words) > 3:
        return "initial", *_state(tokens[:-3], span)
    name, transform = _state(tokens, span)
    if transform != "identity" and sign == "=":
        raise span.error(f"This left side cannot be read. {_LEFT_SIDES}")
    return "shorthand" if sign == "=" else "covariate", name, transform


def _is_second_derivative(words: list[str]) -> bool:
    """d(d(x)), d^2x/dt^2 or d2x/dt2."""
    return (
        words[:4] == ["d", "(", "d", "("]
        or words[-3:-1] in (["dt", "^"], ["dt", "**"])
        or words[-2:] == ["/", "dt2"]
    )


def _state(tokens: Sequence[Token], span: Span) -> tuple[str, str]:
    """`X`, `log X` or `log(X)`, as the name and the transform."""
    transform = "identity"
    if len(tokens) > 1 and tokens[0].text.rpartition(".")[2] in TRANSFORMS:
        transform, tokens = TRANSFORMS[tokens[0].text.rpartition(".")[2]], tokens[1:]
    try:
        node = parse(tokens) if tokens else None
    except FormulaError:
        node = None
    if node is None or node.kind != "name":
        raise span.error(
            f"This left side cannot be read. {_LEFT_SIDES} A state may be transformed by log, "
            "log10, sqrt or logit, and a name with spaces goes in backticks."
        )
    return node.text, transform


def names_in(statements: Sequence[Statement]) -> set[str]:
    """Those written on the right sides."""
    return {name for line in statements for node in line.nodes() for name in node.names()}
