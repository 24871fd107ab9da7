"""The right side of a `~` line. Everything that leans on patsy's internals is here.

patsy parses the terms and does their algebra, but never evaluates a factor: its default
factors call `eval`. Each factor is read again by our arithmetic parser.
"""

from __future__ import annotations

import re
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from .. import _limits
from .._errors import FormulaError, choices
from .._types import Array
from .arithmetic import Node, parse
from .libraries import written_out
from .tokens import Span, Token

_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_LEVEL_NAMES = {"Treatment": "reference", "Sum": "omit"}


@dataclass(frozen=True)
class Factor:
    label: str  # as patsy spells it
    node: Node


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors) or "Intercept"


@dataclass(frozen=True)
class Effect:
    """`(1 + dose | ID)`: terms whose coefficients vary at random between the levels of a column."""

    terms: tuple[Term, ...]
    factor: Node


def split_effects(tokens: Sequence[Token]) -> tuple[Sequence[Token], tuple[Effect, ...]]:
    """A right side without its random effects, and those."""
    kept, effects, depth, start = list[Token](), [], 0, 0
    for end, token in enumerate(tokens, 1):
        depth += token.is_("(") - token.is_(")")
        if depth:
            continue
        part, start = tokens[start:end], end
        depths = np.cumsum([t.is_("(") - t.is_(")") for t in part])
        bars = [i for i, t in enumerate(part) if t.is_("|") and depths[i] == 1]
        if not bars or (kept and kept[-1].kind != "operator"):
            kept += part
            continue
        span, column = part[0].span.to(token.span), part[bars[-1] + 1 : -1]
        if len(column) != 1 or bars[0] == 1 or parse(column).kind != "name":
            raise span.error("Random effects are written (1 | ID), with one column after the bar.")
        if not all(sign.is_("+", "-") for sign in tokens[end : end + 1]) or (
            kept and not kept.pop().is_("+")
        ):
            raise span.error("Join a random effect to the other terms with +.")
        effects.append(Effect(parse_terms(part[1 : bars[0]]), parse(column)))
    return kept, tuple(effects)


def parse_terms(tokens: Sequence[Token], states: Sequence[Token] = ()) -> tuple[Term, ...]:
    """The terms of a right side, the constant first. A dot stands for the `states`."""
    if not tokens:
        return (Term(()),)
    side = _Side(written_out(tokens, states))
    side.operators -= sum(t.is_("+", ":") for t in side.tokens) - sum(
        t.is_("+", ":") for t in tokens
    )
    if dot := next((token for token in side.tokens if token.is_(".")), None):
        raise dot.span.error("A lone '.' means every state, as a term of d(X) ~ ... only.")
    try:
        tree = parse_formula(side.code)
        side.check(tree.args[0])
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError) as error:
        raise side.unreadable(error) from None
    return tuple(Term(tuple(side.factor(factor) for factor in term.factors)) for term in terms)


