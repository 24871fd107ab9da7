"""How often `fit("ml")` finds the optimum with no start values, beside lmfit with rough ones.

    python -m tests.benchmarks.testbed [--draws 50] [--jobs 2] [--no-peer] [FAMILY ...]

The reference is SciPy's `least_squares` on `odeint`, started from the true values. A fit succeeds
if its curve, solved by that same `odeint`, is at least as good as the reference's.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import least_squares

import odeformula as odf
from tests.benchmarks.families import FAMILIES, draw_case

SLACK = 0.05  # of -2 log-likelihood, for the solvers' and optimisers' tolerances


def deviance(case, values):
    """-2 log-likelihood, up to a constant, with a σ estimated for each observed state."""
    return len(case.data) * np.log((case.residuals(values, rtol=1e-12) ** 2).sum(axis=0)).sum()


def reference(case):
    names, truth = list(case.truth), np.array(list(case.truth.values()))
    found = least_squares(
        lambda shares: case.residuals(dict(zip(names, shares * truth)), 1e-11).ravel(),
        np.ones(len(truth)), x_scale="jac", diff_step=1e-7, max_nfev=100,
    )  # fmt: skip
    return dict(zip(names, found.x * truth))


def by_lmfit(case, seed):
    """Told the true σs, and started within a factor of 3 of each true value."""
    import lmfit

    random, start = np.random.default_rng(seed), lmfit.Parameters()
    for i, value in enumerate(case.truth.values()):
        start.add(f"p{i}", value * 3 ** random.uniform(-1, 1))

    def named(parameters):
        return dict(zip(case.truth, parameters.valuesdict().values()))

    return named(
        lmfit.minimize(lambda p: case.residuals(named(p)).ravel(), start, max_nfev=2000).params
    )


def trial(name, seed, peer):
    case = draw_case(name, seed)
    best, started = reference(case), time.process_time()
    row = {
        "family": name,
        "seed": seed,
        "hidden": case.family.hidden,
        "ours": False,
        "quiet miss": False,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", odf.OdeformulaWarning)
            fit = odf.ode(case.family.formula, case.data, initial=case.initial, t0=0).fit("ml")
        row["seconds"] = time.process_time() - started
        row["ours"] = deviance(case, fit.params) <= deviance(case, best) + SLACK
        row["quiet miss"] = not row["ours"] and not fit.notes
        row["converged"] = fit.converged
    except odf.FitError:
        row |= {"seconds": time.process_time() - started, "converged": False}
    if peer:
        squares = [(case.residuals(values) ** 2).sum() for values in (by_lmfit(case, seed), best)]
        row["lmfit"] = squares[0] <= squares[1] + SLACK
    return row


def run(families, seeds, peer, jobs=1):
    trials = (delayed(trial)(name, seed, peer) for name in families for seed in seeds)
    return pd.DataFrame(Parallel(jobs)(trials))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help="the start of a family's name")
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--no-peer", action="store_true")
    flags = parser.parse_args()
    names = [name for name in FAMILIES if name.startswith(tuple(flags.families) or "")]
    seeds = range(flags.first_seed, flags.first_seed + flags.draws)
    rows = run(names, seeds, not flags.no_peer, flags.jobs)
    figures = {column: "mean" for column in ("ours", "converged", "lmfit") if column in rows}
    figures |= {"quiet miss": "sum", "seconds": "median"}
    for key in ("family", "hidden"):
        print(rows.groupby(key, sort=False).agg(figures).round(3).to_string(), end="\n\n")
    print(f"Slowest fit: {rows['seconds'].max():.1f} s")
    print("Missed:", rows[~rows["ours"]].groupby("family")["seed"].apply(list).to_dict())


if __name__ == "__main__":
    main()
