"""The benchmark's simulated data, and each contender's whole call from a table to its estimates.

The data follow the paper's two designs, or a chain of reactions. Peers start from the true values.
"""

import timeit
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import curve_fit, least_squares

import odeformula as odf
from tests.references import LOGISTIC, NERVE, gause

FITZHUGH_TRUTH = {"C": 3.0, "a": 0.34, "b": 0.2, "V0": -1.0, "R0": 1.0}
LOGISTIC_TRUTH = {"a": 0.8, "b": 0.0015, "z0": np.log(2)}
CHAIN_SIGMA = 0.01


def fitzhugh_rates(states, _, C, a, b):
    V, R = states
    return C * (V - V**3 / 3 + R), -(V - a + b * R) / C


def log_logistic(t, a, b, z0):
    return np.log(gause(t, a, b, np.exp(z0)))


@cache
def _fitzhugh_curve(rows):
    t, (C, a, b, *start) = np.linspace(0, 20, rows), FITZHUGH_TRUTH.values()
    return t, odeint(fitzhugh_rates, start, t, (C, a, b), rtol=1e-11, atol=1e-12)


def fitzhugh_table(seed, rows=201):
    t, curve = _fitzhugh_curve(rows)
    V, R = (curve + np.random.default_rng(seed).normal(0, 0.05, curve.shape)).T
    return pd.DataFrame({"t": t, "V": V, "R": R})


def logistic_table(seed, rows=21, series=1):
    t = np.tile(np.linspace(0, 20, rows), series)
    z = log_logistic(t, **LOGISTIC_TRUTH) + np.random.default_rng(seed).normal(0, 0.2, len(t))
    return pd.DataFrame({"well": np.repeat(np.arange(series), rows), "t": t, "X": np.exp(z)})


def chain_formula(steps):
    """x1 → x2 → ..., and the last drains away."""
    later = (f"d(x{i}) = k{i - 1}*x{i - 1} - k{i}*x{i}" for i in range(2, steps + 1))
    return "\n".join(["d(x1) = -k1*x1", *later])


def chain_truth(steps):
    rates = 2 ** np.random.default_rng(0).uniform(-1, 1, steps)
    return {f"k{i}": rate for i, rate in enumerate(rates, 1)}


def chain_table(seed, steps, rows=51):
    """All of 10 units start in x1. The rows last until most have left, so every rate shows."""
    rates = np.array(list(chain_truth(steps).values()))
    t = np.linspace(0, 1.25 * np.sum(1 / rates), rows)
    step = expm(t[1] * (np.diag(rates[:-1], -1) - np.diag(rates)))
    curve = [10 * np.eye(steps)[0]]
    for _ in t[1:]:
        curve.append(step @ curve[-1])
    seen = curve + np.random.default_rng(seed).normal(0, CHAIN_SIGMA, (rows, steps))
    return pd.DataFrame({"t": t} | {f"x{i}": column for i, column in enumerate(seen.T, 1)})


def ours_chain(data, sigma=None):
    """The initial states are known, so that the rates are all that is estimated."""
    states = data.columns.drop("t")
    initial = dict.fromkeys(states, 0) | {"x1": 10}
    return ours(chain_formula(len(states)), data, "ml", initial=initial, sigma=sigma)


def ours_through_v(data):
    return ours(NERVE, data.drop(columns="R"), "ml")


def ours(formula, data, method, **arguments):
    fit = odf.ode(formula, data, **arguments).fit(method)
    return fit.params, fit.bse


def ours_each(data, method):
    each = odf.ode(LOGISTIC, data, groups="well").fit_each(method)
    return each.params, each.bse


def ours_table(data, method):
    """The table also holds each solved curve's `ssr` and cautions."""
    return odf.ode(LOGISTIC, data, groups="well").fit_each(method).table, None


def ols(formula, data):
    import statsmodels.formula.api as smf

    fit = smf.ols(formula, data).fit()
    return fit.params, fit.bse


def _lmfit(residuals, truth):
    import lmfit

    found = lmfit.minimize(lambda p: residuals(**p.valuesdict()), lmfit.create_params(**truth))
    return found.params.valuesdict(), {name: p.stderr for name, p in found.params.items()}


