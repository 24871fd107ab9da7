"""`simulate`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odeformula as odf
from tests.references import (
    DECAY,
    ORAL,
    assert_refused,
    decays,
    dose_table,
    oral,
)

K, START = {"k": 0.3}, {"X": 9}
MANY = np.repeat([0.0, 2, 5], 1500)
MEANS = 9 * np.exp(-0.3 * MANY)


def test_without_noise_every_state_and_shorthand_is_exact_in_the_order_given():
    t, params = np.array([24, 0, 1.5, 1.5, 0.1]), {"ka": 1.2, "V": 20, "ke": 0.15}
    made = odf.simulate(f"{ORAL}; amount = V*conc", params, {"gut": 100, "conc": 0}, t)
    conc = oral(t, 100, *params.values())
    assert made.columns.tolist() == ["t", "gut", "conc", "amount"]
    np.testing.assert_allclose(made, np.c_[t, 100 * np.exp(-1.2 * t), conc, 20 * conc], 1e-8, 1e-12)


def test_a_fit_s_params_and_table_simulate_its_fitted_values():
    data = decays({"b": 5, "a": 9}).rename(columns={"X": "x"})[::-1].assign(z=lambda d: d["id"])
    formula = "d(log X) ~ 1; Intercept ~ z"
    fit = odf.ode(formula, data, groups="id").fit()
    made = odf.simulate(formula, fit.params, None, data, groups="id")
    assert made[data.columns].equals(data)
    np.testing.assert_allclose(np.log(made["X"]), fit.fittedvalues["X"], atol=1e-6)


def test_dates_come_back_as_dates():
    dates = pd.date_range("2021-03-01", periods=3, freq="12h")
    made = odf.simulate(DECAY, K, START, dates)
    assert made["t"].tolist() == dates.tolist()
    np.testing.assert_allclose(made["X"], 9 * np.exp(-0.15 * np.arange(3)))


@pytest.mark.parametrize(
    ("formula", "noise", "standard"),
    [
        (DECAY, {}, lambda x: (x - MEANS) / 0.2),
        ("d(log X) = -k", {}, lambda x: np.log(x / MEANS) / 0.2),
        ("d(log10 X) = -k/log(10)", {}, lambda x: np.log10(x / MEANS) / 0.2),
        ("d(log X) = -k", {"noise": "normal"}, lambda x: (x - MEANS) / 0.2),
        (DECAY, {"noise": "lognormal"}, lambda x: np.log(x / MEANS) / 0.2),
        (DECAY, {"weights": "1/X^2"}, lambda x: (x / MEANS - 1) / 0.2),
        (DECAY, {"weights": "1 + t"}, lambda x: (x - MEANS) * np.sqrt(1 + MANY) / 0.2),
    ],
)
def test_normal_noise_has_its_sigma_on_its_scale(formula, noise, standard):
    made = odf.simulate(formula, K, START, MANY, sigma=0.2, seed=1, **noise)
    assert stats.kstest(standard(made["X"]), "norm").pvalue > 0.001


@pytest.mark.parametrize(("noise", "dispersion"), [("poisson", None), ("negbin", 0.4)])
def test_counts_have_their_family_s_mean_and_variance(noise, dispersion):
    counts = odf.simulate(DECAY, K, START, MANY, noise, seed=1, dispersion=dispersion)["X"]
    standard = (counts - MEANS) / np.sqrt(MEANS + (dispersion or 0) * MEANS**2)
    assert (counts == counts.round()).all()
    assert [standard.mean(), standard.std()] == pytest.approx([0, 1], abs=0.05)


def test_a_dict_puts_noise_on_its_names_alone():
    formula = "d(X) = -k*X; d(out) = k*X; cases = change(out)"
    exact = odf.simulate(formula, K, {"X": 900}, range(5))
    made = odf.simulate(formula, K, {"X": 900}, range(5), noise={"cases": "poisson"}, seed=1)
    assert made[["X", "out"]].equals(exact[["X", "out"]])
    assert np.isnan(made["cases"][0]) and (made["cases"][1:] % 1 == 0).all()
    np.testing.assert_allclose(made["cases"], exact["cases"], rtol=0.4)


def test_lognormal_noise_leaves_a_true_zero_at_zero():
    doses = dose_table([(1, 10, 0)])
    made = odf.simulate(DECAY, K, {"X": 0}, [0, 1, 2], "lognormal", 0.1, seed=1, doses=doses)
    assert made["X"][:2].tolist() == [0, 0] and made["X"][2] > 0


def test_a_seed_settles_the_noise():
    def draw(seed):
        return odf.simulate(DECAY, K, START, range(5), sigma=0.1, seed=seed)

    assert draw(1).equals(draw(1))
    assert not draw(1).equals(draw(2)) and not draw(None).equals(draw(None))


def test_a_first_time_other_than_0_warns_unless_t0_is_stated():
    with pytest.warns(odf.OdeformulaWarning, match="first time was used"):
        assert odf.simulate(DECAY, K, START, [2, 3])["X"][0] == 9
    assert odf.simulate(DECAY, K, START, [2], t0=0)["X"][0] == pytest.approx(9 * np.exp(-0.6))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"params": {}}, ["no value for 'k'"]),
        ({"initial": None}, ["no value for 'X(t0)'"]),
        ({"params": {"k": 1, "kk": 2}}, ["'kk'", "Did you mean 'k'"]),
        ({"times": 5}, ["list of times"]),
        ({"noise": "normal"}, ["`sigma`"]),
        ({"noise": "negbin"}, ["`dispersion`"]),
        ({"sigma": 1, "dispersion": 1}, ["negbin"]),
        ({"sigma": -1}, ["positive"]),
        ({"sigma": {"Y": 1}}, ["'Y'"]),
        ({"weights": "t"}, ["`sigma`"]),
        ({"noise": "poisson", "initial": {"X": -1}}, ["'X'", "negative"]),
        ({"noise": "lognormal", "sigma": 1, "initial": {"X": -1}}, ["'X'", "positive"]),
        ({"doses": dose_table([("-k", 1, 0)])}, ["-0.3", "before t0"]),
        ({"doses": dose_table([(0, 1, "-k")])}, ["duration", "-0.3"]),
        ({"formula": "d(X) = k*X**2"}, ["blows up"]),
    ],
)
def test_what_cannot_be_simulated_is_refused(arguments, words):
    usual = {"formula": DECAY, "params": K, "initial": START, "times": [0, 1, 2]}
    assert_refused(words, odf.simulate, **usual | arguments)
