"""How often intervals cover, and a null effect is called significant, in simulated experiments.

    python -m tests.benchmarks.experiments [pooled] [null] [varied] [outbreak]

The data come from closed forms and SciPy's solver, and every fit is given no start values. A fit
that fails counts against the rate: as a miss, or as a false alarm.
"""

import argparse
import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import odeformula as odf
from tests.references import LOGISTIC, gause

DAYS = np.arange(21.0)
GROWTH = {"a": 0.8, "b": 0.0015}
SEIR = """
b = where(t < 30, b1, b2)
d(S) = -b*S*I/N
d(E) = b*S*I/N - kappa*E
d(I) = kappa*E - gamma*I
d(total) = kappa*E
cases = change(total)
"""
EPIDEMIC = {"b1": 0.6, "b2": 0.12, "E(t0)": 40.0}
KNOWN = {"N": 1e5, "kappa": 0.25, "gamma": 0.2}


def logistic_series(random, rates, sigma):
    """A series for each rate, from X(0) = 2, with lognormal noise."""
    a = rates[:, None]
    curves = gause(DAYS, a, GROWTH["b"])
    measured = curves * random.lognormal(0, sigma, curves.shape)
    wells = np.repeat(np.arange(len(rates)), len(DAYS))
    return pd.DataFrame({"well": wells, "t": np.tile(DAYS, len(rates)), "X": measured.ravel()})


def covers(fit, truth, label):
    limits = fit.conf_int()
    return {
        f"{label} covers {name}": fit.converged and limits[0][name] <= value <= limits[1][name]
        for name, value in truth.items()
    }


def pooled(random):
    """20 logistic series of 21 points, σ = 0.2, 30% of cells blank, initial states estimated."""
    data = logistic_series(random, np.full(20, GROWTH["a"]), 0.2)
    data.loc[random.permutation(len(data))[: round(0.3 * len(data))], "X"] = np.nan
    model = odf.ode(LOGISTIC, data, groups="well")
    default = model.fit()
    with warnings.catch_warnings():  # the warnings that are counted are the default method's
        warnings.filterwarnings("ignore", "This direct fit is grossly off")
        return covers(default, GROWTH, "default") | covers(model.fit("bcls"), GROWTH, "bcls")


def strains(variation, random):
    """Two strains of 20 wells that do not differ; each well's rate varies about the common one."""
    data = logistic_series(random, GROWTH["a"] * random.normal(1, variation, 40), 0.2)
    data["strain"] = np.where(data["well"] < 20, "A", "B")
    model = odf.ode(f"{LOGISTIC}; a ~ 1 + C(strain)", data, groups="well")
    fits = {"default": model.fit(), "nonrobust": model.fit(cov_type="nonrobust")}
    return {
        f"{label} finds an effect": not (fit.converged and fit.pvalues["a~C(strain)[T.B]"] >= 0.05)
        for label, fit in fits.items()
    }


@cache
def daily_cases():
    """The true mean of the new cases on days 1 to 60."""
    size, kappa, gamma = KNOWN.values()

    def rates(_, states, b):
        susceptible, exposed, infectious, _ = states
        infections, onsets = b * susceptible * infectious / size, kappa * exposed
        return [-infections, infections - onsets, onsets - gamma * infectious, onsets]

    solve = partial(solve_ivp, rates, (0, 30), t_eval=range(31), rtol=1e-11, atol=1e-9)
    seeded = EPIDEMIC["E(t0)"]
    before = solve([size - seeded, seeded, 0, 0], args=[EPIDEMIC["b1"]]).y
    after = solve(before[:, -1], args=[EPIDEMIC["b2"]]).y
    return np.concatenate([np.diff(before[3]), np.diff(after[3])])


def outbreak(random):
    """SEIR, seen only as 60 days of Poisson new cases, with a lockdown on day 30."""
    data = {"t": np.arange(1, 61), "cases": random.poisson(daily_cases())}
    initial = {"S": "N - E", "I": 0}
    fit = odf.ode(SEIR, data, t0=0, initial=initial, fixed=KNOWN, noise="poisson").fit()
    return covers(fit, EPIDEMIC, "default")


# Each study, its seed, and its replicates.
STUDIES = {
    "pooled": (pooled, 1, 1000),
    "null": (partial(strains, 0), 2, 1000),
    "varied": (partial(strains, 0.05), 3, 1000),
    "outbreak": (outbreak, 4, 1000),
}


def run(name, replicates=None):
    """A row for each outcome: its rate in percent, and that rate's Monte Carlo standard error."""
    study, seed, usual = STUDIES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", odf.OdeformulaWarning)
        rows = [study(np.random.default_rng([seed, i])) for i in range(replicates or usual)]
    rate = pd.DataFrame(rows).mean()
    error = np.sqrt(rate * (1 - rate) / len(rows))
    table = pd.DataFrame({"percent": 100 * rate, "mcse": 100 * error})
    return table.assign(replicates=len(rows), warnings=len(caught))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    for name in options.studies or STUDIES:
        started = time.process_time()
        table = run(name, options.replicates).round(1).to_string()
        print(f"{name} ({time.process_time() - started:.0f} s of CPU)\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
