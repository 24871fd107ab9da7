"""`simulate` and `monte_carlo`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import FormulaError, warn
from .._estimators.methods import recipe_for
from .._files.tables import as_table
from .._inference import montecarlo
from .._inference.batches import seed_sequence
from .._inference.fitted import check_alpha
from .._inference.sampling import noisy
from .._inference.truth import Truth
from .._language.statements import parse_formula
from .._observations import request as arguments
from .._observations.study import assemble
from .comparison import method_table
from .model import make_request


def _times_table(times: Any, time: str | None) -> pd.DataFrame:
    if isinstance(times, (dict, str)) or hasattr(times, "columns"):
        return as_table(times)
    if np.ndim(times) != 1:
        raise FormulaError("`times` is a list of times, or a table with a time column.")
    return pd.Series(times).reset_index(drop=True).to_frame(time or "t")


def _observed(formula: str, observed: Any, *by_name: Any) -> list[str]:
    """Those asked for; else those that a dict names; else any change()s; else the states."""
    if observed is not None:
        return [observed] if isinstance(observed, str) else list(observed)
    if named := [str(name) for value in by_name if isinstance(value, Mapping) for name in value]:
        return list(dict.fromkeys(named))
    lines = parse_formula(formula)
    changes = [
        s.name
        for s in lines
        if any(n.kind == "call" and n.text == "change" for tree in s.nodes() for n in tree.walk())
    ]
    return changes or [line.name for line in lines if line.kind == "equation"]


def simulate(
    formula: str,
    params: Mapping[str, float],
    initial: Mapping[str, float | str] | None,
    times: Any,
    noise: str | Mapping[str, str] | None = None,
    sigma: float | Mapping[str, float] | None = None,
    seed: Any = None,
    *,
    dispersion: float | Mapping[str, float] | None = None,
    time: str | None = None,
    t0: Any = None,
    weights: str | Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    groups: str | Sequence[str] | None = None,
    inputs: Any = None,
    interpolate: Mapping[str, str] | None = None,
    doses: Any = None,
) -> pd.DataFrame:
    """Simulated data: the times (column `t`), then every state and shorthand on its own scale.

    `times` is a list, or a table that also has any group, covariate and input columns. There is
    no noise unless `sigma` or a count `noise` is given; a dict puts noise on its names alone.
    `dispersion` is α in "negbin" noise's variance μ + αμ². The rest is as for `ode`.

    >>> import odeformula as odf
    >>> odf.simulate("d(X) = -k*X", {"k": 0.5}, {"X": 8}, [0, 2]).round(3).to_dict("list")
    {'t': [0, 2], 'X': [8.0, 2.943]}
    """
    table = _times_table(times, time)
    given = {
        "time": time,
        "t0": t0,
        "weights": weights,
        "fixed": fixed,
        "groups": groups,
        "inputs": inputs,
    }
    request = make_request(
        formula,
        table,
        initial=initial,
        noise=noise,
        sigma=sigma,
        interpolate=interpolate,
        doses=doses,
        **given,
    )
    names = [line.name for line in parse_formula(formula) if line.kind in ("equation", "shorthand")]
    dicts = [value for value in (noise, sigma, dispersion) if isinstance(value, Mapping)]
    noised = _observed(formula, None, *dicts) if dicts else names
    truth = Truth.of(request, params, noised if noise or sigma is not None else [])
    study, values = truth.study, truth.values.copy()
    if study.system.observed:
        problem, seeds = study.problem, seed_sequence(seed)
        spread = truth.spread(dispersion)
        draws = problem.on_own_scale(
            noisy(problem, truth.means, spread, np.random.default_rng(seeds), 1)[0]
        )
        for c, quantity in enumerate(study.system.observed):
            k = study.system.quantities.index(quantity)
            exact = (spread[0, c] == 0) | (
                (values[..., k] == 0) & problem.noise.families[c].scale.unitless
            )
            values[..., k] = np.where(exact, values[..., k], draws[..., c])
    elif dispersion is not None:
        raise FormulaError('`dispersion` belongs to noise="negbin". Name that noise, or drop it.')
    return table.assign(
        **{q.name: study.by_row(values[..., k]) for k, q in enumerate(study.system.quantities)}
    )


def monte_carlo(
    formula: str,
    params: Mapping[str, float],
    initial: Mapping[str, float | str],
    times: Any,
    noise: str | Mapping[str, str] | None = None,
    sigma: Any = None,
    methods: Any = ("ml",),
    replicates: int = 1000,
    seed: Any = None,
    *,
    n_jobs: int | None = 1,
    observed: str | Sequence[str] | None = None,
    estimate_initial: bool | Sequence[str] = False,
    known_sigma: bool = False,
    alpha: float = 0.05,
    dispersion: float | Mapping[str, float] | None = None,
    **model: Any,
) -> MonteCarlo:
    """Simulate an experiment many times, and fit the same data by each method.

    The first arguments are those of `simulate`, but `sigma` may be a list of noise levels.
    `methods` is as for `compare`. `observed` names what is measured: by default the names in a
    dict of `noise` or `sigma`, else any `change()`s, else every state. The fits know the initial
    states, except those in `estimate_initial` (True for all), and estimate σ unless `known_sigma`.
    `time`, `t0`, `weights`, `fixed`, `bounds`, `groups`, `inputs`, `interpolate` and `doses` are
    as for `ode`.

    >>> import odeformula as odf
    >>> study = odf.monte_carlo(
    ...     "d(log X) = a - b*X", {"a": 0.8, "b": 0.0015}, {"X": 2}, range(21),
    ...     sigma=[0.2, 0.6], methods=["bcls", "ls"], replicates=200, seed=1,
    ... )
    >>> study.table.query("sigma == 0.6 and parameter == 'b'")["mean"].round(4).tolist()
    [0.0015, 0.0012]
    """
    allowed = (
        "time",
        "t0",
        "weights",
        "fixed",
        "bounds",
        "groups",
        "inputs",
        "interpolate",
        "doses",
    )
    for name in model:
        arguments.one_of(name, "A further argument of `monte_carlo`", allowed)
    replicates = arguments.whole_number(replicates, "`replicates`", 2, _limits.REPLICATES)
    table, chosen, levels = _times_table(times, model.get("time")), method_table(methods), []
    for level in list(sigma) if isinstance(sigma, (list, tuple, np.ndarray)) else [sigma]:
        request = make_request(formula, table, initial=initial, noise=noise, sigma=level, **model)
        truth = Truth.of(
            replace(request, bounds={}), params, _observed(formula, observed, noise, level)
        )
        spread = truth.spread(dispersion)
        study = assemble(truth.as_experiment(request, estimate_initial, known_sigma))
        recipes = {
            label: recipe_for(study, study.problem, *method) for label, method in chosen.items()
        }
        label = (
            str(request.sigma)
            if isinstance(level, Mapping)
            else np.nan
            if level is None
            else request.sigma
        )
        levels.append(
            montecarlo.Level(label, study, recipes, truth.unknowns_of(study), truth.means, spread)
        )
    if not levels:
        raise FormulaError("`sigma` is an empty list. Give at least one noise level.")
    estimates = montecarlo.run_levels(
        levels, replicates, seed_sequence(seed), check_alpha(alpha), n_jobs
    )
    if len(
        failed := estimates[~estimates["converged"]].drop_duplicates(
            ["sigma", "method", "replicate"]
        )
    ):
        reason = failed["message"].mode().iloc[0].split("\n")[0]
        warn(
            f"{len(failed)} simulated fits failed, and count only under "
            f"`failures`. The commonest reason: {reason}"
        )
    return MonteCarlo(estimates)


class MonteCarlo:
    """A simulation study.

    `table` has a row for each `sigma`, `method` and `parameter`: the `true` value, and the
    `mean`, `bias`, `sd`, `rmse`, `coverage` and `failures`, each with its Monte Carlo standard
    error (`_mcse`). `estimates` has a row for every single estimate.

    >>> import odeformula as odf
    >>> study = odf.monte_carlo("d(X) = -k*X", {"k": 0.5}, {"X": 8}, range(9), sigma=0.1, replicates=20, seed=1)
    >>> len(study.table), len(study.estimates), len(study.plot().axes)
    (1, 20, 1)
    """

    def __init__(self, estimates: pd.DataFrame) -> None:
        self.estimates, self.table = estimates, montecarlo.tabulate(estimates)

    def plot(self, ax: Any = None) -> Any:
        """A figure of each method's mean and standard deviation against the noise level."""
        from .._views.diagnostics import plot_simulation

        return plot_simulation(self.table, ax)

    def __repr__(self) -> str:
        return str(
            self.table.drop(columns=[c for c in self.table if c.endswith("_mcse")]).to_string(
                index=False
            )
        )
