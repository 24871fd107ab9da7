"""Random starts for a search: all the unknowns, and how each of them should step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._observations.problem import Problem
from ..._stacks import Stacked, per_series
from ..._types import Array, Mask
from ..scales import Draws, as_coefficients, draw, owners
from .starts import first_values

_FLIPPED = 0.15  # the chance that a named parameter is negative, in a draw that allows it


@dataclass(frozen=True)
class Starts(Stacked):
    """The same number for each fit, fit by fit: all arrays are (F · count, unknowns)."""

    unknowns: Array
    logs: Array  # which of them step by factors, and so keep their sign
    units: Array  # a large step for the others


def copies(problem: Problem, count: int) -> Problem:
    return problem.pick(np.repeat(np.arange(problem.fits), count))


def random_starts(problem: Problem, signed: Mask, random: np.random.Generator) -> Starts:
    """A start for each of `signed` (count,). Where that is false, named parameters and hidden
    states are positive, as rates and amounts are."""
    many, draws = copies(problem, len(signed)), draw(problem, len(signed), random)
    shared = _coefficients(many, draws, signed[:, None], random)
    own = _own_states(many, draws, signed[:, None], random)
    unknowns, logs, units = map(many.joined, shared, own)
    # One that falls outside its bounds is drawn again between them.
    share = np.tile(random.uniform(size=(len(signed), problem.unknowns)), (problem.fits, 1))
    low = np.where(np.isfinite(many.lower), many.lower, many.upper - np.abs(many.upper) - units)
    high = np.where(np.isfinite(many.upper), many.upper, low + np.abs(low) + units)
    outside = (unknowns < many.lower) | (unknowns > many.upper)
    return Starts(np.where(outside, low + share * (high - low), unknowns), logs, units)


def _coefficients(
    many: Problem, draws: Draws, signed: Mask, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    system, (fits, count, p) = many.system, draws.parameters.shape
    labels = {term.label for line in system.statements for term in line.terms}
    terms = np.array([name.rpartition("~")[2] in labels for name in system.parameters], dtype=bool)
    flips = random.uniform(size=(count, p)) < np.where(terms, 0.5, _FLIPPED * signed)
    values = np.where(flips & ~draws.moments, -draws.parameters, draws.parameters)
    units = np.where(draws.moments, draws.span[:, None, None] / 8, draws.parameters)
    belongs = owners(many)
    logs = ~signed & ~terms & ~draws.moments & (np.bincount(belongs, minlength=p) == 1)
    reach = 1 if many.coding is None else np.abs(many.coding).max(axis=(0, 1))
    return (
        as_coefficients(many, values.reshape(many.fits, p)),
        np.tile(logs, (fits, 1))[:, belongs],
        units.reshape(many.fits, p)[:, belongs] / reach,
    )


def _own_states(
    many: Problem, draws: Draws, signed: Mask, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    free = list(many.system.free)
    transforms = [many.system.states[i].transform for i in free]
    sizes = draws.sizes[..., free]
    data = many.on_own_scale(many.values).reshape(len(sizes), -1)
    swings = np.fmin.reduce(data, axis=1) < -0.3 * np.fmax.reduce(data, axis=1)
    plain = np.array([transform.name == "identity" for transform in transforms], dtype=bool)
    either = (signed | swings[:, None, None]) & plain
    hidden = sizes * np.exp(
        np.where(either, 0.7, 0) - np.abs(random.normal(0, 1.5, sizes.shape[1:]))
    )
    hidden *= np.where(either & (random.uniform(size=sizes.shape[1:]) < 0.5), -1, 1)
    for j, transform in enumerate(transforms):
        low, high = transform.limits
        hidden[..., j] = transform.forward(np.clip(hidden[..., j], low, 0.9 * high))
        sizes[..., j] = 1.0 if transform.unitless else transform.forward(sizes[..., j])
    positive = ~either & np.array([not transform.unitless for transform in transforms], dtype=bool)
    hidden, sizes, positive = (
        per_series(a.reshape(many.fits, len(free)), many.series) for a in (hidden, sizes, positive)
    )
    first = first_values(many)
    own = np.where(np.isnan(first), hidden, first)
    # Noise can hide a small positive start.
    return np.where(positive & (own <= 0), 1e-2 * hidden, own), positive, 0.3 * sizes
