"""When not to trust a fit. Each check gives its cautions in plain words, with what to do next."""

import numpy as np

from ..fitted import Fitted
from . import direct, identifiability, model, residuals, series

_CHECKS = (
    model.failure,
    model.impossible,
    identifiability.flat,
    identifiability.weak,
    identifiability.rivals,
    identifiability.lone,
    identifiability.on_bounds,
    direct.bias,
    direct.drift,
    direct.uncorrected,
    model.curve,
    series.disagreement,
    residuals.patterns,
    model.misspelt,
    model.assumptions,
)


def cautions(fitted: Fitted) -> list[str]:
    with np.errstate(all="ignore"):
        return [note for check in _CHECKS for note in check(fitted)]
