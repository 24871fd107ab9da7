"""Simulation studies: every method on the same simulated data, with Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._estimators.methods import Recipe
from .._observations.study import Study
from .._types import Array
from .batches import batch_sizes, run_batches
from .fitted import Fitted
from .sampling import as_measured, noisy

_BATCH = 100  # replicates at most, so that a short study still spreads over the workers


@dataclass(frozen=True)
class Level:
    """One noise level: the model as it is fitted, and the truth behind its data."""

    label: object
    study: Study
    recipes: dict[str, Recipe]
    truth: Array  # (unknowns,)
    means: Array  # (S, N, c)
    spread: Array  # (1, c)


def run_levels(
    levels: Sequence[Level],
    replicates: int,
    seeds: np.random.SeedSequence,
    alpha: float,
    n_jobs: int | None,
) -> pd.DataFrame:
    """A row for each level, method, replicate and estimate."""
    most = min(_BATCH, *batch_sizes(10**6, levels[0].study.problem, direct=True)[:1])
    sizes = [min(most, replicates - first) for first in range(0, replicates, most)]
    batches = (
        (level, child, int(first), size, alpha)
        for level, parent in zip(levels, seeds.spawn(len(levels)))
        for child, first, size in zip(parent.spawn(len(sizes)), np.cumsum([0, *sizes]), sizes)
    )
    return pd.concat(
        run_batches(_batch, batches, sizes * len(levels), n_jobs, "monte_carlo"), ignore_index=True
    )


def _batch(
    level: Level, seed: np.random.SeedSequence, first: int, count: int, alpha: float
) -> pd.DataFrame:
    study, frames = level.study, []
    stack = as_measured(
        study.problem,
        noisy(study.problem, level.means, level.spread, np.random.default_rng(seed), count),
    )
    for label, recipe in level.recipes.items():
        fitted = Fitted(study, stack, recipe, recipe.run(stack))
        k, errors = fitted.count, fitted.errors[:, : fitted.count]
        columns: Mapping[str, object] = {
            "sigma": [level.label] * (count * k),
            "method": label,
            "replicate": np.repeat(first + np.arange(count), k),
            "parameter": study.names[:k] * count,
            "true": np.tile(level.truth[:k], count),
            "estimate": fitted.params.ravel(),
            "std_err": errors.ravel(),
            "covered": (
                np.abs(fitted.params - level.truth[:k]) <= fitted.critical(alpha)[:, None] * errors
            ).ravel(),
            "converged": np.repeat(fitted.estimates.converged, k),
            "message": np.repeat([str(fault or "") for fault in fitted.estimates.faults], k),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def tabulate(estimates: pd.DataFrame) -> pd.DataFrame:
    """Each figure over the fits that converged, and beside it its Monte Carlo standard error."""
    rows = []
    for (sigma, method, parameter), part in estimates.groupby(
        ["sigma", "method", "parameter"], sort=False, dropna=False
    ):
        good, true = part[part["converged"]], part["true"].iloc[0]
        count, failures, values = max(len(good), 1), len(part) - len(good), good["estimate"]
        sd, squares, coverage = (
            values.std(),
            (values - true) ** 2,
            good["covered"].astype(float).mean(),
        )
        rmse = np.sqrt(squares.mean())
        with np.errstate(all="ignore"):
            figures = {
                "mean": (values.mean(), sd / np.sqrt(count)),
                "bias": (values.mean() - true, sd / np.sqrt(count)),
                "sd": (
                    sd,
                    np.float64(((values - values.mean()) ** 2).std()) / (2 * sd * np.sqrt(count)),
                ),
                "rmse": (rmse, np.float64(squares.std()) / (2 * rmse * np.sqrt(count))),
                "coverage": (coverage, np.sqrt(coverage * (1 - coverage) / count)),
                "failures": (failures, np.sqrt(failures * (1 - failures / len(part)))),
            }
        row = {"sigma": sigma, "method": method, "parameter": parameter, "true": true}
        for name, (value, error) in figures.items():
            row |= {name: value, f"{name}_mcse": error}
        rows.append(row | {"replicates": len(part)})
    return pd.DataFrame(rows)
