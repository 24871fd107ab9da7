"""`poly(x, y, degree=2)` and `.`, written out as the terms that they stand for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement

from .. import _limits
from .arithmetic import parse
from .tokens import Span, Token

Tokens = list[Token]


def written_out(tokens: Sequence[Token], states: Sequence[Token]) -> Tokens:
    """A right side, in which each token that we add has the span of what it replaces."""
    out, i, calls = Tokens(), 0, list[bool]()
    while i < len(tokens):
        token, end = tokens[i], i + 1
        if token.is_(".") and states and not any(calls):
            out += _summed([[state] for state in states], token.span)
        elif (
            token.is_("poly") and any(t.is_("(") for t in tokens[end : end + 1]) and not any(calls)
        ):
            end = _after_brackets(tokens, end)
            out += _powers(tokens[i:end])
        else:
            if token.is_("("):
                calls.append(i > 0 and tokens[i - 1].kind == "name")
            elif token.is_(")"):
                calls.pop()
            out.append(token)
        i = end
    return out


def _after_brackets(tokens: Sequence[Token], first: int) -> int:
    depth = 0
    for i in range(first, len(tokens)):
        if not (depth := depth + tokens[i].is_("(") - tokens[i].is_(")")):
            break
    return i + 1


def _powers(call: Sequence[Token]) -> Tokens:
    node, span = parse(call), call[0].span.to(call[-1].span)
    *bases, last = node.args
    degree = last.args[0] if (last.kind, last.text) == ("keyword", "degree") else last
    if (
        degree.kind != "number"
        or not degree.text.isdecimal()
        or not int(degree.text)
        or not bases
        or any(base.kind in ("keyword", "number") for base in bases)
    ):
        raise span.error(
            "Write poly(x, y, degree=3), with a whole degree from 1. Its powers are raw."
        )
    top = int(degree.text)
    if top > _limits.POWER or math.comb(len(bases) + top, top) > _limits.EXPANDED_TERMS:
        raise span.error(
            f"This library passes the limit of {_limits.EXPANDED_TERMS:,} terms, or of "
            f"{_limits.POWER} for a power. Lower the degree."
        )

    def made(*texts: str) -> Tokens:
        kinds = ("name" if t == "I" else "number" if t.isdecimal() else "operator" for t in texts)
        return [Token(kind, text, span) for kind, text in zip(kinds, texts)]

    def factor(i: int, power: int) -> Tokens:
        base = bases[i]
        own = [t for t in call if base.span.start <= t.span.start < base.span.end]
        plain = base.kind in ("name", "call")
        if power == 1:
            return own if plain else [*made("I", "("), *own, *made(")")]
        own = own if plain else [*made("("), *own, *made(")")]
        return [*made("I", "("), *own, *made("**", str(power), ")")]

    terms = []
    for total in range(1, top + 1):
        for chosen in combinations_with_replacement(range(len(bases)), total):
            factors = [factor(i, power) for i, power in Counter(chosen).items()]
            terms.append([token for part in factors for token in (*made(":"), *part)][1:])
    return _summed(terms, span)


def _summed(terms: list[Tokens], span: Span) -> Tokens:
    """In brackets by halves, as patsy recurses once for each level."""
    half, (opening, plus, closing) = len(terms) // 2, (Token("operator", t, span) for t in "(+)")
    inner = [*_summed(terms[:half], span), plus, *_summed(terms[half:], span)] if half else terms[0]
    return [opening, *inner, closing]
