"""`derive`, against the delta method on closed forms."""

import numpy as np
import pytest
from scipy import stats

import odeformula as odf
from tests.references import DECAY, assert_refused, decays, dose_table, dosed, least


@pytest.fixture(scope="module")
def data():
    return decays({"a": 9, "b": 5}).assign(mass=np.repeat([2, 4], 8))


@pytest.fixture(scope="module")
def fit(data):
    formula = "d(X) = -k*X; d(AUC) = X; clearance = k*V; gain = change(AUC, 2); level = X/mass"
    return odf.ode(formula, data, groups="id", fixed={"V": 3}).fit()


@pytest.fixture(scope="module")
def optimum(data):
    t = data["t"].to_numpy()
    return least(lambda p: data["X"] - np.repeat(p[1:], 8) * np.exp(-p[0] * t), [0.3, 9, 5])


def area(k, x0, start, end):
    return x0 / k * (np.exp(-k * start) - np.exp(-k * end))


MEANINGS = {
    "log(2)/k": lambda k, x0: np.log(2) / k,
    "V*k^2": lambda k, x0: 3 * k**2,
    "clearance": lambda k, x0: 3 * k,
    "X(t0)/k": lambda k, x0: x0 / k,
    "mass*k": lambda k, x0: np.array([2, 4]) * k,
    "X(2.5)": lambda k, x0: x0 * np.exp(-2.5 * k),
    "level(1)": lambda k, x0: x0 * np.exp(-k) / [2, 4],
    "AUC(24) - AUC(12)": lambda k, x0: area(k, x0, 12, 24),
    "gain(5)": lambda k, x0: area(k, x0, 3, 5),
    "X(log(2)/k)": lambda k, x0: x0 / 2,
    "Q('X(t0)[a]') - Q('X(t0)[b]')": lambda k, x0: x0[0] - x0[1],
    "X(1)/Q('X(t0)[a]')": lambda k, x0: x0 * np.exp(-k) / x0[0],
}


@pytest.mark.parametrize("text", MEANINGS)
def test_a_derived_value_has_the_delta_method_s_interval(fit, optimum, text):
    def meaning(p):
        return np.atleast_1d(MEANINGS[text](p[0], p[1:]))

    table, values = fit.derive(text, alpha=0.1), meaning(optimum.params)
    errors = optimum.error_of(meaning)
    assert table.index.tolist() == ([text] if len(values) == 1 else ["a", "b"])
    np.testing.assert_allclose(table["estimate"], values, rtol=1e-4)
    np.testing.assert_allclose(table["std_err"], errors, rtol=1e-3)
    reach = stats.t.ppf(0.95, 13) * errors
    np.testing.assert_allclose(table["ci_upper"] - table["estimate"], reach, rtol=1e-3)


def test_a_value_that_the_groups_share_has_one_row(fit):
    assert fit.derive("X(1)/X(0)")["estimate"].tolist() == pytest.approx([np.exp(-fit.params["k"])])


@pytest.mark.parametrize("method", ["bcls", "ls", "nls", "ml"])
def test_a_coefficient_derives_as_its_row_of_the_summary(data, method):
    fit = odf.ode("d(log X) ~ 1 + I(X)", data, groups="id").fit(method)
    for text, name in [("Q('I(X)')", "I(X)"), ("I(X)", "I(X)"), ("Intercept", "Intercept")]:
        row = [fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]
        assert fit.derive(text).iloc[0].tolist() == pytest.approx(row, rel=1e-6)


def test_a_parameter_with_covariates_has_each_group_s_value(data):
    fits = [odf.ode(f"{DECAY}; k ~ {c} + id", data, groups="id").fit() for c in (1, 0)]
    table = fits[0].derive("k")
    np.testing.assert_allclose(table["estimate"], fits[1].params[:2], rtol=1e-6)
    np.testing.assert_allclose(table["std_err"], fits[1].bse[:2], rtol=1e-4)


def test_clustered_errors_carry_over_to_derived_values():
    fit = odf.ode(DECAY, decays(dict(enumerate(range(3, 13)))), groups="id").fit()
    names, (k, x0) = ["k", "X(t0)[0]"], fit.params.iloc[:2]
    slopes = np.array([-2 * x0, 1]) * np.exp(-2 * k)
    error = np.sqrt(slopes @ fit.cov_params().loc[names, names] @ slopes)
    assert fit.derive("X(2)")["std_err"][0] == pytest.approx(error, rel=1e-5)
    assert fit.derive("k").iloc[0, 2:].tolist() == pytest.approx(fit.conf_int().loc["k"].tolist())


def test_a_state_called_i_is_a_curve_at_a_time(data):
    fit = odf.ode("d(I) = -k*I", data[:8].rename(columns={"X": "I"})).fit("ml")
    assert fit.derive("I(7)")["estimate"].item() == pytest.approx(fit.fittedvalues["I"][7])


def test_a_value_at_a_dose_s_time_is_before_the_dose():
    t, doses = np.arange(9.0), [(0, 10, 0), (0.3, 5, 0)]
    data = {"t": t, "X": dosed(t, 0.3, doses)}
    fit = odf.ode(DECAY, data, initial={"X": 0}, doses=dose_table(doses)).fit()
    assert fit.derive("X(0.1 + 0.2)")["estimate"].item() == pytest.approx(10 * np.exp(-0.09))


@pytest.mark.parametrize("text", ["log(-k)", "sqrt(k - 1)", "(k - 1)^k"])
def test_a_value_that_is_not_finite_warns(fit, text):
    with pytest.warns(odf.OdeformulaWarning, match="no finite value"):
        assert fit.derive(text).isna().all(axis=None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1/kk", ["no 'kk'", "Did you mean 'k'"]),
        ("X/k", ["changes in time", "X(24)"]),
        ("X(1, 2)", ["one time"]),
        ("X(-1)", ["before t0"]),
        (len, ["as text"]),
    ],
)
def test_what_cannot_be_derived_is_refused(fit, text, words):
    assert_refused(words, fit.derive, text)
