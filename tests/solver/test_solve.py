"""The solver's curves and sensitivities, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import odeformula as odf
from odeformula._solver.solve import observe, solve
from tests.references import logistic


def solved(formula, values, times, rtol=1e-10, **arguments):
    """X at the times, its derivatives in the unknowns, and the steps taken."""
    model = odf.ode(formula, {"t": times, "X": np.full(len(times), 1.234)}, t0=0, **arguments)
    problem = model._study.problem
    unknowns = np.array([[values[name] for name in model.param_names]], dtype=float)
    with np.errstate(all="ignore"):
        path = solve(problem, unknowns, True, rtol)
        means, slopes = observe(problem, path)
    slopes = dict(zip(model.param_names, slopes[0, :, 0].T))
    return means[0, :, 0], slopes, path.steps[0]


def assert_matches(exact, formula, values, times, tolerance=1e-7, **arguments):
    """`exact` takes the values in their order. Its slopes come from complex steps."""
    curve, slopes, _ = solved(formula, values, times, **arguments)
    point = np.array(list(values.values()), dtype=complex)
    assert_allclose(curve, exact(times, *point).real, rtol=tolerance, atol=1e-10)
    for j, name in enumerate(values):
        expected = exact(times, *(point + 1e-30j * np.eye(len(point))[j])).imag / 1e-30
        assert_allclose(slopes[name], expected, atol=10 * tolerance * np.abs(expected).max() + 1e-9)


def after(t, moment):
    return np.where(t > moment.real, t - moment, 0)


T = np.linspace(0.13, 9.7, 23)


@given(st.floats(0.1, 3), st.floats(-8, 8), st.floats(0.01, 2))
def test_logistic_growth_has_its_closed_form_in_any_unit(r, decades, share):
    values = {"r": r, "K": 10**decades, "X(t0)": share * 10**decades}
    assert_matches(logistic, "d(X) = r*X*(1 - X/K)", values, T)


@pytest.mark.parametrize(("k", "order"), [(1.0, 5), (1e5, 6)])
def test_the_steps_grow_with_the_tolerance_as_the_method_s_order_says(k, order):
    formula, values = "d(X) = k*(Y - X); d(Y) = Z; d(Z) = -Y", {"k": k}
    initial = {"X": 1, "Y": 1, "Z": 0}
    steps = [solved(formula, values, 20 * T, r, initial=initial)[2] for r in (1e-7, 1e-10)]
    assert np.log(1e3) / np.log(steps[1] / steps[0]) == pytest.approx(order, abs=0.8)


def test_a_stiff_system_takes_few_steps_and_has_scipy_s_curve_and_slopes():
    formula = "d(A) = -a*A + c*X*C; d(X) = a*A - b*X^2 - c*X*C; d(C) = b*X^2"
    values, times = {"a": 0.04, "c": 1e4, "b": 3e7}, np.geomspace(1e-4, 1e5, 12)

    def scipy(a, c, b):
        def rates(_, y):
            return [
                -a * y[0] + c * y[1] * y[2],
                a * y[0] - b * y[1] ** 2 - c * y[1] * y[2],
                b * y[1] ** 2,
            ]

        return solve_ivp(rates, (0, 1e5), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-20).y[1]

    curve, slopes, steps = solved(formula, values, times, initial={"A": 1, "X": 0, "C": 0})
    assert_allclose(curve, scipy(**values), rtol=1e-7)
    for name, value in values.items():
        up, down = (scipy(**values | {name: value * factor}) for factor in (1.0001, 0.9999))
        assert_allclose(slopes[name] * value / curve, (up - down) / 2e-4 / curve, atol=1e-5)
    assert steps < 5000


def test_a_lag_an_amount_and_a_duration_have_exact_slopes():
    doses = {"t": ["lag", 4], "state": "X", "amount": ["10*F", "G"], "duration": [None, "D"]}

    def exact(t, k, lag, F, G, D):
        infused = np.exp(-k * after(t, 4 + D)) - np.exp(-k * after(t, 4 + 0 * D))
        return 10 * F * (t > lag.real) * np.exp(-k * (t - lag)) + G / D / k * infused

    values = {"k": 0.4, "lag": 0.9, "F": 0.7, "G": 5, "D": 2.1}
    assert_matches(exact, "d(X) = -k*X", values, T, initial={"X": 0}, doses=pd.DataFrame(doses))


def test_a_dose_to_a_state_on_a_log_scale_has_exact_slopes():
    def exact(t, k, A, start):
        return np.log(np.exp(start - k * t) + A * (t > 3) * np.exp(-k * (t - 3)))

    doses = pd.DataFrame({"t": [3], "state": "X", "amount": "A"})
    assert_matches(exact, "d(log X) = -k", {"k": 0.4, "A": 5, "log X(t0)": 1}, T, doses=doses)


def test_a_step_in_time_has_exact_slopes():
    def exact(t, tb, a, b, start):
        return start * np.exp(-a * t - (b - a) * after(t, tb))

    values = {"tb": 3.3, "a": 0.5, "b": 0.1, "X(t0)": 7}
    assert_matches(exact, "d(X) = -where(t < tb, a, b)*X", values, T)


def test_a_threshold_on_a_state_has_exact_slopes():
    def exact(t, c, a, b, start):
        return start - a * t - (b - a) * after(t, (start - c) / a)

    values = {"c": 4, "a": 2, "b": 0.3, "X(t0)": 10}
    assert_matches(exact, "d(X) = -where(X > c, a, b)", values, T)


@pytest.mark.parametrize("rate", ["-k*(X > 0)", "-k*sign(X)", "where(X > 0, -k, 2*k)"])
def test_a_state_that_is_pushed_on_to_a_threshold_stays_there(rate):
    def exact(t, k, start):
        return start - k * t + k * after(t, start / k)

    assert_matches(exact, f"d(X) = {rate}", {"k": 2, "X(t0)": 7}, T)


def test_a_state_leaves_its_threshold_when_the_push_ends():
    def exact(t, a, k):
        return a * after(t, k / a) ** 2 / 2

    assert_matches(exact, "d(X) = a*t - k*(X > 0)", {"a": 0.5, "k": 2}, T, initial={"X": 0})


def test_a_linear_input_and_a_threshold_on_it_are_exact():
    def exact(t, a, c):
        return a * (after(t, c / 2) - after(t, 10 - c / 2))

    inputs = pd.DataFrame({"t": [0, 5, 10], "u": [0, 10, 0]})
    given = {"initial": {"X": 0}, "inputs": inputs, "interpolate": {"u": "linear"}}
    assert_matches(exact, "d(X) = a*(u > c)", {"a": 1.5, "c": 3}, T, **given)


@given(st.integers(0, 10_000))
def test_a_random_linear_system_has_its_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    a, b, c, d = 10 ** random.uniform(-2, 5, 4)
    formula = "d(Y) = -(a + b)*Y + c*X; d(X) = b*Y - (c + d)*X"
    values = {"a": a, "b": b, "c": c, "d": d}
    curve = solved(formula, values, T, initial={"Y": 1, "X": 0})[0]
    # Padded, because SciPy 1.11's formula for two rows overflows on a stiff matrix.
    expected = [expm(np.pad([[-a - b, c], [b, -c - d]], (0, 1)) * t)[1, 0] for t in T]
    assert_allclose(curve, expected, rtol=1e-6, atol=1e-13)


def test_a_state_far_smaller_than_the_others_is_as_exact():
    made = odf.simulate("d(Y) = -Y/9; d(X) = 1e-30*Y - 5*X", {}, {"Y": 1, "X": 0}, [0, *T])
    assert_allclose(made["X"][1:], 1e-30 * (np.exp(-T / 9) - np.exp(-5 * T)) / (5 - 1 / 9), 1e-8)


def test_a_solve_that_blows_up_keeps_the_rows_before():
    curve = solved("d(X) = k*X^2", {"k": 0.2, "X(t0)": 1}, T)[0]
    assert_allclose(curve[T < 5], 1 / (1 - 0.2 * T[T < 5]), rtol=1e-7)
    assert np.isnan(curve[T > 5]).all()


@pytest.mark.parametrize("a", [0.7, 3])
def test_a_state_that_all_but_dies_out_grows_back_exactly(a):
    made = odf.simulate("d(X) = where(t < 50, -a, a)*X", {"a": a}, {"X": 100}, [0, 50, 100])
    assert_allclose(made["X"], [100, 100 * np.exp(-50 * a), 100], rtol=1e-7)


def test_a_shorthand_may_take_the_logarithm_of_a_vanishing_state():
    made = odf.simulate("d(X) = -X; Y = log(X)", {}, {"X": 1}, [0, 100, 400])
    assert_allclose(made["Y"], [0, -100, -400], atol=1e-7)


def test_a_steep_logistic_switch_has_exact_slopes():
    def exact(t, k, tau):
        x = 200 * (t - tau)
        rising = np.where(x.real > 0, x, 0)
        return -k * (rising + np.log(1 + np.exp(x - 2 * rising))) / 200

    assert_matches(exact, "d(X) = -k*expit(200*(t - tau))", {"k": 2, "tau": 6}, T, initial={"X": 0})


@pytest.mark.parametrize("n", [0.2, 0.4, 0.7])
def test_a_decay_of_fractional_order_reaches_zero(n):
    values, t = {"k": 3}, T
    curve, slopes, _ = solved(f"d(X) = -k*X^{n}", values, t, 1e-8, initial={"X": 20})
    left = np.maximum(20 ** (1 - n) - 3 * (1 - n) * t, 0)
    assert_allclose(curve, left ** (1 / (1 - n)), atol=1e-5)
    # The slope is -t·Xⁿ, and X's last moments are resolved only to the solver's tolerance.
    blur = t[left > 0].max() * (1e-8 * 20) ** n
    assert_allclose(slopes["k"], -t * left ** (n / (1 - n)), atol=blur + 1e-5)


def test_a_rate_may_be_infinite_at_the_start():
    def exact(t, b, a):
        return 100 * (1 - np.exp(-((t / a) ** b)))

    formula = "d(X) = b/a*(t/a)^(b - 1)*(100 - X)"
    assert_matches(exact, formula, {"b": 0.6, "a": 3}, T, initial={"X": 0})
