"""What a noise family must provide."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ..functions import Expr
from ..transforms import IDENTITY, Transform


class Family:
    """How a measured value scatters about the model's.

    Values `y` and means are on the family's `scale`. `spread` is its one further parameter,
    already divided by the root of any weight: σ for normal noise. `side` is 0 for a plain
    value, −1 where the truth lay below `y` and +1 where above. All arrays broadcast.
    """

    name: str
    scale: Transform = IDENTITY
    spread_name: str | None = None  # "sigma", "dispersion", or None where there is none
    counts = False
    correctable = True  # whether direct methods can take it

    def __reduce__(self) -> tuple[object, ...]:
        from . import family

        return family, (self.name,)

    def describe(self, observed: str) -> str:
        return self.name

    def cost(self, y: Array, mean: Array, spread: Array, side: Array | None) -> Array:
        """Minus the log-likelihood of each value, on the family's scale."""
        raise NotImplementedError

    def slopes(
        self, y: Array, mean: Array, spread: Array, side: Array | None
    ) -> tuple[Array, Array]:
        """The cost's derivative in the mean, and a positive stand-in for the second."""
        raise NotImplementedError

    def deviation(self, mean: Array, spread: Array) -> Array:
        """The standard deviation of a value."""
        raise NotImplementedError

    def quantile(self, probability: Array, mean: Array, spread: Array) -> Array:
        raise NotImplementedError

    def draw(self, random: np.random.Generator, mean: Array, spread: Array) -> Array:
        raise NotImplementedError

    def variance(self, value: Expr, factor: Expr) -> Expr:
        """The variance of a measured `value`, given σ² or, for counts, 1, over its weight."""
        raise NotImplementedError

    def unbiased(
        self, product: Expr, value: Expr, factor: Expr, measured: frozenset[Expr]
    ) -> Expr | None:
        """The exact correction of a product for the noise in `value`, or None if none is known.

        `measured` are all the noisy symbols that the product may hold.
        """
        return None
