"""Simulated problems from thirteen model families, with random parameters, units and sampling.

Each family's rates are written again in plain Python, so that the data and the reference fits
owe nothing to odeformula.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.integrate import odeint


@dataclass(frozen=True)
class Family:
    formula: str
    rates: Callable
    # name: (low, high, power of the time unit, power of the state unit)
    parameters: dict
    initial: dict  # state: (low, high), in the state unit
    span: tuple
    rows: tuple
    observed: tuple
    known: tuple = ()  # the initial states that the fit is told
    scaled: bool = True  # whether the states have a unit at all
    geometric: float = 0.0  # if not 0, times rise geometrically from this share of the span
    per_time: tuple = field(default=())  # states that are rates

    @property
    def hidden(self):
        return len(self.observed) < len(self.initial)


def _rate(low, high):
    return low, high, -1, 0


FAMILIES = {
    "logistic": Family(
        "d(X) = r*X*(1 - X/K)",
        lambda X, r, K: [r * X * (1 - X / K)],
        {"r": _rate(0.4, 1.2), "K": (50, 500, 0, 1)},
        {"X": (1, 10)}, (14, 25), (10, 40), ("X",),
    ),
    "Gompertz": Family(
        "d(X) = r*X*log(K/X)",
        lambda X, r, K: [r * X * np.log(K / X)],
        {"r": _rate(0.15, 0.5), "K": (50, 500, 0, 1)},
        {"X": (2, 10)}, (14, 25), (10, 40), ("X",),
    ),
    "Richards": Family(
        "d(X) = r*X*(1 - (X/K)^nu)",
        lambda X, r, K, nu: [r * X * (1 - (X / K) ** nu)],
        {"r": _rate(0.4, 0.9), "K": (80, 300, 0, 1), "nu": (0.6, 3, 0, 0)},
        {"X": (3, 10)}, (14, 22), (25, 60), ("X",),
    ),
    "Michaelis-Menten": Family(
        "d(S) = -Vmax*S/(Km + S)",
        lambda S, Vmax, Km: [-Vmax * S / (Km + S)],
        {"Vmax": (0.8, 2, -1, 1), "Km": (1.5, 6, 0, 1)},
        {"S": (8, 14)}, (16, 26), (15, 50), ("S",),
    ),
    "Lotka-Volterra": Family(
        "d(x) = a*x - b*x*y; d(y) = c*x*y - m*y",
        lambda x, y, a, b, c, m: [a * x - b * x * y, c * x * y - m * y],
        {"a": _rate(0.5, 1.2), "b": (0.3, 0.8, -1, -1), "c": (0.2, 0.6, -1, -1),
         "m": _rate(0.5, 1.2)},
        {"x": (3, 6), "y": (0.5, 1)}, (20, 60), (50, 120), ("x", "y"),
    ),
    "FitzHugh-Nagumo": Family(
        "d(V) = C*(V - V^3/3 + R); d(R) = -D*(V - a + b*R)",
        lambda V, R, C, D, a, b: [C * (V - V**3 / 3 + R), -D * (V - a + b * R)],
        {"C": _rate(2, 4), "D": _rate(0.25, 0.5), "a": (0.1, 0.4, 0, 0), "b": (0.1, 0.4, 0, 0)},
        {"V": (-1.5, -0.5), "R": (0.5, 1.2)}, (15, 40), (60, 200), ("V", "R"), scaled=False,
    ),
    "Lorenz": Family(
        "d(x) = s*(y - x); d(y) = r*x - q*x*z - m*y; d(z) = q*x*y - b*z",
        lambda x, y, z, s, r, q, m, b: [s * (y - x), r * x - q * x * z - m * y, q * x * y - b * z],
        {"s": _rate(8, 12), "r": _rate(25, 32), "q": (0.8, 1.2, -1, -1),
         "m": _rate(0.9, 1.1), "b": _rate(2.2, 3)},
        {"x": (-9, -5), "y": (4, 9), "z": (20, 30)}, (3, 8), (100, 250), ("x", "y", "z"),
    ),
    "Robertson": Family(
        "d(A) = -k1*A + k3*B*C; d(B) = k1*A - k2*B^2 - k3*B*C; d(C) = k2*B^2",
        lambda A, B, C, k1, k2, k3: [-k1 * A + k3 * B * C,
                                     k1 * A - k2 * B**2 - k3 * B * C, k2 * B**2],
        {"k1": _rate(0.02, 0.08), "k2": (1.5e7, 6e7, -1, -1), "k3": (5e3, 2e4, -1, -1)},
        {"A": (1, 1), "B": (0, 0), "C": (0, 0)}, (40, 4000), (15, 40), ("A", "B", "C"),
        known=("A", "B", "C"), geometric=1e-5,
    ),
    "SIR, seen through I": Family(
        "d(S) = -beta*S*I; d(I) = beta*S*I - gamma*I",
        lambda S, Y, beta, gamma: [-beta * S * Y, beta * S * Y - gamma * Y],
        {"beta": (5e-4, 1.5e-3, -1, -1), "gamma": _rate(0.1, 0.3)},
        {"S": (800, 1500), "I": (1, 10)}, (30, 60), (15, 60), ("I",),
    ),
    "SEIR, seen through I": Family(
        "d(S) = -beta*S*I; d(E) = beta*S*I - sigma*E; d(I) = sigma*E - gamma*I",
        lambda S, E, Y, beta, sigma, gamma: [-beta * S * Y, beta * S * Y - sigma * E,
                                             sigma * E - gamma * Y],
        {"beta": (6e-5, 1.5e-4, -1, -1), "sigma": _rate(0.2, 0.6), "gamma": _rate(0.1, 0.3)},
        {"S": (8e3, 1.2e4), "E": (0, 0), "I": (1, 20)}, (70, 120), (25, 90), ("I",),
        known=("S", "E", "I"),
    ),
    "oral absorption": Family(
        "d(gut) = -ka*gut; d(conc) = ka*gut/V - ke*conc",
        lambda gut, conc, ka, V, ke: [-ka * gut, ka * gut / V - ke * conc],
        {"ka": _rate(0.6, 3), "V": (0.3, 50, 0, 0), "ke": _rate(0.05, 0.25)},
        {"gut": (4, 400), "conc": (0, 0)}, (20, 36), (9, 20), ("conc",),
        known=("gut", "conc"), geometric=0.01,
    ),
    "two compartments": Family(
        "d(c) = -(k10 + k12)*c + k21*p; d(p) = k12*c - k21*p",
        lambda c, p, k10, k12, k21: [-(k10 + k12) * c + k21 * p, k12 * c - k21 * p],
        {"k10": _rate(0.1, 0.5), "k12": _rate(0.5, 2), "k21": _rate(0.2, 1)},
        {"c": (5, 50), "p": (0, 0)}, (15, 30), (14, 30), ("c",), known=("p",), geometric=0.004,
    ),
    "damped oscillator": Family(
        "d(x) = v; d(v) = -k*x - c*v",
        lambda x, v, k, c: [v, -k * x - c * v],
        {"k": (1, 16, -2, 0), "c": _rate(0.05, 0.4)},
        {"x": (0.5, 2), "v": (-2, 2)}, (12, 30), (70, 200), ("x",), per_time=("v",),
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Case:
    family: Family
    data: pd.DataFrame
    truth: dict  # of the unknowns, under odeformula's names
    initial: dict  # the known initial states
    sigma: np.ndarray
    sizes: np.ndarray  # of the states, for the solver's tolerance

    def residuals(self, values, rtol=1e-9):
        """Over σ, as (rows, observed). A solve that fails counts as far from the data."""
        states = list(self.family.initial)
        start = [self.initial[s] if s in self.initial else values[f"{s}(t0)"] for s in states]
        parameters = [values[name] for name in self.family.parameters]
        path = solve(self.family, parameters, start, self.data["t"], self.sizes, rtol)
        curve = path[:, [states.index(name) for name in self.family.observed]]
        errors = (self.data[list(self.family.observed)].to_numpy() - curve) / self.sigma
        return np.clip(np.nan_to_num(errors, nan=1e6), -1e6, 1e6)


def solve(family, parameters, start, times, sizes, rtol):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        path, report = odeint(
            lambda states, _: family.rates(*states, *parameters), start, np.append(0, times),
            rtol=rtol, atol=0.01 * rtol * sizes, mxstep=5000, full_output=True,
        )  # fmt: skip
    return path[1:] if report["message"] == "Integration successful." else np.nan * path[1:]


def draw_case(name, seed):
    family, random = FAMILIES[name], np.random.default_rng([seed, list(FAMILIES).index(name)])

    def between(low, high):
        return (
            np.exp(random.uniform(*np.log([low, high]))) if low > 0 else random.uniform(low, high)
        )

    clock, unit = between(1e-3, 1e3), between(1e-4, 1e4) if family.scaled else 1.0
    parameters = {
        key: between(low, high) * clock**per_time * unit**per_unit
        for key, (low, high, per_time, per_unit) in family.parameters.items()
    }
    start = {
        s: between(*ends) * unit / clock ** (s in family.per_time)
        for s, ends in family.initial.items()
    }
    span, rows = between(*family.span) * clock, int(between(*family.rows))
    shares = (
        np.arange(rows)
        + random.integers(2) * random.uniform(-0.45, 0.45, rows) * (np.arange(rows) > 0)
    ) / (rows - 1)
    times = span * (family.geometric ** (1 - shares) if family.geometric else shares)
    path = solve(family, parameters.values(), list(start.values()), times, 1e-6 * unit, 1e-12)
    seen = path[:, [list(start).index(s) for s in family.observed]]
    sigma = between(0.005, 0.04) * np.ptp(seen, axis=0)
    data = pd.DataFrame(seen + sigma * random.standard_normal(seen.shape), columns=family.observed)
    truth = parameters | {f"{s}(t0)": value for s, value in start.items() if s not in family.known}
    known = {s: start[s] for s in family.known}
    return Case(family, data.assign(t=times), truth, known, sigma, np.abs(path).max(axis=0))
