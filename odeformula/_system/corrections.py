"""Bias corrections: h* with E h*(Y) = h(X), derived for any term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from .expansion import monomials
from .functions import Expr, Step, Where, substitute
from .noise import Family


@dataclass(frozen=True)
class Measurement:
    """How one state is seen: `value` on the noise's scale, with the family's `variance` factor."""

    state: Expr
    family: Family
    value: Expr
    variance: Expr


@dataclass(frozen=True)
class Correction:
    term: Expr  # in the states' own symbols
    corrected: Expr  # in the measurements' symbols
    quality: str  # none needed, exact, approximate, or not smooth


_QUALITIES = ("none needed", "exact", "approximate", "not smooth")


def correct(term: Expr, measurements: Sequence[Measurement]) -> Correction:
    """Rewrite the term on the noise's scale, multiply it out, and correct each product.

    States are measured independently, so factors that share no state are corrected apart.
    """
    scaled = {m.state: m.family.scale.symbolic_inverse(m.value) for m in measurements}
    total, qualities = sp.S.Zero, {"none needed"}
    for product in monomials(substitute(term, scaled)):
        corrected = sp.S.One
        for factor, within in _independent(product, measurements):
            part, quality = _correct_factor(factor, within)
            corrected *= part
            qualities.add(quality)
        total += corrected
    return Correction(term, total, max(qualities, key=_QUALITIES.index))


def _independent(
    product: Expr, measurements: Sequence[Measurement]
) -> list[tuple[Expr, list[Measurement]]]:
    """The product's factors, gathered so that no two gatherings share a state."""
    values = {m.value for m in measurements}
    gathered: list[tuple[Expr, set[Expr]]] = []
    for factor in sp.Mul.make_args(product):
        symbols = factor.free_symbols & values
        for other in [entry for entry in gathered if entry[1] & symbols]:
            gathered.remove(other)
            factor, symbols = factor * other[0], symbols | other[1]
        gathered.append((factor, symbols))
    return [(f, [m for m in measurements if m.value in symbols]) for f, symbols in gathered]


def _correct_factor(factor: Expr, within: Sequence[Measurement]) -> tuple[Expr, str]:
    values = [m.value for m in within]
    if any(step.has(*values) for step in factor.atoms(Step)):
        return factor, "not smooth"
    exact = _exactly(factor, within)
    if exact is not None:
        return exact, "none needed" if exact == factor else "exact"
    # h − ½ Σ var(Y) h''. A known value has no variance, and h'' need not exist there.
    bias = [
        Where(m.variance, m.family.variance(m.value, m.variance) * factor.diff(m.value, 2) / 2, 0)
        for m in within
    ]
    return factor - sp.Add(*bias), "approximate"


def _exactly(factor: Expr, within: Sequence[Measurement]) -> Expr | None:
    for measurement in within:
        others = [m.value for m in within]
        parts = [
            measurement.family.unbiased(part, measurement.value, measurement.variance, others)
            for part in monomials(factor)
        ]
        if any(part is None for part in parts):
            return None
        factor = sp.Add(*parts)
    return factor
