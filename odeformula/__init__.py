"""Fit a differential equation as you would a regression.

>>> import odeformula as odf
>>> data = odf.datasets.load("paramecium").query("colony == 'A'")
>>> fit = odf.ode("d(log X) ~ 1 + I(X)", data, time="day", initial={"X": 2}).fit()
>>> print(round(fit.params["Intercept"], 3))
0.776
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._errors import DataError, FitError, FormulaError, OdeformulaError, OdeformulaWarning

if _TYPE_CHECKING:
    from . import datasets
    from ._api.comparison import anova, compare
    from ._api.model import ode
    from ._api.simulation import monte_carlo, simulate
    from ._api.storage import load
    from ._estimators.smoothing.locpoly import locpoly
    from ._files.reader import read

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "FitError",
    "FormulaError",
    "OdeformulaError",
    "OdeformulaWarning",
    "anova",
    "compare",
    "datasets",
    "load",
    "locpoly",
    "monte_carlo",
    "ode",
    "read",
    "simulate",
]

# Loaded on first use, so that `odeformula --help` need not wait for pandas and sympy.
_HOMES = {
    "anova": "._api.comparison",
    "compare": "._api.comparison",
    "load": "._api.storage",
    "locpoly": "._estimators.smoothing.locpoly",
    "monte_carlo": "._api.simulation",
    "ode": "._api.model",
    "read": "._files.reader",
    "simulate": "._api.simulation",
}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return _import_module(".datasets", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
