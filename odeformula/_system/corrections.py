"""Bias corrections: h* with E h*(Y) = h(X), derived for any term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from .derivatives import derivative, symbols_in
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
    products, qualities = [], {"none needed"}
    for product in monomials(substitute(term, scaled), _values(measurements)):
        corrected = sp.S.One
        for factor, within in _independent(product, measurements):
            part, quality = _correct_factor(factor, within)
            corrected *= part
            qualities.add(quality)
        products.append(corrected)
    return Correction(term, sp.Add(*products), max(qualities, key=_QUALITIES.index))


def _values(measurements: Sequence[Measurement]) -> frozenset[Expr]:
    return frozenset(measurement.value for measurement in measurements)


def _independent(
    product: Expr, measurements: Sequence[Measurement]
) -> list[tuple[Expr, list[Measurement]]]:
    """The product's factors, gathered so that no two gatherings share a state."""
    values = _values(measurements)
    gathered: list[tuple[Expr, frozenset[Expr]]] = []
    for factor in sp.Mul.make_args(product):
        symbols = symbols_in(factor) & values
        for other in [entry for entry in gathered if entry[1] & symbols]:
            gathered.remove(other)
            factor, symbols = factor * other[0], symbols | other[1]
        gathered.append((factor, symbols))
    return [(f, [m for m in measurements if m.value in symbols]) for f, symbols in gathered]


def _correct_factor(factor: Expr, within: Sequence[Measurement]) -> tuple[Expr, str]:
    if not within:
        return factor, "none needed"
    if any(symbols_in(step) & _values(within) for step in factor.atoms(Step)):
        return factor, "not smooth"
    exact = _exactly(factor, within)
    if exact is not None:
        return exact, "none needed" if exact == factor else "exact"
    return factor - sp.Add(*[_bias(factor, measurement) for measurement in within]), "approximate"


def _bias(factor: Expr, seen: Measurement) -> Expr:
    """½ var(Y) ∂²h/∂Y². A known value has no variance, and h'' need not exist there."""
    curvature = derivative(derivative(factor, seen.value), seen.value)
    return Where(seen.variance, seen.family.variance(seen.value, seen.variance) * curvature / 2, 0)


def _exactly(factor: Expr, within: Sequence[Measurement]) -> Expr | None:
    values = _values(within)
    for seen in within:
        parts = [
            seen.family.unbiased(part, seen.value, seen.variance, values)
            for part in monomials(factor, values)
        ]
        if any(part is None for part in parts):
            return None
        factor = sp.Add(*parts)
    return factor
