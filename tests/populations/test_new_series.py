"""Predictions at new covariates, times on curves, and profiles of derived quantities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import odeformula as odf

ORAL = "d(gut) = -ka*gut; d(A) = ka*gut - k*A"


def grouped(formula, params, **columns):
    times = pd.DataFrame(columns).merge(pd.DataFrame({"t": range(8)}), how="cross")
    return odf.simulate(
        formula, params, {"c": 1}, times, sigma=0.01, seed=1, groups=next(iter(columns))
    )


def test_an_arrhenius_fit_predicts_at_a_new_temperature():
    formula = "d(c) = -a*exp(-e*(1/T - 1/320))*c"
    data = grouped(formula, {"a": 0.2, "e": 5000}, T=[310, 320, 330])
    fit = odf.ode(formula, data, groups="T", initial={"c": 1}).fit()
    found = fit.get_prediction({"T": [298, 320], "t": [5, 5]})
    expected = fit.derive([f"exp(-5*a*exp(-e*(1/{T} - 1/320)))" for T in (298, 320)])
    assert_allclose(found.predicted_mean, expected["estimate"])
    assert_allclose(found.se_mean, expected["std_err"], rtol=1e-5)


def test_a_factor_predicts_for_its_levels_and_no_other():
    formula, true = "d(c) = -k*c; k ~ C(diet)", {"k~Intercept": 0.1, "k~C(diet)[T.2]": 0.2}
    fit = odf.ode(
        formula, grouped(formula, true, id=[1, 2, 3, 4], diet=[1, 1, 2, 2]), groups="id"
    ).fit()
    rows = pd.DataFrame({"diet": [2.0, 1.0], "t": 3}, index=["b", "a"])
    found = fit.predict(rows, initial={"c": 5})
    assert found.index.tolist() == ["b", "a"]
    assert_allclose(found["c"], 5 * np.exp(-3 * np.cumsum(fit.params[:2])[::-1]))
    switched = fit.predict({"id": [1], "diet": [2], "t": [3]})["c"][0]
    assert switched == pytest.approx(fit.params["c(t0)[1]"] * found["c"]["b"] / 5)
    with pytest.raises(odf.DataError, match="give 'c' in `initial`"):
        fit.predict(rows)
    with pytest.raises(odf.FormulaError, match="never saw the level '3'"):
        fit.predict({"diet": [3], "t": [1]}, initial={"c": 1})


@pytest.fixture(scope="module")
def oral():
    start = {"gut": 10, "A": 0}
    data = odf.simulate(
        ORAL, {"ka": 1.2, "k": 0.2}, start, np.arange(0, 8, 0.5), sigma={"A": 0.5}, seed=1
    )
    return odf.ode(ORAL, data[["t", "A"]], initial=start).fit()


@pytest.mark.parametrize(
    ("moment", "closed"),
    [
        ("time_of_max(A)", "log(ka/k)/(ka - k)"),
        ("time_of(gut, gut(0)/2)", "log(2)/ka"),
        ("time_of(gut, 1e-5)", "log(1e6)/ka"),
        ("A(time_of_max(A))", "10*(k/ka)^(k/(ka - k))"),
    ],
)
def test_a_time_on_a_curve_has_its_closed_form(oral, moment, closed):
    assert_allclose(oral.derive(moment), oral.derive(closed), rtol=1e-3)


def test_a_level_that_is_never_reached_has_no_time(oral):
    with pytest.warns(odf.OdeformulaWarning, match="no finite value"):
        assert oral.derive("time_of(A, 50)").isna().all(axis=None)


def test_an_interval_on_the_log_scale(oral):
    ends = ["ci_lower", "ci_upper"]
    assert_allclose(oral.derive("1/k", scale="log")[ends], np.exp(oral.derive("log(1/k)")[ends]))


def test_the_profile_of_a_function_is_the_function_of_the_profile(oral):
    ends = oral.profile(["ka", "time_of(gut, 5)"]).conf_int()
    assert_allclose(ends.iloc[1], np.log(2) / ends.iloc[0][::-1], rtol=2e-3)


def test_the_profile_of_a_point_is_that_of_the_model_which_starts_there():
    data = {"t": range(6), "X": [8.1, 5.2, 2.6, 2.1, 0.7, 0.9]}
    other = odf.ode("d(X) = -k*X", data, initial={"X": "x3*exp(3*k)"}).fit("ml").profile("x3")
    assert_allclose(
        odf.ode("d(X) = -k*X", data).fit("ml").profile("X(3)").conf_int(),
        other.conf_int(),
        rtol=2e-3,
    )


@pytest.fixture(scope="module")
def warmed():
    formula, true = "d(c) = -k*c; k ~ 0 + temp", {"k~temp": 0.01}
    data = grouped(formula, true, well=[1, 2, 3], temp=[10, 20, 30])
    return odf.ode(formula, data, groups="well", initial={"c": 1}).fit()


@pytest.mark.parametrize("well", [1, "new"])
def test_a_covariate_does_not_split_a_named_series(warmed, well):
    with pytest.raises(odf.DataError, match=r"'temp', row 1.*changes inside a series"):
        warmed.predict({"well": [well] * 2, "temp": [10, 30], "t": [0, 4]})


def test_a_covariate_is_found_in_another_letter_case(warmed):
    found = warmed.predict({"well": [1], "Temp": [40], "t": [2]})["c"][0]
    assert found == pytest.approx(np.exp(-80 * warmed.params.iloc[0]))


@pytest.mark.parametrize("groups", ["well", "T"])
def test_a_temperature_called_t_is_not_the_time(groups):
    formula = "d(c) = -k*T*c"
    data = grouped(formula, {"k": 0.01}, well=[1, 2, 3], T=[10, 20, 30])
    fit = odf.ode(formula, data, groups=groups, initial={"c": 1}).fit()
    rate = fit.params["k"]
    for times in ([2], {"t": [2]}):
        assert_allclose(fit.predict(times)["c"], np.exp(-2 * rate * np.array([10, 20, 30])))
    assert_allclose(fit.predict({"T": [40], "t": [2]})["c"], np.exp(-80 * rate))
    if groups == "T":
        with pytest.raises(odf.DataError, match="'T' is a group"):
            fit.predict([25], doses={"T": [20], "state": ["c"], "amount": [1]})
    one = data.query("well == 2")[["t", "c"]]
    for time in ("t", "time"):
        fit = odf.ode(formula, one, inputs={time: [0, 9], "T": [20, 20]}).fit("ml")
        assert fit.params["k"] == pytest.approx(0.01, rel=0.05)