class _Side:
    """A right side as patsy sees it, with the way back to our tokens."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.masks: dict[str, str] = {}
        words = [self.mask(token) for token in tokens]
        self.code = " ".join(words)
        self.starts = np.cumsum([0] + [len(word) + 1 for word in words[:-1]])
        self.operators = 0

    def mask(self, token: Token) -> str:
        """Hide what Python's tokenizer would stumble on."""
        if token.kind in ("operator", "number") or (token.kind == "name" and token.text.isascii()):
            return token.text
        written = token.span.source[token.span.start : token.span.end]
        return self.masks.setdefault(written, f"masked__{len(self.masks)}__")

    def within(self, origin: Any) -> Sequence[Token]:
        if origin is None:
            return self.tokens
        first, last = np.searchsorted(self.starts, [origin.start, origin.end])
        return self.tokens[first:last] or self.tokens

    def span(self, origin: Any) -> Span:
        tokens = self.within(origin)
        return tokens[0].span.to(tokens[-1].span)

    def whole(self, tree: Any) -> Span:
        """A subtree's span, with the brackets that patsy's origins leave out."""
        tokens = self.within(tree.origin)
        first = self.tokens.index(tokens[0])
        last, depth = first + len(tokens) - 1, 0
        for token in tokens:
            depth += token.is_("(") - token.is_(")")
            if depth < 0:
                first, depth = first - 1, 0
        while depth:
            last += 1
            depth += self.tokens[last].is_("(") - self.tokens[last].is_(")")
        return self.tokens[first].span.to(self.tokens[last].span)

    def factor(self, factor: Any) -> Factor:
        written = {mask: text for text, mask in self.masks.items()}
        label = re.sub(r"masked__\d+__", lambda m: written.get(m[0], m[0]), factor.name())
        return Factor(label, parse(self.within(factor.origin)))

    def unreadable(self, error: Exception) -> Exception:
        try:
            parse(self.tokens)
            mend = f"For arithmetic write I({self.span(None).text}), or use '='"
        except FormulaError:
            mend = "Join terms with +, and put arithmetic inside I(...)"
        cause = getattr(error, "message", "bad number")
        place = self.span(getattr(error, "origin", None))
        return place.error(f"These terms cannot be read: {cause}. {mend}.")

    def trap(self, tree: Any, reading: str) -> Exception:
        span = self.whole(tree)
        spelling = span.text.replace(":", "*")
        return span.error(
            f"After '~', {reading}. For arithmetic write I({spelling}), or use '=' with named "
            "parameters."
        )

    def check(self, tree: Any, product: Any = None) -> int:
        """Refuse term algebra that was plainly meant as arithmetic; bound the count of terms."""
        if tree.type == "PYTHON_EXPR":
            if re.fullmatch(r"[\w\s(+]+\|[\w\s):/]+", self.span(tree.origin).text):
                raise self.span(tree.origin).error(
                    "A random effect stands in brackets of its own, on a parameter's line: "
                    "log(k) ~ 1 + (1 | ID)."
                )
            if parse(self.within(tree.origin)).kind not in ("name", "call"):
                raise self.trap(tree, "a term is a name or a function call")
            return 1
        if not tree.args:
            if product is not None or tree.type == "NUMBER":
                raise self.trap(product or tree, "a number only adds (1) or drops (0) the constant")
            return 1
        self.operators += 1
        if self.operators > _limits.TERM_OPERATORS:
            raise self.span(None).error(
                f"This line passes the limit of {_limits.TERM_OPERATORS} operators between terms. "
                "Write it with '=' and named parameters."
            )
        if tree.type in ("**", "/", "~"):
            meaning = {"**": "crosses terms and is no power", "/": "nests terms and is no ratio"}
            raise self.trap(tree, f"{tree.type!r} {meaning.get(tree.type, 'cannot come again')}")
        crossing = tree.type in ("*", ":")
        sizes = [self.check(side, tree if crossing else product) for side in tree.args]
        size = sum(sizes) * (tree.type != ":") + (sizes[0] * sizes[1] if crossing else 0)
        if size > _limits.EXPANDED_TERMS:
            raise self.whole(tree).error(
                f"This expands past the limit of {_limits.EXPANDED_TERMS:,} terms. After '~', "
                "X*Y means X + Y + X:Y; for a plain product write X:Y."
            )
        if crossing:
            left, right = ({f for term in _terms(side) for f in term.factors} for side in tree.args)
            if left & right:
                raise self.trap(tree, "a term crossed with itself is that term, not its square")
        elif tree.type == "-":
            self.check_removal(tree, product)
        return size

    def check_removal(self, tree: Any, product: Any) -> None:
        present = _terms(tree.args[0]) if len(tree.args) == 2 else ()
        if set(_terms(tree.args[-1])) <= set(present):
            return
        removed = self.whole(tree.args[-1]).text
        raise self.trap(
            product or tree,
            f"'-' removes a term, and {removed} is not there to remove. Write + {removed}: its "
            "coefficient may come out negative",
        )


def _terms(tree: Any) -> tuple[Any, ...]:
    return tuple(Evaluator().eval(tree).terms)


class _Given:
    """A patsy factor whose values we have worked out ourselves."""

    origin = None

    def __init__(self, label: str) -> None:
        self.label = label

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: Mapping[str, Any]) -> Any:
        return data[self.label]


