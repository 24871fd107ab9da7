"""The noise families. A new one is a file that subclasses `Family`, and a row here."""

from ..transforms import IDENTITY, LOG, TRANSFORMS, Transform
from .base import Family
from .negbin import NegativeBinomial
from .normal import Normal
from .poisson import Poisson

__all__ = ["FAMILIES", "Family", "family", "normal_on"]

FAMILIES: dict[str, Family] = {
    "normal": Normal("normal", IDENTITY),
    "lognormal": Normal("lognormal", LOG),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
}

# The defaults for the other left sides, which users do not name.
_ALL = {name: Normal(name, TRANSFORMS[name]) for name in ("log10", "sqrt", "logit")} | FAMILIES


def family(name: str) -> Family:
    return _ALL[name]


def normal_on(scale: Transform) -> Family:
    return next(f for f in _ALL.values() if isinstance(f, Normal) and f.scale is scale)
