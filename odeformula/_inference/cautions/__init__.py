"""When not to trust a fit. Each check gives its cautions in plain words, with what to do next."""

import numpy as np

from ..fitted import Fitted
from . import bias, identifiability, model, residuals

_CHECKS = (
    model.failure,
    identifiability.flat,
    identifiability.weak,
    identifiability.rivals,
    identifiability.on_bounds,
    bias.bias,
    model.uncorrected,
    model.curve,
    residuals.misfit,
    residuals.spread,
    residuals.outliers,
    residuals.disagreement,
    model.misspelt,
    model.assumptions,
)


def cautions(fitted: Fitted) -> list[str]:
    with np.errstate(all="ignore"):
        return [note for check in _CHECKS for note in check(fitted)]
