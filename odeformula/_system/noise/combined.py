"""Normal noise with a variance of add² + (prop·f)²."""

from __future__ import annotations

from ..._types import Array
from .base import Parameter
from .varying import Varying


class Combined(Varying):
    name = "combined"
    parameters = (Parameter("add"), Parameter("prop", guess=0.1, low=1e-9))

    def describe(self, observed: str) -> str:
        return "combined (sd^2 = add^2 + (prop*curve)^2)"

    def variances(self, noise: Array) -> tuple[Array, Array, Array]:
        return noise[0] ** 2, 0 * noise[0], noise[1] ** 2
