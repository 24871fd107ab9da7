"""Noise that is normal on some scale: the plain one, the log, or that of a left side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy import special
from sympy.simplify.fu import TR8

from ..._types import Array
from ..expansion import monomials
from ..functions import Expr
from ..transforms import Transform
from .base import Family

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Normal(Family):
    spread_name = "sigma"

    def __init__(self, name: str, scale: Transform) -> None:
        self.name, self.scale = name, scale

    def describe(self, observed: str) -> str:
        scale = f"normal on {self.scale.label(observed)}"
        return f"lognormal ({scale})" if self.name == "lognormal" else scale

    def cost(self, y: Array, mean: Array, spread: Array, side: Array | None) -> Array:
        z = (y - mean) / spread
        cost = 0.5 * z * z + (np.log(spread) + _LOG_ROOT_2PI)
        return cost if side is None else np.where(side == 0, cost, -special.log_ndtr(-side * z))

    def slopes(
        self, y: Array, mean: Array, spread: Array, side: Array | None
    ) -> tuple[Array, Array]:
        precision = 1 / (spread * spread)
        first, second = (mean - y) * precision, np.broadcast_to(precision, mean.shape)
        if side is None:
            return first, second
        z = -side * (y - mean) / spread
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))  # φ(z)/Φ(z)
        return (
            np.where(side == 0, first, -side * hazard / spread),
            np.where(side == 0, 1.0, np.clip(hazard * (hazard + z), 0, 1)) * second,
        )

    def deviation(self, mean: Array, spread: Array) -> Array:
        return spread + np.zeros_like(mean)

    def quantile(self, probability: Array, mean: Array, spread: Array) -> Array:
        return np.asarray(mean + spread * special.ndtri(probability))

    def draw(self, random: np.random.Generator, mean: Array, spread: Array) -> Array:
        return mean + spread * random.standard_normal(mean.shape)

    def variance(self, value: Expr, factor: Expr) -> Expr:
        return factor

    def unbiased(
        self, product: Expr, value: Expr, factor: Expr, measured: Sequence[Expr]
    ) -> Expr | None:
        """Exact for Y^k·exp(cY)·cos(bY + φ), and for whatever is a sum of those."""
        waves = product.replace(sp.sinh, lambda x: (sp.exp(x) - sp.exp(-x)) / 2)
        waves = waves.replace(sp.cosh, lambda x: (sp.exp(x) + sp.exp(-x)) / 2)
        waves = TR8(waves) if waves.has(sp.sin, sp.cos) else waves
        parts = [_unbiased(part, value, factor, measured) for part in monomials(waves)]
        return None if any(part is None for part in parts) else sp.Add(*parts)


def _unbiased(product: Expr, y: Expr, variance: Expr, measured: Sequence[Expr]) -> Expr | None:
    """With λ = c + ib, Y^k·exp(λY) becomes σ^k·He_k((Y − λσ²)/σ)·exp(λY − λ²σ²/2)."""
    rest, degree, growth, wave = sp.S.One, 0, sp.S.Zero, None
    for part in sp.Mul.make_args(product):
        base, exponent = part.as_base_exp()
        if base == y and exponent.is_Integer and exponent > 0:
            degree += int(exponent)
        elif isinstance(part, (sp.sin, sp.cos)) and part.has(y) and wave is None:
            wave = part
        elif isinstance(part, sp.exp) or not part.has(y):
            rest *= part
            growth += part.args[0].diff(y) if isinstance(part, sp.exp) else 0
        else:
            return None
    frequency = sp.S.Zero if wave is None else wave.args[0].diff(y)
    if growth.has(*measured) or frequency.has(*measured):
        return None
    real, imaginary = _hermite(degree, y - growth * variance, -frequency * variance, variance)
    rest *= sp.exp((frequency**2 - growth**2) * variance / 2)
    if wave is None:
        return rest * real
    phase = wave.args[0] - growth * frequency * variance
    if isinstance(wave, sp.cos):
        return rest * (real * sp.cos(phase) - imaginary * sp.sin(phase))
    return rest * (real * sp.sin(phase) + imaginary * sp.cos(phase))


def _hermite(degree: int, a: Expr, b: Expr, variance: Expr) -> tuple[Expr, Expr]:
    """The real and imaginary parts of σ^k·He_k((a + ib)/σ)."""
    before, now = (sp.S.Zero, sp.S.Zero), (sp.S.One, sp.S.Zero)
    for k in range(degree):
        real = a * now[0] - b * now[1] - k * variance * before[0]
        imaginary = a * now[1] + b * now[0] - k * variance * before[1]
        before, now = now, (sp.Add(*monomials(real)), sp.Add(*monomials(imaginary)))
    return now
