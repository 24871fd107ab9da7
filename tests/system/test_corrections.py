"""E h*(Y) = h(X), checked by Gauss-Hermite quadrature and exact sums.

The truth h(X) is worked out by Python from the term's own text.
"""

import itertools

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import odeformula as odf
from odeformula._system.build import build_system
from odeformula._system.compiled import Compiled
from odeformula._system.corrections import Measurement, correct
from odeformula._system.noise import FAMILIES, normal_on
from odeformula._system.system import Context
from odeformula._system.transforms import TRANSFORMS

NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh")}
SCALES = {
    "normal": lambda x: x,
    "lognormal": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "logit": lambda x: np.log(x / (1 - x)),
}


def distribution(noise, truth, sigma):
    """Points on the noise's scale, their probabilities, and the family's variance factor."""
    if noise == "poisson":
        counts = np.arange(120.0)
        return counts, stats.poisson.pmf(counts, truth), 1.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return SCALES[noise](truth) + sigma * nodes, weights / weights.sum(), sigma**2


def family(name):
    return FAMILIES.get(name) or normal_on(TRANSFORMS[name])


def expectation(term, noises, truths=(1.3, 0.8), sigmas=(0.3, 0.2)):
    """The corrected term's mean, the true value, and the correction's stated quality."""
    system = build_system(Context(f"d(X) = {term}; d(Y) = 0", "t", (), simulated=True))
    seen = [
        Measurement(s.symbol, family(n), family(n).scale.symbol(f"u{i}"), sp.Symbol(f"v{i}"))
        for i, (s, n) in enumerate(zip(system.states, noises))
    ]
    correction = correct(system.rates[0], seen)
    function = Compiled(
        [[m.value for m in seen], [m.variance for m in seen]], [correction.corrected]
    )
    points, weights, variances = zip(*map(distribution, noises, truths, sigmas))
    values = function(np.stack(np.meshgrid(*points, indexing="ij"), -1), np.array(variances))
    truth = eval(term.replace("^", "**"), NUMPY | dict(zip("XY", truths)))
    return weights[0] @ values[..., 0] @ weights[1], truth, correction.quality


FACTORS = {
    "normal": [
        *("#", "#^2", "#^5", "(1 - #/3)^2", "exp(0.7*#)", "exp(1 - #)"),
        *("sin(2*#)", "cos(# + 1)", "cosh(#/2)", "sinh(#)"),
    ],
    "lognormal": ["#", "#^2", "1/#", "#^0.37", "sqrt(#)", "log(#)", "log(#/3)^2", "(2 - #)^2"],
    "poisson": ["#", "#^2", "#^3", "(1 - #/5)", "(# + 2)^2"],
    "log10": ["#", "#^2", "#^-1.5", "log(#)"],
    "sqrt": ["#", "#^2", "sqrt(#)", "(1 - #)"],
}


@pytest.mark.parametrize(("noise", "factor"), [(n, f) for n in FACTORS for f in FACTORS[n]])
def test_each_form_in_the_table_is_unbiased(noise, factor):
    mean, truth, quality = expectation(factor.replace("#", "X"), (noise, "normal"))
    assert quality in ("exact", "none needed")
    assert_allclose(mean, truth, rtol=1e-10)


@given(st.data())
def test_generated_sums_of_products_are_unbiased(data):
    noises = [data.draw(st.sampled_from(list(FACTORS))) for _ in "XY"]
    factors = [f.replace("#", name) for name, noise in zip("XY", noises) for f in FACTORS[noise]]
    product = st.lists(st.sampled_from(factors), min_size=1, max_size=3).map("*".join)
    term = " - 0.3*".join(data.draw(st.lists(product, min_size=1, max_size=2)))
    mean, truth, quality = expectation(term, noises)
    assert quality in ("exact", "none needed")
    assert_allclose(mean, truth, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "sin(X - Y)",
        "X^2*Y*cos(2*X + Y)*exp(X - Y)",
        "sin(X)^3*cos(X)^2",
        "sin(X + Y)*sin(X)",
        "2^X",
    ],
)
def test_waves_and_exponentials_of_two_states_are_unbiased(term):
    mean, truth, quality = expectation(term, ("normal", "normal"))
    assert quality == "exact"
    assert_allclose(mean, truth, rtol=1e-10)


@pytest.mark.parametrize(
    ("term", "noise"),
    [
        *itertools.product(
            ["X/(2 + X)", "X*Y/(1 + X + Y^2)", "exp(-X*Y)"], ["normal", "lognormal"]
        ),
        ("log(X)", "normal"),
        ("X", "logit"),
    ],
)
def test_an_approximate_correction_leaves_a_bias_of_fourth_order(term, noise):
    results = [expectation(term, (noise, noise), (0.7, 0.8), (s, s)) for s in (0.02, 0.01)]
    coarse, fine = (mean - truth for mean, truth, _ in results)
    assert results[0][2] == "approximate"
    assert coarse / fine == pytest.approx(16, rel=0.02)


def test_an_approximate_correction_of_counts_removes_most_of_the_bias():
    mean, truth, quality = expectation("X/(30 + X)", ("poisson", "normal"), (40, 1))
    counts, weights, _ = distribution("poisson", 40, None)
    assert quality == "approximate"
    assert abs(mean - truth) < 0.05 * abs(weights @ (counts / (30 + counts)) - truth)


def test_a_term_with_a_kink_is_left_as_it_is_but_its_smooth_partner_is_corrected():
    mean, truth, quality = expectation("abs(X)*Y^2", ("normal", "normal"), sigmas=(0.01, 0.3))
    assert quality == "not smooth"
    assert_allclose(mean, truth, rtol=1e-10)


def test_fitzhugh_nagumo_s_column_gains_v_times_the_variance():
    formula = "dV/dt = C*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/C"
    t = np.linspace(0, 10, 101)
    data = odf.simulate(formula, {"a": 0.2, "b": 0.2, "C": 3}, {"V": -1, "R": 1}, t)
    model = odf.ode(formula, data, sigma=0.1)
    v = data["V"].to_numpy()
    gained = model.design("bcls")["V"].design["C"] - model.design("ls")["V"].design["C"]
    integral = np.concatenate([[0], np.cumsum((v[1:] + v[:-1]) / 2 * np.diff(t))])
    assert_allclose(gained, 0.1**2 * integral, atol=1e-12)
