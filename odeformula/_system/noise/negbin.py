"""Negative binomial counts, with variance μ + αμ² as in statsmodels; `spread` is α."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._types import Array
from .counts import Counts


class NegativeBinomial(Counts):
    name = "negbin"
    spread_name = "dispersion"
    correctable = False

    def describe(self, observed: str) -> str:
        return "negative binomial counts"

    def log_mass(self, y: Array, mean: Array, spread: Array) -> Array:
        size = 1 / spread
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return np.asarray(ways + y * np.log(mean * spread) - (size + y) * np.log1p(mean * spread))

    def tails(self, y: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
        share = 1 / (1 + mean * spread)
        below = special.betainc(1 / spread, y + 1, share)
        return below, special.betainc(y + 1, 1 / spread, 1 - share)

    def deviation(self, mean: Array, spread: Array) -> Array:
        mean = np.maximum(mean, 0)
        return np.sqrt(mean + spread * mean * mean)

    def quantile(self, probability: Array, mean: Array, spread: Array) -> Array:
        from scipy import stats

        share = 1 / (1 + np.maximum(mean, 0) * spread)
        return np.asarray(stats.nbinom.ppf(probability, 1 / spread, share))

    def draw(self, random: np.random.Generator, mean: Array, spread: Array) -> Array:
        rate = random.gamma(1 / spread, np.maximum(mean, 0) * spread)
        return np.asarray(random.poisson(rate), dtype=float)
