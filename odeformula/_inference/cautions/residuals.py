"""What the residuals say against the model. Each test is strict, so that few fits cry wolf."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._estimators import likelihood
from ..._estimators.clusters import ENOUGH_SERIES
from ..._solver.integrate import solved_means
from ..._types import Array
from ..curves import gradients
from ..fitted import Fitted

_LEVEL = 0.005  # of each test
_FAINT = 1e-5  # of the data's size: residuals this small are rounding, or the solver's


def _channels(fitted: Fitted) -> Iterator[tuple[int, str, Array]]:
    """Each observed name that has residuals worth judging, and where they are (S, N)."""
    sizes = likelihood.data_sizes(fitted.problem)[0]
    for c, quantity in enumerate(fitted.system.observed):
        kept = np.isfinite(fitted.standardised[..., c])
        if kept.sum() > 4 and np.abs(fitted.residuals[..., c][kept]).max() > _FAINT * sizes[c]:
            yield c, quantity.name, kept


def misfit(fitted: Fitted) -> list[str]:
    notes, noise = [], fitted.problem.noise
    mend = 'Try method="ml"; if that misses too, the' if fitted.direct else "The"
    for c, name, kept in _channels(fitted):
        values, series = fitted.standardised[..., c][kept], np.nonzero(kept)[0]
        steps, square = np.diff(values)[np.diff(series) == 0], np.mean(values**2)
        correlation = 1 - np.mean(steps**2) / (2 * square) if len(steps) else 0.0
        # Fitting pulls the correlation down by about the unknowns over the measurements.
        excess = correlation + 0.5 * min(fitted.count / fitted.problem.counts.sum(), 0.3)
        runs = correlation > 0.2 and special.ndtr(-excess * np.sqrt(len(steps))) < _LEVEL
        large = square > 1.5 and special.chdtrc(len(values), square * len(values)) < _LEVEL / 10
        if (runs and correlation > 0.6) or (large and fitted.direct and square > 4):
            notes.append(
                f"The solved curve misses {name} systematically: its residuals are correlated in "
                f"time ({correlation:.2f}), so the standard errors are too small. {mend} model may "
                "lack a term: see plot_diagnostics()."
            )
        elif runs:
            notes.append(
                f"The residuals of {name} are correlated in time ({correlation:.2f}), so the "
                f"standard errors may be too small. {mend} curve may miss a feature, or the "
                "process itself be noisy: see plot_diagnostics()."
            )
        elif large and not noise.estimated[c] and not fitted.direct:
            cure = (
                'Try noise="negbin".'
                if noise.families[c].counts
                else "Leave `sigma` out to have it estimated."
            )
            notes.append(
                f"The residuals of {name} are {np.sqrt(square):.1f} times as large as its noise "
                f"allows, so the standard errors are too small. {cure}"
            )
    return notes


def spread(fitted: Fitted) -> list[str]:
    notes = []
    for c, name, kept in _channels(fitted):
        family, levels = fitted.problem.noise.families[c], fitted.means[..., c][kept]
        sizes = np.abs(fitted.standardised[..., c][kept])[np.argsort(levels, kind="stable")]
        third = len(sizes) // 3
        if family.counts or third < 4 or np.ptp(levels) == 0:
            continue
        low, high = sizes[:third], sizes[-third:]
        ratio = np.sqrt(np.mean(high**2) / np.mean(low**2))
        # The medians must agree with the mean squares, or one outlier would pass for a trend.
        typical = np.median(high) / np.median(low)
        rare = special.fdtrc(third - 1, third - 1, max(ratio, 1 / ratio) ** 2) < _LEVEL / 2
        if (
            rare
            and family.scale.name == "identity"
            and min(ratio, typical) > 1.8
            and levels.min() > -0.05 * levels.max()
        ):
            notes.append(
                f"The spread of {name} grows with its level: it is {ratio:.1f} "
                "times as large at the top "
                'as at the bottom. Try noise="lognormal", or give `weights`.'
            )
        elif rare and family.scale.unitless and max(ratio, typical) < 1 / 3:
            notes.append(
                f"The spread of {family.scale.label(name)} is {1 / ratio:.1f} "
                "times as large at low levels as at "
                'high ones. Try noise="normal" or "poisson", or give `weights`.'
            )
    return notes


def outliers(fitted: Fitted) -> list[str]:
    notes, study = [], fitted.study
    for c, name, kept in _channels(fitted):
        values, rows = fitted.standardised[..., c][kept], study.rows[kept]
        worst = np.argsort(-np.abs(values))[: max(1, min(3, len(values) // 8))]
        degrees = len(values) * fitted.df_resid[0] / fitted.problem.counts.sum() - len(worst)
        # Leaving out the largest few shrinks the rest: by about this much, for normal noise.
        edge = special.ndtri(1 - len(worst) / (2 * len(values)))
        shrunk = 1 - 2 * edge * np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / (
            1 - len(worst) / len(values)
        )
        scale = np.sqrt(
            np.sum(np.delete(values, worst) ** 2)
            / max(degrees, 1)
            / (shrunk if len(worst) > 1 else 1)
        )
        scale = (
            scale
            if fitted.problem.noise.estimated[c] and fitted.problem.noise.sigmas[c]
            else max(scale, 1.0)
        )
        sizes = np.abs(values[worst]) / scale
        gross = (sizes > 4) & (
            2 * len(values) * special.stdtr(max(degrees, 1), -sizes) < 2 * _LEVEL
        )
        if gross.any():
            places = ", ".join(study.sheet.row(row) for row in rows[worst[gross]])
            notes.append(
                f"{name} has a gross outlier in {places}, up to {sizes[0]:.1f} times the other "
                "residuals' spread. Check the cell; if it is wrong, blank it and fit again."
            )
    return notes


def disagreement(fitted: Fitted) -> list[str]:
    """An F test of each series' own parameters against shared ones, on the linearised model."""
    problem, shared = fitted.problem, fitted.problem.shared
    if (
        problem.group < 2
        or not shared
        or fitted.estimates.clustered[0]
        or problem.values.size > 200_000
    ):
        return []
    slopes = gradients(fitted, problem, lambda stack, unknowns: solved_means(stack, unknowns)[0])
    first, curvature = likelihood.slopes(problem, fitted.means, fitted.estimates.spread)
    kept, roots = curvature > 0, np.sqrt(curvature)
    if not (np.isfinite(slopes[kept]).all() and np.isfinite(first[kept]).all()) or not list(
        _channels(fitted)
    ):
        return []
    pooled, apart, spent, own = [], 0.0, 0, 0
    for s in range(problem.series):
        rows = (
            np.column_stack([first[s][kept[s]] / curvature[s][kept[s]], slopes[s][kept[s]]])
            * roots[s][kept[s], None]
        )
        rows, rank = _projected(rows[:, : 1 + shared], rows[:, 1 + shared :])
        left, more = _projected(rows[:, :1], rows[:, 1:])
        pooled.append(rows)
        apart, spent, own = apart + np.sum(left**2), spent + more, own + rank
    left, rank = _projected(*np.split(np.concatenate(pooled), [1], axis=1))
    extra, degrees = spent - rank, kept.sum() - spent - own
    if min(extra, degrees) < 1:
        return []
    chance = special.fdtrc(extra, degrees, max(np.sum(left**2) / apart - 1, 0) * degrees / extra)
    if not chance < 2 * _LEVEL:
        return []
    few = (
        f"With fewer than {ENOUGH_SERIES} series they are not clustered. "
        if problem.group < ENOUGH_SERIES
        else ""
    )
    return [
        f"The series disagree beyond the noise (p = {chance:.1g}), so the shared parameters' "
        f"standard errors are too small. {few}Compare the series with "
        "fit_each(), or add a covariate."
    ]


def _projected(targets: Array, columns: Array) -> tuple[Array, int]:
    """What is left of `targets` beside `columns`, and the rank of those."""
    if not columns.size:
        return targets, 0
    columns = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    solution, _, rank, _ = np.linalg.lstsq(columns, targets, rcond=1e-5)
    return targets - columns @ solution, int(rank)
