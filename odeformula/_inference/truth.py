"""A model with true values and no data yet: what simulations start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import DataError, FitError, FormulaError, choices, listed
from .._language.statements import parse_formula
from .._observations.cells import for_each_observed
from .._observations.forecast import at_times
from .._observations.request import Request, finite_number, numbers_by_name
from .._observations.study import Study, assemble
from .._observations.unknowns import value_array
from .._solver.integrate import initial_states
from .._system.build import state_index
from .._types import Array
from .curves import require_solved, values_at

_NEGATIVE = -1e-9  # of a curve's size: anything less negative is the solver's rounding


@dataclass(frozen=True)
class Truth:
    study: Study
    unknowns: Array  # (1, unknowns)
    values: Array  # (S, N, quantities) on their own scale

    @classmethod
    def of(cls, request: Request, params: Any, observed: Sequence[str]) -> Truth:
        names = [
            line.name
            for line in parse_formula(request.formula)
            if line.kind in ("equation", "shorthand")
        ]
        if unknown := [name for name in observed if name not in names]:
            raise FormulaError(
                f"There is no state or shorthand {unknown[0]!r}. "
                f"{choices(unknown[0], names, 'names')}"
            )
        table = request.data.drop(columns=names, errors="ignore").assign(
            **dict.fromkeys(observed, np.nan)
        )
        study = assemble(replace(request, data=table, simulated=True))
        given = numbers_by_name(params, "params", '{"k": 0.5}')
        unknowns = value_array(given, "params", study.system, study.coefficients, study.groups)
        if missing := [name for name, value in zip(study.names, unknowns[0]) if np.isnan(value)]:
            raise FormulaError(
                f"There is no value for {listed(missing)}. Give parameters in "
                "`params`, and states in `initial`."
            )
        problem = at_times(study.problem, study.problem.times)
        values = values_at(problem, unknowns, study.system.quantities)
        require_solved(problem, values[..., : len(study.system.states)])
        return cls(study, unknowns, values)

    @property
    def means(self) -> Array:
        """Of the observed names (S, N, c), on the noise's scale."""
        system, problem = self.study.system, self.study.problem
        own = self.values[..., [system.quantities.index(quantity) for quantity in system.observed]]
        for c, family in enumerate(problem.noise.families):
            low, high = family.scale.limits
            if (
                own[..., c] < low + _NEGATIVE * np.nanmax(np.abs(own[..., c]), initial=0)
            ).any() or (own[..., c] > high).any():
                name = system.observed[c].name
                raise FitError(
                    f"{name!r} must be {family.scale.domain} to have noise that is "
                    f"{family.describe(name)}, and its curve is not."
                )
        with np.errstate(all="ignore"):
            return problem.on_noise_scale(own)[0]

    def spread(self, dispersion: Any) -> Array:
        """The true spreads (1, c)."""
        system, noise = self.study.system, self.study.problem.noise
        spread = np.array(noise.known)
        for c, value in enumerate(for_each_observed(dispersion, system, "dispersion")):
            kind = noise.families[c].spread_name
            if (
                kind == "dispersion"
                and value is not None
                and finite_number(value, "`dispersion`") > 0
            ):
                spread[c] = value
            if np.isnan(spread[c]):
                name = system.observed[c].name
                raise FormulaError(
                    f"To simulate noise on {name!r} "
                    f"({noise.families[c].describe(name)}), give `{kind}` as a positive number."
                )
        if dispersion is not None and all(
            family.spread_name != "dispersion" for family in noise.families
        ):
            raise FormulaError(
                '`dispersion` belongs to noise="negbin". Name that noise, or drop it.'
            )
        return spread[None]

    def as_experiment(self, request: Request, estimate_initial: Any, known_sigma: bool) -> Request:
        """The request of someone who has measured this, with stand-ins in the measured cells."""
        study, states = self.study, self.study.system.states
        names = list(request.initial) if estimate_initial is True else estimate_initial or []
        estimated = {
            state_index(states, name, "estimate_initial")
            for name in ([names] if isinstance(names, str) else names)
        }
        initial = {
            n: v
            for n, v in request.initial.items()
            if state_index(states, n, "initial") not in estimated
        }
        means, columns = self.means, {}
        for c, (quantity, family) in enumerate(
            zip(study.system.observed, study.problem.noise.families)
        ):
            # Any possible value will do that differs from a known initial state. Where the noise
            # would be nil, as for a count or a logarithm of 0, nothing is measured.
            own = self.values[..., study.system.quantities.index(quantity)]
            nil = (
                (own <= 0)
                & (family.counts or family.scale.unitless)
                & (study.problem.times == study.problem.t0[:, None])
            )
            stand_in = (
                np.round(np.abs(own)) + 1
                if family.counts
                else family.scale.inverse(
                    means[..., c]
                    + 0.1 * (1 + np.abs(means[..., c])) * (1 - 2 * family.scale.unitless)
                )
            )
            columns[quantity.name] = study.by_row(np.where(nil, np.nan, stand_in))
        if not columns:
            raise DataError("Nothing is observed. Name what is measured in `observed`.")
        t0 = "first" if request.t0 is None else request.t0
        data = study.request.data.assign(**columns)
        return replace(
            request, data=data, initial=initial, t0=t0, sigma=request.sigma if known_sigma else None
        )

    def unknowns_of(self, study: Study) -> Array:
        """The true values of another study's unknowns."""
        start = initial_states(self.study.problem, self.unknowns)[0]
        known = dict(zip(self.study.coefficients, self.unknowns[0]))
        return np.concatenate(
            [
                [known[name] for name in study.coefficients],
                start[:, list(study.system.free)].ravel(),
            ]
        )
