"""The paper's data analysis and simulations. Each study returns one tidy table."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import odeformula as odf
from tests.references import LOGISTIC

SEED = 2016

GROWTH = {"a": 0.8, "b": 0.0015}
COLONY_SIGMA = 0.23
# The paper states only the order of its bandwidth, n^(-2/7) log(n)^(-1/10), and that value is too
# small to smooth 21 points. 4 was picked for being near its PsLS columns, so it reproduces nothing;
# "dpill" is run beside it. 201 points get the same multiple of the rule.
GROWTH_BANDWIDTHS = {21: 4.0, 201: 1.98}

NERVE = "dV/dt = C*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/C"
NERVE_DESIGNS = {1: {"a": 0.34, "b": 0.2}, 2: {"a": 0.58, "b": 0.58}}
NERVE_C = {"C": 3.0}
NERVE_START = {"V": -1.0, "R": 1.0}
NERVE_TIMES = np.linspace(0, 20, 201)
NERVE_SIGMA = 0.05
STARTS = [(a, b) for a in (0.4, 0.8, 1.2) for b in (0.4, 0.8)]
# The estimates' standard deviations are below 0.02, and the local minima over 0.5 away.
NEAR_TRUTH = 0.1


def psls(bandwidth, smooth="terms"):
    return "psls", {"bandwidth": bandwidth, "smooth": smooth, "smoother": "numpy"}


def colony_models(sigma=COLONY_SIGMA):
    """Sets 1 to 3 are the colonies, and set 4 is their mean, rounded."""
    data = odf.datasets.load("paramecium")
    sets = [colony for _, colony in data.groupby("colony")]
    sets.append(data.groupby("day", as_index=False)["X"].mean().round())
    return {
        number: odf.ode(LOGISTIC, rows, time="day", initial={"X": 2}, sigma=sigma)
        for number, rows in enumerate(sets, 1)
    }


def colonies(replicates, n_jobs):
    """Table 1."""
    rows, splines = [], colony_models("spline")
    for number, model in colony_models().items():
        spline = splines[number].fit("bcls").sigma["X"]
        for method, kind in [("nls", "parametric"), ("bcls", "parametric"), ("bcls", "residual")]:
            fit = model.fit(method)
            boot = fit.bootstrap(replicates, kind, SEED, n_jobs)
            table = boot.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)
            labels = {"set": number, "method": method, "kind": kind, "spline_sigma": spline}
            rows.append(table.reset_index(names="parameter").assign(**labels, lost=boot.failures))
    return pd.concat(rows, ignore_index=True)


def growth(replicates, n_jobs):
    """Table 2 and Figure 2."""
    tables = []
    for points, bandwidth in GROWTH_BANDWIDTHS.items():
        methods = {"NLS": "nls", "BCLS": "bcls", "LS": "ls", "PsLS": psls(bandwidth)}
        if points == 21:
            methods["PsLS, dpill"] = psls("dpill")
        study = odf.monte_carlo(
            LOGISTIC,
            GROWTH,
            {"X": 2},
            np.linspace(0, 20, points),
            sigma=[0.2, 0.4, 0.6, 0.8],
            known_sigma=True,
            methods=methods,
            replicates=replicates,
            seed=SEED,
            n_jobs=n_jobs,
        )
        tables.append(study.table.assign(points=points))
    return pd.concat(tables, ignore_index=True)


def nerve(replicates, n_jobs):
    """Table 3 and Figure 4."""
    methods = {"LS": "ls", "BCLS": "bcls"}
    methods |= {f"PsLS, {h}": psls(h) for h in (0.095, 0.2, 0.37)}
    methods |= {f"PsLS, {h}, states": psls(h, "states") for h in (0.095, 0.37)}
    tables = []
    for design, truth in NERVE_DESIGNS.items():
        # The paper starts this NLS from the true values.
        start = truth | NERVE_C | {f"{name}(t0)": value for name, value in NERVE_START.items()}
        study = odf.monte_carlo(
            NERVE,
            truth | NERVE_C,
            NERVE_START,
            NERVE_TIMES,
            sigma=[NERVE_SIGMA, 0.1, 0.15],
            known_sigma=True,
            estimate_initial=True,
            methods={"NLS": ("nls", {"start": start})} | methods,
            replicates=replicates,
            seed=SEED,
            n_jobs=n_jobs,
        )
        printed = _printed_correction(truth, replicates)
        tables.append(pd.concat([study.table, printed]).assign(design=design))
    return pd.concat(tables, ignore_index=True)


def _nerve_replicates(truth, replicates):
    """One long table, with a series for each replicate."""
    plan = pd.DataFrame({"replicate": range(replicates)}).merge(
        pd.DataFrame({"t": NERVE_TIMES}), how="cross"
    )
    return odf.simulate(
        NERVE, truth | NERVE_C, NERVE_START, plan, sigma=NERVE_SIGMA, seed=SEED, groups="replicate"
    )


def _printed_correction(truth, replicates):
    """The misprinted term -3Vσ², written into the formula of an uncorrected fit."""
    formula = NERVE.replace("+ R)", f"+ R - 3*V*{NERVE_SIGMA}^2)")
    data = _nerve_replicates(truth, replicates)
    fits = odf.ode(formula, data, groups="replicate", sigma=NERVE_SIGMA).fit_each("ls").params
    table = fits[["a", "b", "C", "V(t0)", "R(t0)"]].agg(["mean", "std"]).T
    table = table.reset_index(names="parameter").rename(columns={"std": "sd"})
    return table.assign(method="BCLS as misprinted", sigma=NERVE_SIGMA, failures=0)


def starts(replicates, n_jobs):
    """Table 4: NLS for a and b, from R alone."""
    methods = {f"{a}, {b}": ("nls", {"start": {"a": a, "b": b}}) for a, b in STARTS}
    rows = []
    for design, truth in NERVE_DESIGNS.items():
        study = odf.monte_carlo(
            NERVE,
            truth,
            NERVE_START,
            NERVE_TIMES,
            sigma=NERVE_SIGMA,
            observed="R",
            fixed=NERVE_C,
            methods=methods,
            replicates=replicates,
            seed=SEED,
            n_jobs=n_jobs,
        )
        fits = {
            start: part.pivot_table("estimate", ["replicate", "converged"], "parameter")
            for start, part in study.estimates.groupby("method")
        }
        fits = {start: table.reset_index() for start, table in fits.items()}
        fits["BCLS"] = _from_bcls(truth, replicates, n_jobs)
        rows += [
            {"design": design, "start": start} | _destinations(table, truth, replicates)
            for start, table in fits.items()
        ]
    return pd.DataFrame(rows)


def _from_bcls(truth, replicates, n_jobs):
    """NLS on each replicate's R, from its own BCLS estimates.

    `start` is the same for every series, so a and b are written as multiples of those
    estimates, which are data columns, and the multiples start at 1.
    """
    data = _nerve_replicates(truth, replicates)
    each = odf.ode(NERVE, data, groups="replicate", sigma=NERVE_SIGMA).fit_each("bcls")
    direct = each.params.reset_index()
    data = data[["replicate", "t", "R"]].merge(direct[["replicate", "a", "b"]])
    formula = NERVE.replace("a + b*R", "ka*a + kb*b*R")
    model = odf.ode(formula, data, groups="replicate", initial=NERVE_START, fixed=NERVE_C)
    fits = model.fit_each("nls", n_jobs, start={"ka": 1, "kb": 1}).table
    return fits.assign(a=fits["ka"] * direct["a"], b=fits["kb"] * direct["b"])


def _destinations(fits, truth, replicates):
    """The shares that converged, and did so at the truth; the moments of the larger party."""
    found = fits.loc[fits["converged"], ["a", "b"]]
    true = ((found - pd.Series(truth)).abs() < NEAR_TRUTH).all(axis=1)
    most = found[true == (true.mean() > 0.5)]
    shares = {"converged": len(found) / replicates, "at_truth": true.sum() / replicates}
    return shares | most.mean().to_dict() | most.std().add_suffix("_sd").to_dict()


def coverage(replicates, n_jobs):
    """Not in the paper: how often BCLS's bootstrap intervals cover, on Table 2's first design."""
    rows = Parallel(n_jobs)(delayed(_covered)(number, replicates) for number in range(replicates))
    return pd.concat(rows).groupby(level=["kind", "interval"], sort=False).mean().reset_index()


def _covered(number, replicates):
    random, rows = np.random.default_rng([SEED, number]), {}
    data = odf.simulate(LOGISTIC, GROWTH, {"X": 2}, range(21), sigma=0.2, seed=random)
    fit = odf.ode(LOGISTIC, data, initial={"X": 2}).fit("bcls")
    rows["none", "conf_int()"] = fit.conf_int()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", odf.OdeformulaWarning)  # a cautioned interval counts too
        for kind in ("parametric", "residual"):
            boot = fit.bootstrap(replicates, kind, random)
            rows |= {(kind, how): boot.conf_int(method=how) for how in ("percentile", "basic")}
    true = pd.Series(GROWTH)
    covered = {key: (ends[0] <= true) & (true <= ends[1]) for key, ends in rows.items()}
    return pd.DataFrame(covered).T.rename_axis(["kind", "interval"])


STUDIES = {study.__name__: study for study in (colonies, growth, nerve, starts, coverage)}
