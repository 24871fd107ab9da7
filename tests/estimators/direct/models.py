"""The paper's two models, and data for them that odeformula had no part in."""

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid, solve_ivp

LOGISTIC = "d(log X) = a - b*X"
NERVE = "dV/dt = C*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/C"
NERVE_TRUTH = {"C": 3.0, "a": 0.34, "b": 0.2}
NERVE_START = {"V": -1.0, "R": 1.0}


def logistic(times, a=0.8, b=0.0015, start=2.0):
    return a / (b + (a / start - b) * np.exp(-a * times))


def nerve_rates(V, R):
    return 3 * (V - V**3 / 3 + R), -(V - 0.34 + 0.2 * R) / 3


def solved(rates, initial, times):
    span, start = (times[0], times[-1]), list(initial.values())
    path = solve_ivp(lambda t, y: rates(*y), span, start, "DOP853", times, rtol=1e-12, atol=1e-13).y
    return pd.DataFrame({"t": times, **dict(zip(initial, path))})


def integral(values, times):
    return cumulative_trapezoid(np.asarray(values), np.asarray(times), initial=0)


def regress(response, *columns):
    return np.linalg.lstsq(np.column_stack(columns), response, rcond=None)[0]
