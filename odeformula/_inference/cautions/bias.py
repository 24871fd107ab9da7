"""A direct fit's bias, measured by fitting data simulated from its own curve."""

from __future__ import annotations

import numpy as np

from ..._types import Array
from ..bootstrap import refit_recipe
from ..fitted import Fitted
from ..sampling import as_measured, noisy

_LARGE = 0.7  # standard errors: a 95% interval then covers less than 90%
_CELLS = 40_000  # simulated in all
_NEGLIGIBLE = 1e-5  # of an estimate


def _refits(fitted: Fitted, draws: Array) -> Array:
    """How far (draws, estimates) the refits fall from the estimates; NaN for those that fail."""
    estimates = refit_recipe(fitted).run(as_measured(fitted.problem, draws))
    return np.where(
        estimates.converged[:, None], estimates.unknowns[:, : fitted.count] - fitted.params, np.nan
    )


def bias(fitted: Fitted) -> list[str]:
    problem, errors = fitted.problem, fitted.errors[0, : fitted.count]
    if (
        not fitted.direct
        or not fitted.count
        or not np.isfinite(fitted.means[problem.measured]).all()
    ):
        return []
    if any(
        f.counts and fitted.means[..., c].min() < 0 for c, f in enumerate(problem.noise.families)
    ):
        return []
    # Noise of both signs cancels the scatter of the refits, and leaves their bias.
    pairs, random = (
        int(np.clip(_CELLS // (2 * problem.values.size), 1, 60)),
        np.random.default_rng(0),
    )
    draws, again = (
        noisy(problem, fitted.means, fitted.estimates.spread, random, pairs) for _ in range(2)
    )
    mirrored = np.where(problem.noise.sigmas, 2 * fitted.means - draws, again)
    shifts = _refits(fitted, np.concatenate([draws, mirrored]))
    shifts = (shifts[:pairs] + shifts[pairs:]) / 2
    shifts = shifts[~np.isnan(shifts).any(axis=1)]
    if not len(shifts):
        return [
            "This method fails on data simulated from its own curve, so its bias "
            'may be large. Use method="ml".'
        ]
    total = np.abs(np.median(shifts, axis=0))
    sizes = np.where(total > _NEGLIGIBLE * np.abs(fitted.params[0]), total / errors, 0.0)
    worst = int(np.nanargmax(np.nan_to_num(sizes)))
    if not sizes[worst] > _LARGE:
        return []
    exact = _refits(fitted, fitted.means[None])[0, worst]
    if fitted.recipe.method == "psls":
        cause = "the smoothing flattens the curves at this bandwidth"
    elif fitted.recipe.method == "ls" and problem.group == 1:
        cause = "the terms are not corrected for the noise, or the sampling is sparse"
    elif abs(exact) > total[worst] / 2:
        cause = "the sampling is too sparse for the quadrature"
    else:
        cause = (
            "pooling series shrinks the errors but not the bias"
            if problem.group > 1
            else "there is too much noise in the integrals"
        )
    return [
        f"The bias of this direct fit is large: about {sizes[worst]:.1f} standard errors in "
        f'{fitted.names[worst]}, because {cause}. Its intervals cover too rarely. Use method="ml".'
    ]
