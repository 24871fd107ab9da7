"""Answers that owe nothing to odeformula: closed forms, and SciPy's solver and optimisers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.optimize import least_squares, minimize

import odeformula as odf

DECAY = "d(X) = -k*X"
LOGISTIC = "d(log X) = a - b*X"
NERVE = "dV/dt = C*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/C"
NERVE_TRUTH = {"C": 3.0, "a": 0.34, "b": 0.2}
NERVE_START = {"V": -1.0, "R": 1.0}
ORAL = "d(gut) = -ka*gut; d(conc) = ka*gut/V - ke*conc"


def dosed(t, k, doses):
    """Decay from 0 under (time, amount, duration)s, sampled before any bolus at the same time."""
    t, total = np.asarray(t, dtype=float), 0.0
    for start, amount, duration in doses:
        since, since_end = (t - start).clip(0), (t - start - duration).clip(0)
        if duration:
            total += amount / duration / k * (np.exp(-k * since_end) - np.exp(-k * since))
        else:
            total += amount * np.exp(-k * since) * (since > 0)
    return total


def dose_table(doses, state="X", **columns):
    return pd.DataFrame(doses, columns=["t", "amount", "duration"]).assign(state=state, **columns)


def oral(t, dose, ka, volume, ke):
    t = np.asarray(t, dtype=float).clip(0)
    return dose / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def logistic(t, r, capacity, start):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * t))


def gause(times, a=0.8, b=0.0015, start=2.0):
    """The solution of LOGISTIC, by default at the paper's values."""
    return a / (b + (a / start - b) * np.exp(-a * times))


def nerve_rates(V, R, C=3.0, a=0.34, b=0.2):
    return C * (V - V**3 / 3 + R), -(V - a + b * R) / C


def solved_table(rates, initial, times):
    span, start = (times[0], times[-1]), list(initial.values())
    path = solve_ivp(lambda t, y: rates(*y), span, start, "DOP853", times, rtol=1e-12, atol=1e-13).y
    return pd.DataFrame({"t": times, **dict(zip(initial, path))})


def integral(values, times):
    return cumulative_trapezoid(np.asarray(values), np.asarray(times), initial=0)


def regress(response, *columns):
    return np.linalg.lstsq(np.column_stack(columns), response, rcond=None)[0]


def decays(starts, k=0.3, sigma=0.05, seed=0):
    """A noisy series of 8 rows for each label and initial state in `starts`."""
    t, random = np.arange(8.0), np.random.default_rng(seed)
    series = [
        pd.DataFrame({"id": [label] * 8, "t": t, "X": random.normal(x0 * np.exp(-k * t), sigma)})
        for label, x0 in starts.items()
    ]
    return pd.concat(series, ignore_index=True)


def solved(rates, start, times, breaks=(), boluses=()):
    """States (times, n) from 0, restarted at `breaks` and at (time, state, amount) `boluses`.

    `rates(t, states, middle)` also gets the middle of its stretch, by which to tell a step's side.
    """
    nodes = np.unique([0, *times, *breaks, *(time for time, _, _ in boluses)])
    states, path = np.array(start, dtype=float), {0: np.array(start, dtype=float)}
    for a, b in zip(nodes, nodes[1:]):  # noqa: RUF007
        states = states.copy()
        for time, state, amount in boluses:
            states[state] += amount * (time == a)
        steps = solve_ivp(
            rates, (a, b), states, "DOP853", args=[(a + b) / 2], rtol=1e-12, atol=1e-13
        )
        states = path[b] = steps.y[:, -1]
    return np.array([path[time] for time in times])


def jacobian(function, x, step=1e-6):
    shifts = np.diag(step * np.maximum(np.abs(x), 1e-2))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in shifts], axis=-1)


@dataclass
class Optimum:
    params: np.ndarray
    covariance: np.ndarray
    loss: float  # the sum of squares, or minus the log-likelihood

    @property
    def bse(self):
        return np.sqrt(np.diag(self.covariance))

    def error_of(self, function):
        """By the delta method."""
        slopes = np.atleast_2d(jacobian(function, self.params))
        return np.sqrt(((slopes @ self.covariance) * slopes).sum(axis=1))


def least(residuals, start, sigma=None):
    """Least squares with the standard errors of R's nls. A NaN residual is a blank cell."""
    kept = ~np.isnan(residuals(np.array(start, dtype=float)))

    def present(x):
        return np.asarray(residuals(x))[kept]

    x = least_squares(present, start, method="lm", xtol=1e-14, ftol=1e-14).x
    ssr, slopes = present(x) @ present(x), jacobian(present, x)
    variance = ssr / (kept.sum() - len(x)) if sigma is None else sigma**2
    return Optimum(x, variance * np.linalg.inv(slopes.T @ slopes), ssr)


def likeliest(log_likelihood, start):
    """Maximum likelihood, with the covariance from the observed information."""
    start = np.array(start, dtype=float)

    def loss(x):
        return -np.sum(log_likelihood(x))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 20_000}
    x = (
        start
        * minimize(lambda z: loss(z * start), start / start, (), "Nelder-Mead", options=options).x
    )
    information = jacobian(lambda z: jacobian(loss, z, 1e-4), x, 1e-4)
    return Optimum(x, np.linalg.inv(information), loss(x))


def assert_reaches(fit, optimum, errors=1e-3):
    """The estimates within 0.01 standard errors, and those within `errors`, relatively."""
    count = len(fit.params)
    assert fit.converged
    assert np.abs((fit.params - optimum.params[:count]) / optimum.bse[:count]).max() < 0.01
    assert fit.bse.to_numpy() == pytest.approx(optimum.bse[:count], rel=errors)


def assert_refused(words, call, *arguments, **options):
    with pytest.raises(odf.OdeformulaError) as raised:
        call(*arguments, **options)
    assert [word for word in words if word not in str(raised.value)] == [], raised.value
