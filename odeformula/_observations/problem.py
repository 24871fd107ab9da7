"""What estimators see: a stack of fits, each of the same number of series, as padded arrays.

Shapes here and in later stages: F fits, S series in all, N rows in the longest series, c observed
names, n states, q of them with a free initial value, p parameters of the formula, and P
coefficients for those (P is p without covariates). A shorter series repeats its last time,
with blank values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._stacks import Stacked, per_fit, per_series, take
from .._system.functions import Expr
from .._system.noise import Family
from .._system.system import System
from .._types import Array, Mask

TIME, AMOUNT, DURATION = range(3)  # the fields of a dose


@dataclass(frozen=True)
class Input(Stacked):
    """A known that varies in time."""

    known: int
    times: Array  # (S, M)
    values: Array  # (S, M)
    linear: bool


@dataclass(frozen=True)
class Doses(Stacked):
    """The last axis is time, amount, duration; each is a number plus, perhaps, an expression."""

    state: Array  # (S, D), -1 in the padding
    infusion: Array  # (S, D)
    numbers: Array  # (S, D, 3)
    choice: Array  # (S, D, 3) the place in `expressions`, or -1
    expressions: tuple[Expr, ...]
    infused: tuple[int, ...]  # the states that any series infuses


@dataclass(frozen=True)
class Noise:
    """For each observed name: its family, its spread if known, and the pool that shares one."""

    families: tuple[Family, ...]
    known: tuple[float, ...]  # NaN where estimated
    pools: tuple[int, ...]
    spline: bool = False

    @property
    def estimated(self) -> Array:
        return np.isnan(self.known)

    @property
    def sigmas(self) -> Array:
        return np.array([family.spread_name == "sigma" for family in self.families], dtype=bool)

    @property
    def count(self) -> int:
        """How many spreads are estimated."""
        return len({pool for pool, known in zip(self.pools, self.known) if known != known})

    def pooled(self, array: Array) -> Array:
        """Sum (..., c) over each pool, and give every member its pool's sum."""
        return np.asarray(array @ np.equal.outer(self.pools, self.pools))


@dataclass(frozen=True)
class Problem(Stacked):
    """A fit's unknowns are its P coefficients, then q initial states for each of its series."""

    system: System
    noise: Noise
    initial: tuple[tuple[int, Expr], ...]  # the system's, unless a prediction overrides them
    t0: Array  # (S,)
    times: Array  # (S, N)
    values: Array  # (S, N, c) on the noise's scale; NaN where there is no measurement
    given: Array  # (S, N, c) true for a cell that only repeats a known initial state
    weights: Array | None  # (S, N, c)
    sides: Array | None  # (S, N, c) -1 below the limit, +1 above, 0 not censored
    openings: Array | None  # (S, N, c) when each change()'s window opens
    knowns: Array  # (S, knowns) at t0
    inputs: list[Input]
    doses: Doses | None
    coding: Array | None  # (S, p, P) parameters = coding @ coefficients
    lower: Array  # (F, unknowns)
    upper: Array

    @property
    def fits(self) -> int:
        return len(self.lower)

    @property
    def series(self) -> int:
        return len(self.t0)

    @property
    def group(self) -> int:
        """Series in each fit."""
        return self.series // self.fits

    @property
    def unknowns(self) -> int:
        return int(self.lower.shape[1])

    @property
    def shared(self) -> int:
        return len(self.system.parameters) if self.coding is None else int(self.coding.shape[2])

    @property
    def measured(self) -> Mask:
        return self.values == self.values

    @property
    def counts(self) -> Array:
        """Measurements (F, c)."""
        return per_fit(np.einsum("snc->sc", self.measured, dtype=int), self.fits)

    @property
    def limits(self) -> Array:
        """How many measurements (F,) are censored."""
        if self.sides is None:
            return np.zeros(self.fits, dtype=int)
        return per_fit((self.measured & (self.sides != 0)).sum(axis=(1, 2)), self.fits)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def doses_move(self) -> bool:
        expressions = self.doses.expressions if self.doses else ()
        return any(expression.has(*self.system.symbols) for expression in expressions)

    @property
    def timing(self) -> Array:
        """Which parameters (p,) move a step in time, or a dose's start or end."""
        moments = list(self.system.switches.values())
        if self.doses is not None:
            used = np.unique(self.doses.choice[..., ::2])
            moments += [self.doses.expressions[j] for j in used[used >= 0]]
        return np.array([any(m.has(s) for m in moments) for s in self.system.symbols], dtype=bool)

    def own(self, unknowns: Array) -> Array:
        """Each series' free initial states (S, q), from unknowns (F, unknowns)."""
        return unknowns[:, self.shared :].reshape(self.series, len(self.system.free))

    def parameters(self, unknowns: Array) -> Array:
        """Each series' parameters (S, p)."""
        shared = per_series(unknowns[:, : self.shared], self.series)
        return shared if self.coding is None else (self.coding @ shared[..., None])[..., 0]

    def joined(self, shared: Array, own: Array) -> Array:
        own = own.reshape(self.fits, self.group * len(self.system.free))
        return np.concatenate([shared, own], axis=1)

    def pick(self, index: Mask) -> Problem:
        return take(self, index, self.fits)

    def with_values(self, values: Array) -> Problem:
        """Copies of a single fit, one for each set of values in (replicates · S, N, c)."""
        return replace(self.pick([0] * (len(values) // self.series)), values=values)

    def separately(self) -> Problem:
        """The series of a single fit, each as a fit of its own."""

        def split(bounds: Array) -> Array:
            shared = per_series(bounds[:, : self.shared], self.series)
            return np.concatenate([shared, self.own(bounds)], axis=1)

        return replace(self, lower=split(self.lower), upper=split(self.upper))

    def cell_spreads(self, spread: Array) -> Array:
        """The spread (F, c) of each cell, over the root of its weight: (S, 1 or N, c)."""
        cells = per_series(spread, self.series)[:, None, :]
        return cells if self.weights is None else cells / np.sqrt(self.weights)

    def on_noise_scale(self, own: Array) -> tuple[Array, Array]:
        """Observed quantities (..., c) on the noise's scale, and the slopes of that change.

        A value outside the scale's domain is put at its edge, which fits no measurement.
        """
        means, slopes = own.copy(), np.ones_like(own)
        for c, family in enumerate(self.noise.families):
            if family.scale.name != "identity":
                inside = np.clip(own[..., c], *family.scale.limits)
                means[..., c] = family.scale.forward(inside)
                slopes[..., c] = np.where(inside == own[..., c], family.scale.slope(inside), 0)
        return means, slopes

    def on_own_scale(self, values: Array) -> Array:
        out = np.empty_like(values)
        for c, family in enumerate(self.noise.families):
            out[..., c] = family.scale.inverse(values[..., c])
        return out