def lmfit_fitzhugh(data):
    t, seen = data["t"].to_numpy(), data[["V", "R"]].to_numpy()

    def residuals(C, a, b, V0, R0):
        return (odeint(fitzhugh_rates, [V0, R0], t, (C, a, b)) - seen).ravel()

    return _lmfit(residuals, FITZHUGH_TRUTH)


def _least_squares(residuals, truth, jacobian="2-point"):
    found = least_squares(residuals, list(truth.values()), jacobian, method="lm")
    variance = 2 * found.cost / (len(found.fun) - len(truth))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return dict(zip(truth, found.x)), dict(zip(truth, errors))


@cache
def _numba_rates():
    import numba

    return numba.njit(fitzhugh_rates)


def numba_fitzhugh(data):
    """`least_squares` on `odeint`, with the rates compiled in the first call."""
    t, seen, rates = data["t"].to_numpy(), data[["V", "R"]].to_numpy(), _numba_rates()

    def residuals(values):
        return (odeint(rates, values[3:], t, tuple(values[:3])) - seen).ravel()

    return _least_squares(residuals, FITZHUGH_TRUTH)


@cache
def _casadi_curve(times):
    """The curve, row after row, and its Jacobian, as functions of the five unknowns."""
    import casadi

    states, rates = casadi.SX.sym("states", 2), casadi.SX.sym("rates", 3)
    slopes = fitzhugh_rates(casadi.vertsplit(states), None, *casadi.vertsplit(rates))
    equations = {"x": states, "p": rates, "ode": casadi.vertcat(*slopes)}
    # `odeint`'s tolerances, and the methods that suit a system that is not stiff.
    options = {
        "reltol": 1.5e-8, "abstol": 1.5e-8,
        "linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional",
    }  # fmt: skip
    solve = casadi.integrator("solve", "cvodes", equations, times[0], times, options)
    values = casadi.MX.sym("values", 5)
    curve = casadi.vec(solve(x0=values[3:], p=values[:3])["xf"])
    return (
        casadi.Function("curve", [values], [curve]),
        casadi.Function("slopes", [values], [casadi.jacobian(curve, values)]),
    )


def casadi_fitzhugh(data):
    """`least_squares` on CVODES with its exact Jacobian, both built in the first call."""
    curve, jacobian = _casadi_curve(tuple(data["t"]))
    seen = data[["V", "R"]].to_numpy().ravel()
    return _least_squares(
        lambda values: curve(values).full().ravel() - seen,
        FITZHUGH_TRUTH,
        lambda values: jacobian(values).full(),
    )


def unit_seconds(repeats=15):
    """U, the unit of time: the median lmfit fit of the 201 FitzHugh-Nagumo rows."""
    fits = [partial(lmfit_fitzhugh, fitzhugh_table(seed)) for seed in range(repeats + 1)]
    return np.median([timeit.timeit(fit, number=1) for fit in fits][1:])


def lmfit_logistic(t, z):
    def residuals(a, b, z0):
        return odeint(lambda log_x, _: a - b * np.exp(log_x), [z0], t)[:, 0] - z

    return _lmfit(residuals, LOGISTIC_TRUTH)


def closed_form(t, z):
    with np.errstate(all="ignore"):
        values, covariance = curve_fit(log_logistic, t, z, list(LOGISTIC_TRUTH.values()))
    return dict(zip(LOGISTIC_TRUTH, values)), np.sqrt(np.diag(covariance))


def loop(fit, data):
    fits = [fit(w["t"].to_numpy(), np.log(w["X"].to_numpy())) for _, w in data.groupby("well")]
    return pd.DataFrame([params for params, _ in fits]), [bse for _, bse in fits]


def pysindy_fitzhugh(data):
    """Told the true terms, with smoothed derivatives. It gives no standard errors."""
    import pysindy

    library = pysindy.GeneralizedLibrary(
        [pysindy.PolynomialLibrary(1), pysindy.CustomLibrary([lambda v: v**3])],
        inputs_per_library=[[0, 1], [0]],
    )
    model = pysindy.SINDy(pysindy.STLSQ(0.03), library, pysindy.SmoothedFiniteDifference())
    rate_v, rate_r = model.fit(data[["V", "R"]].to_numpy(), data["t"].to_numpy()).coefficients()
    return {"C": rate_v[2], "a": rate_r[0] * rate_v[2], "b": -rate_r[2] * rate_v[2]}, None
