"""The columns of a `~` line that depend on the data's levels, knots or means, as expressions."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from .functions import Atan2, Expr, Kink, Step, Where


@dataclass(frozen=True)
class Piece:
    """One factor's share in a column: the factor itself, unless it is one of the kinds below."""

    label: str


@dataclass(frozen=True)
class Level(Piece):
    """An input called `name`, which is made from the labels in the column `source`."""

    name: str
    source: str
    values: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Polynomial(Piece):
    """Σ aₖ uᵏ + Σ bⱼ (u − uⱼ)₊^degree, with u the factor's argument as a share of `ends`."""

    ends: tuple[float, float]
    powers: tuple[float, ...]  # aₖ
    knots: tuple[tuple[float, float], ...]  # uⱼ and bⱼ
    bounded: bool  # it means nothing beyond its ends
    cyclic: bool = False  # it repeats beyond them

    def of(self, argument: Expr) -> Expr:
        low, high = (sp.Float(end, 17) for end in self.ends)
        u, degree = (argument - low) / (high - low), len(self.powers) - 1
        if self.cyclic:  # the part of u beyond a whole number
            u = sp.S.Half + Atan2(-sp.sin(2 * sp.pi * u), -sp.cos(2 * sp.pi * u)) / (2 * sp.pi)
        total = sp.Add(*[sp.Float(a, 17) * u**k for k, a in enumerate(self.powers) if a])
        for knot, weight in self.knots:
            beyond = u - sp.Float(knot, 17)
            part = Where(Kink(beyond), beyond**degree, 0) if degree else 1 - Step(-beyond)
            total += sp.Float(weight, 17) * part
        return total


@dataclass(frozen=True)
class Columns:
    """Those of the line for `name`: an equation, or a parameter that varies within a series."""

    name: str
    columns: tuple[tuple[str, tuple[Piece, ...]], ...]

    @property
    def levels(self) -> list[Level]:
        return [piece for _, pieces in self.columns for piece in pieces if isinstance(piece, Level)]
