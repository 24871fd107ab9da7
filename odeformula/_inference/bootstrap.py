"""The bootstrap: new data about the solved curve, and the whole fit again."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _limits
from .._errors import FitError, warn
from .._estimators.methods import METHODS, Recipe
from .._estimators.records import Estimates
from .._observations.problem import Problem
from .._observations.request import one_of, whole_number
from .._stacks import put, take
from .._types import Array
from .batches import batch_sizes, run_batches, seed_sequence
from .fitted import Fitted, check_alpha
from .sampling import as_measured, noisy, resampled

KINDS = {"parametric": noisy, "residual": resampled}


@dataclass(frozen=True)
class Replicates:
    fitted: Fitted
    kind: str
    seed: int
    unknowns: Array  # (replicates, unknowns)
    succeeded: Array
    notes: list[str]


def refit_recipe(fitted: Fitted) -> Recipe:
    """The fit's recipe, with what it chose from the data held, and no clustering to pay for."""
    options = fitted.recipe.options | fitted.estimates.settled | {"cov_type": "nonrobust"}
    return replace(fitted.recipe, options=options)


def bootstrap(
    fitted: Fitted, replicates: Any, kind: Any, seed: Any, n_jobs: int | None
) -> Replicates:
    problem, seeds = fitted.problem, seed_sequence(seed)
    replicates = whole_number(replicates, "`replicates`", 2, _limits.REPLICATES)
    if one_of(kind, "`kind`", KINDS) == "residual" and not (
        problem.noise.sigmas.all() and problem.sides is None
    ):
        raise FitError(
            'Counts and censored values leave no residuals to exchange. Use kind="parametric".'
        )
    fitted.require_curve("The bootstrap")
    sizes = batch_sizes(replicates, problem, fitted.direct)
    centre = replace(fitted.estimates, means=fitted.means, states=fitted.states)
    shared = problem, refit_recipe(fitted), centre, kind
    batches = ((*shared, child, size) for child, size in zip(seeds.spawn(len(sizes)), sizes))
    results = run_batches(_replicate, batches, sizes, n_jobs, "bootstrap")
    unknowns, faults = (np.concatenate(part) for part in zip(*results))
    succeeded, notes = np.equal(faults, None), []  # type: ignore[call-overload]
    if not succeeded.all():
        reason = Counter(str(fault).split("\n")[0] for fault in faults[~succeeded]).most_common(1)[
            0
        ][0]
        notes.append(
            f"{(~succeeded).sum()} of {replicates} bootstrap replicates failed, and the intervals "
            f"come from the rest, so they may be too narrow. The commonest reason: {reason}"
        )
        if succeeded.sum() < 2:
            raise FitError(notes[-1])
    if fitted.estimates.clustered.any():
        notes.append(
            "The bootstrap redraws measurement noise only. The fit's own errors are clustered, and "
            "also allow for differences between series: prefer those."
        )
    if not fitted.estimates.converged.all():
        notes.append("The fit itself did not converge, so its bootstrap cannot be trusted.")
    for note in notes:
        warn(note)
    return Replicates(fitted, kind, int(seeds.entropy), unknowns, succeeded, notes)  # type: ignore[arg-type]


def _replicate(
    problem: Problem,
    recipe: Recipe,
    centre: Estimates,
    kind: str,
    seed: np.random.SeedSequence,
    count: int,
) -> tuple[Array, Array]:
    assert centre.means is not None and centre.states is not None
    stack = as_measured(
        problem,
        KINDS[kind](problem, centre.means, centre.spread, np.random.default_rng(seed), count),
    )
    resume = METHODS[recipe.method].resume
    if resume is None:
        estimates = recipe.run(stack)
        return estimates.unknowns, estimates.faults
    unknowns, states, spread = (
        take(a, [0] * count, 1) for a in (centre.unknowns, centre.states, centre.spread)
    )
    with np.errstate(all="ignore"):
        estimates = resume(stack, unknowns, states, spread)
    if recipe.method == "ml" and centre.converged.all() and (failed := ~estimates.converged).any():
        estimates = put(
            estimates, failed, replace(recipe, start=centre.unknowns).run(stack.pick(failed)), count
        )
    return estimates.unknowns, estimates.faults


def interval(samples: Array, centre: Array, alpha: float, method: str) -> Array:
    """(k, 2) from samples (replicates, k): percentile, or basic (those mirrored in the estimate)."""
    ends = np.quantile(samples, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0).T
    return (
        ends
        if one_of(method, "`method`", ("percentile", "basic")) == "percentile"
        else 2 * centre[:, None] - ends[:, ::-1]
    )
