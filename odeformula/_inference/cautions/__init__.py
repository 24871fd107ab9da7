"""When not to trust a fit. Each check gives its cautions in plain words, with what to do next."""

import numpy as np

from ..._errors import Caution
from ..fitted import Fitted
from . import direct, effects, identifiability, intervals, model, noise, residuals, series, signs

_CHECKS = (
    model.failure,
    model.idle,
    model.selected,
    direct.replaced,
    direct.gross,
    model.impossible,
    model.negative_counts,
    model.floored,
    noise.at_zero,
    noise.heavy_tails,
    noise.on_priors,
    noise.early_start,
    effects.boundary,
    effects.confounded,
    effects.shrunk,
    effects.approximate,
    identifiability.flat,
    identifiability.weak,
    intervals.lopsided,
    identifiability.rivals,
    identifiability.lone,
    identifiability.on_bounds,
    signs.negative,
    signs.negative_amounts,
    direct.bias,
    direct.drift,
    direct.uncorrected,
    model.curve,
    series.disagreement,
    residuals.patterns,
    model.misspelt,
    model.assumptions,
)


def cautions(fitted: Fitted) -> list[Caution]:
    with np.errstate(all="ignore"):
        return [note for check in _CHECKS for note in check(fitted)]
