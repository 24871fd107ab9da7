"""`predict` and `get_prediction`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import odeformula as odf
from tests.references import (
    DECAY,
    assert_refused,
    decays,
    dose_table,
    dosed,
    least,
)

FED = "d(X) = -k*X + b*u"


@pytest.fixture(scope="module")
def data():
    return decays({"b": 5, "a": 9})


@pytest.fixture(scope="module")
def fit(data):
    return odf.ode(f"{DECAY}; twice = 2*X", data, groups="id").fit()


def curve(p, labels, t):
    return np.where(np.array(labels) == "a", p[1], p[2]) * np.exp(-p[0] * np.array(t))


def test_a_list_of_times_serves_every_series_in_the_order_given(fit):
    table = fit.predict([20, 0.5, 20])
    assert table.columns.tolist() == ["id", "t", "X", "twice"]
    assert (table["id"].tolist(), table["t"].tolist()) == (list("aaabbb"), [20, 0.5, 20] * 2)
    true = curve(fit.params.to_numpy(), table["id"], table["t"])
    np.testing.assert_allclose(table[["X", "twice"]], np.c_[true, 2 * true], rtol=1e-8)


@pytest.mark.parametrize("labels", ["bab", "bbb"])
def test_a_table_of_times_keeps_its_rows_and_index(fit, labels):
    asked = pd.DataFrame({"t": [9, 1, 2], "id": list(labels)}, index=[7, 7, 3])
    table = fit.predict(asked)
    assert table.index.equals(asked.index)
    np.testing.assert_allclose(table["X"], curve(fit.params.to_numpy(), asked["id"], asked["t"]))


def test_bands_are_the_delta_method_s(data, fit):
    optimum = least(lambda p: data["X"] - curve(p, data["id"], data["t"]), [0.3, 9, 5])
    frame = fit.get_prediction([12, 0, 2.5]).summary_frame(alpha=0.1)
    x, twice = (frame[frame["name"] == name] for name in ("X", "twice"))
    errors, critical = optimum.error_of(lambda p: curve(p, x["id"], x["t"])), stats.t.ppf(0.95, 13)
    np.testing.assert_allclose(x["mean_se"], errors, rtol=1e-3)
    np.testing.assert_allclose(twice["mean_se"], 2 * errors, rtol=1e-3)
    np.testing.assert_allclose(x["mean"] - x["mean_ci_lower"], critical * errors, rtol=1e-3)
    reach = critical * np.hypot(errors, np.sqrt(optimum.loss / 13))
    np.testing.assert_allclose(x["obs_ci_upper"] - x["mean"], reach, rtol=1e-3)
    assert twice["obs_ci_lower"].isna().all()


def test_a_log_linear_model_s_bands_are_statsmodels_weighted_regression_s():
    data, new = decays({"a": 9}), pd.DataFrame({"t": [10, 0.5], "w": 0.25})
    data["w"] = 1 + data["t"]
    fit = odf.ode("d(log X) = -k", data, weights="w").fit()
    theirs = smf.wls("np.log(X) ~ t", data, weights=data["w"]).fit()
    theirs = theirs.get_prediction(new, weights=0.25).summary_frame().drop(columns="mean_se")
    np.testing.assert_allclose(
        fit.get_prediction(new).summary_frame()[theirs.columns], np.exp(theirs), rtol=1e-6
    )
    assert np.isnan(fit.get_prediction([1]).conf_int(obs=True)).all()  # its weight is not known


def test_a_count_s_bands_are_a_poisson_regression_s():
    data = pd.DataFrame({"t": np.arange(200) / 20})
    data["X"] = np.random.default_rng(0).poisson(40 * np.exp(-0.3 * data["t"]))
    ours = odf.ode("d(log X) = -k", data, noise="poisson").fit().get_prediction([2, 9])
    theirs = smf.poisson("X ~ t", data).fit(disp=0).get_prediction(pd.DataFrame({"t": [2, 9]}))
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-5)
    limits = stats.poisson.ppf([0.025, 0.975], ours.predicted_mean[:, None])
    np.testing.assert_allclose(ours.conf_int(obs=True), limits, atol=1)


def test_a_new_initial_state_is_certain(fit):
    frame = fit.get_prediction([0, 2], initial={"X": 100}).summary_frame().query("name == 'X'")
    later = 100 * np.exp(-2 * fit.params["k"])
    np.testing.assert_allclose(frame["mean"], [100, later] * 2)
    np.testing.assert_allclose(frame["mean_se"], [0, 2 * later * fit.bse["k"]] * 2, rtol=1e-5)


@pytest.fixture(scope="module")
def dosing():
    t = np.arange(1.0, 9)
    data = {"t": t, "X": np.random.default_rng(0).normal(dosed(t, 0.3, [(0, 10, 0)]), 0.05)}
    return odf.ode(DECAY, data, initial={"X": 0}, doses=dose_table([(0, "F*20", 0)])).fit()


def test_new_doses_replace_the_old_and_leave_the_fit_as_it_was(dosing):
    (k, share), t, before = dosing.params, [3, 30, 24], dosing.predict()
    doses = dose_table([(0, "F*40", 0), (24, 5, 2)])
    true = dosed(t, k, [(0, share * 40, 0), (24, 5, 2)])
    np.testing.assert_allclose(dosing.predict(t, doses=doses)["X"], true, rtol=1e-8)
    assert dosing.predict(t, doses=pd.DataFrame())["X"].tolist() == [0, 0, 0]
    assert dosing.predict().equals(before)


def test_a_band_has_no_spike_at_a_dose_whose_time_is_estimated():
    t = np.arange(1.0, 9)
    x = np.random.default_rng(0).normal(dosed(t, 0.3, [(1.4, 10, 0)]), 0.05)
    doses = dose_table([("lag", 10, 0)])
    fit = odf.ode(DECAY, {"t": t, "X": x}, t0=0, initial={"X": 0}, doses=doses).fit()
    (k, lag), error = fit.params, fit.bse["lag"]
    errors = fit.get_prediction([lag - 1e-9, lag, lag + 1e-9]).se_mean
    assert errors == pytest.approx([0, 0, 10 * k * error], rel=1e-3)


def test_bands_that_take_a_smoothed_start_as_exact_warn(data):
    fit = odf.ode(DECAY, data, groups="id").fit("psls", smoother="numpy", bandwidth=1)
    for call in (lambda: fit.get_prediction([1]), lambda: fit.derive("X(1)")):
        with pytest.warns(odf.OdeformulaWarning, match="too small"):
            call()


def test_twice_the_dose_has_twice_the_standard_error(dosing):
    doubled = dosing.get_prediction([3], doses=dose_table([(0, "F*40", 0)]))
    assert doubled.se_mean == pytest.approx(2 * dosing.get_prediction([3]).se_mean, rel=1e-5)


@pytest.mark.parametrize(
    ("dose", "words"),
    [
        ((-1, 1, 0), ["before t0"]),
        (("-k", 1, 0), ["before t0"]),
        ((0, 1, "-k"), ["duration", "positive"]),
        ((0, "G", 0), ["no 'G'"]),
    ],
)
def test_a_new_dose_that_cannot_be_given_is_refused(dosing, dose, words):
    assert_refused(words, dosing.predict, [3], doses=dose_table([dose]))


@pytest.fixture(scope="module")
def feeding():
    """One tank is fed from t = 2 to 3 and from 5 on, and the other never."""
    data = decays({"fed": 9, "not": 9}, sigma=0.01)
    data["u"] = [0, 0, 1, 0, 0, 1, 1, 1] + [0] * 8
    data.loc[:7, "X"] += 2 * dosed(range(8), 0.3, [(2, 1, 1), (5, 9, 9)])
    return data, odf.ode(FED, data, groups="id", initial={"X": 9}).fit()


@pytest.mark.parametrize("rows", [[7], [5, 6, 7], [0, 4, 7], [15, 4, 3]])
def test_some_of_the_data_s_rows_are_predicted_as_they_were_fitted(feeding, rows):
    data, fit = feeding
    np.testing.assert_allclose(fit.predict(data.loc[rows])["X"], fit.fittedvalues["X"][rows])


def test_new_inputs_replace_only_those_of_their_series(feeding):
    fit, new = feeding[1], pd.DataFrame({"id": "not", "t": [0, 1, 6], "u": [3, 0, 0]})
    k, b = fit.params
    true = 9 * np.exp(-6 * k) + b * dosed(6, k, [(0, 3, 1)])
    table = fit.predict([6], inputs=new)
    assert table["X"].tolist() == pytest.approx([fit.fittedvalues["X"][6], true])
    assert fit.predict(new)["X"].iloc[-1] == pytest.approx(true)


def test_an_input_is_never_guessed_before_or_beyond_its_rows(feeding):
    fit, late = feeding[1], {"t": [6, 7], "u": [5, 5]}
    assert_refused(["'u'", "id = fed", "span", "to 8"], fit.predict, [8])
    assert_refused(["'u'", "id = fed", "span"], fit.predict, {"id": ["fed"], "t": [8], "u": [1]})
    assert_refused(["'u'", "start at 6"], fit.predict, late)
    assert_refused(["'u'", "start at 6"], fit.predict, [7], inputs=late)
    assert_refused(["no input 'v'", "'u'"], fit.predict, [7], inputs={"t": [0], "v": [1]})


def test_a_constant_column_may_be_given_anew_beside_the_times(data):
    table = data.assign(mass=data["id"].map({"a": 9, "b": 5}))
    fit = odf.ode(DECAY, table, groups="id", initial={"X": "c*mass"}).fit()
    true = 70 * fit.params["c"] * np.exp(-2 * fit.params["k"])
    assert fit.predict({"id": ["a"], "t": [2], "mass": [70]})["X"].item() == pytest.approx(true)
    assert_refused(["start at 2"], fit.predict, [3], inputs={"t": [2], "mass": [70]})


def test_a_covariate_in_the_table_of_times_is_used(data):
    table = data.assign(strain=data["id"].str.upper())
    fit = odf.ode(f"{DECAY}; k ~ strain", table, groups="id").fit()
    assert fit.predict(table).equals(fit.predict())
    start = table["id"].map(lambda label: fit.params[f"X(t0)[{label}]"])
    expected = start * np.exp(-fit.params["k~Intercept"] * table["t"])
    np.testing.assert_allclose(fit.predict(table.assign(strain="A"))["X"], expected)


def test_a_predicted_change_over_other_windows_than_the_data_s_warns():
    t, formula = np.arange(1.0, 7), "d(X) = -k*X; d(out) = k*X; urine = change(out)"
    fit = odf.ode(formula, {"t": t, "urine": -np.diff(np.exp(-0.3 * np.append(0, t)))}, t0=0).fit()
    with pytest.warns(odf.OdeformulaWarning, match="windows from 2 to 3"):
        table = fit.predict([5, 0, 2])
    true = [np.exp(-0.6) - np.exp(-1.5), np.nan, 1 - np.exp(-0.6)]
    np.testing.assert_allclose(table["urine"], true, rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([-1], ["before t0", "id = a"]),
        ([], ["no times"]),
        ([1, np.nan], ["missing"]),
        (np.ones((2, 2)), ["flat list"]),
        (["2021-01-01"], ["dates", "numbers"]),
        ({"t": [1], "id": ["c"]}, ["id = c", "no series"]),
        ({"day": [1]}, ["'t'"]),
    ],
)
def test_times_that_cannot_be_predicted_are_refused(fit, times, words):
    assert_refused(words, fit.predict, times)


def test_a_curve_that_blows_up_is_an_error_not_a_number():
    t = np.linspace(0, 0.5, 9)
    fit = odf.ode("d(X) = a*X**2", {"t": t, "X": 1 / (1 - t)}).fit("ml")
    assert_refused(["as far as t = 2", "blows up"], fit.predict, [0.9, 2])