def categorical(call: Node, values: Any) -> Any:
    """The values of `C(column)` or `C(column, contrast)`, boxed for patsy."""
    if len(call.args) == 1:
        return patsy.categorical.C(values)
    choice = _unnamed(call.args[1], "contrast")
    options = [_unnamed(option, _LEVEL_NAMES.get(choice.text, "")) for option in choice.args]
    if (
        len(call.args) > 2
        or choice.text not in _CONTRASTS
        or len(options) > (choice.text in ("Treatment", "Sum"))
        or any(option.kind not in ("string", "number") for option in options)
    ):
        raise call.span.error(
            f"C() takes a column and one of the contrasts {', '.join(_CONTRASTS)}, as in "
            'C(strain, Treatment("R")).'
        )
    levels = [o.text if o.kind == "string" else _level(float(o.text)) for o in options]
    return patsy.categorical.C(values, getattr(patsy, choice.text)(*levels))


def _unnamed(node: Node, name: str) -> Node:
    if node.kind == "keyword" and node.text != name:
        known = f"The one that it takes is {name!r}." if name else "Leave it out."
        raise node.span.error(f"There is no argument {node.text!r} here. {known}")
    return node.args[0] if node.kind == "keyword" else node


def _level(number: float) -> float:
    return int(number) if number.is_integer() else number


def covariate_matrix(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    rows: int,
    span: Span,
    fitted: Mapping[str, Any] | None = None,
) -> tuple[list[str], Array]:
    """patsy's column names and design matrix, from each factor's values by label.

    The levels are those of the `fitted` values, if any are given.
    """
    if not values:
        return ["Intercept"], np.ones((rows, 1))
    info = _design_info(terms, fitted or values, span)
    values = _in_levels(info, values, span) if fitted else values
    try:
        matrix = patsy.build_design_matrices([info], values, NA_action="raise")[0]
    except patsy.PatsyError as error:
        raise span.error(f"These covariates cannot be coded: {error.message}.") from None
    return list(info.column_names), np.asarray(matrix)


def _design_info(terms: Sequence[Term], values: Mapping[str, Any], span: Span) -> Any:
    given = {label: _Given(label) for label in values}
    described = [patsy.Term([given[factor.label] for factor in term.factors]) for term in terms]
    try:
        return patsy.design_matrix_builders(
            [described], lambda: iter([values]), patsy.EvalEnvironment([]), NA_action="raise"
        )[0]
    except patsy.PatsyError as error:
        raise span.error(f"These covariates cannot be coded: {error.message}.") from None


Share = tuple[str, int, str, dict[Any, float]]


def column_recipes(
    terms: Sequence[Term], values: Mapping[str, Any], span: Span
) -> dict[str, list[Share]]:
    """For each of patsy's columns, its factors' shares: the label, which of that factor's columns,
    and for a categorical one that column's name and its value at each level."""
    if not values:
        return {term.label: [] for term in terms}
    info, found = _design_info(terms, values, span), list[list[Share]]()
    for part in (part for parts in info.term_codings.values() for part in parts):
        options: list[list[Share]] = []
        for factor in part.factors:
            about, contrast = info.factor_infos[factor], part.contrast_matrices.get(factor)
            if contrast is None:
                options.append([(factor.label, k, "", {}) for k in range(about.num_columns)])
                continue
            pairs = enumerate(zip(contrast.column_suffixes, contrast.matrix.T.tolist()))
            options.append(
                [
                    (factor.label, k, factor.label + suffix, dict(zip(about.categories, column)))
                    for k, (suffix, column) in pairs
                ]
            )
        found += [
            list(shares[::-1]) for shares in product(*options[::-1])
        ]  # the first runs fastest
    return dict(zip(info.column_names, found))


def _in_levels(info: Any, values: Mapping[str, Any], span: Span) -> dict[str, Any]:
    """New values, with each label as the fitted level that reads the same."""

    def read(label: Any) -> str:
        return str(_level(label) if isinstance(label, float) else label).strip()

    found = dict(values)
    for factor, about in info.factor_infos.items():
        if about.type == "categorical":
            known, cells = {read(level): level for level in about.categories}, found[factor.label]
            cells = cells.data if isinstance(cells, patsy.categorical._CategoricalBox) else cells
            if new := [read(cell) for cell in cells if read(cell) not in known]:
                raise span.error(
                    f"The fit never saw the level {new[0]!r} of {factor.label}. "
                    + choices(new[0], known, "levels")
                )
            found[factor.label] = np.array([known[read(cell)] for cell in cells], dtype=object)
    return found
