"""Simulation studies against exact sampling distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import odeformula as odf

TIMES = np.arange(8.0)
SLOPE_SD = 1 / np.sqrt(8 * TIMES.var())  # of a regression's slope, at σ = 1


def line(formula="d(X) = c", params=None, **arguments):
    usual = {"sigma": 1, "methods": "bcls", "seed": 1, "estimate_initial": True}
    return odf.monte_carlo(formula, params or {"c": 2}, {"X": 3}, TIMES, **usual | arguments)


def test_the_figures_and_their_errors_are_those_of_a_straight_line_s_slope():
    n, table = 4000, line(sigma=[0.5, 2], replicates=4000, alpha=0.1).table
    for row in table.query("parameter == 'c'").itertuples():
        sd = row.sigma * SLOPE_SD
        exact = {
            "mean": (2, sd / np.sqrt(n)),
            "bias": (0, sd / np.sqrt(n)),
            "sd": (sd, sd / np.sqrt(2 * n)),
            "rmse": (sd, sd / np.sqrt(2 * n)),
            "coverage": (0.9, np.sqrt(0.9 * 0.1 / n)),
            "failures": (0, 0),
        }
        for name, (value, error) in exact.items():
            assert getattr(row, name) == pytest.approx(value, abs=3 * error), name
            assert getattr(row, f"{name}_mcse") == pytest.approx(error, rel=0.1), name
    assert table[["sigma", "parameter", "true"]].to_numpy().tolist() == [
        [0.5, "c", 2],
        [0.5, "X(t0)", 3],
        [2, "c", 2],
        [2, "X(t0)", 3],
    ]


def test_all_methods_see_the_same_data_whichever_others_are_run():
    """On a straight line these methods agree, so equal estimates mean equal data."""
    study = line(methods=["bcls", "nls", "ml"], replicates=120)
    wide = study.estimates.pivot(index=["replicate", "parameter"], columns="method")["estimate"]
    assert len(wide) == 240
    assert_allclose(wide[["nls", "ml"]], wide[["bcls", "bcls"]], atol=1e-5)
    alone = line(replicates=120).estimates.set_index(["replicate", "parameter"])["estimate"]
    assert_allclose(alone[wide.index], wide["bcls"], rtol=0)
    assert wide["bcls"].is_unique


def test_the_fits_know_sigma_and_the_initial_state_only_when_told():
    known = line(known_sigma=True, estimate_initial=False, replicates=5).estimates
    assert set(known["parameter"]) == {"c"}
    assert_allclose(known["std_err"], 1 / np.sqrt(TIMES @ TIMES))
    assert line(replicates=5).estimates["std_err"].is_unique


def test_failures_are_counted_with_their_reason_and_kept_out_of_the_figures():
    with pytest.warns(odf.OdeformulaWarning, match="simulated fits failed.*no real, finite"):
        study = line("d(X) = exp(k)", {"k": np.log(0.1)}, known_sigma=True)
    row, chance = study.table.iloc[0], stats.norm.cdf(0, 0.1, SLOPE_SD)
    assert row["failures"] == pytest.approx(1000 * chance, abs=3 * row["failures_mcse"])
    fits = study.estimates.query("parameter == 'k'")
    assert ((fits["message"] == "") == fits["converged"]).all()
    assert row["mean"] == pytest.approx(fits.loc[fits["converged"], "estimate"].mean())


def test_a_method_that_always_fails_leaves_the_others_figures():
    methods = {"narrow": ("psls", {"bandwidth": 0.1, "smoother": "numpy"}), "bcls": "bcls"}
    with pytest.warns(odf.OdeformulaWarning, match="The smallest that works is"):
        study = line(methods=methods, replicates=10)
    rows = study.table.query("parameter == 'c'")
    assert rows["failures"].tolist() == [10, 0]
    assert rows["mean"].isna().tolist() == [True, False]
    assert len(study.plot().axes) == 2


def test_counts_of_a_hidden_epidemic_are_covered():
    formula = "d(I) = r*I; d(total) = r*I; cases = change(total)"
    study = odf.monte_carlo(
        *(formula, {"r": 0.2}, {"I": 20, "total": 0}, range(1, 15), "poisson"),
        methods=("ml", {"start": {"r": 0.1, "I(t0)": 10}}),
        replicates=300,
        seed=1,
        t0=0,
        estimate_initial="I",
    )
    assert study.table["parameter"].tolist() == ["r", "I(t0)"]
    assert (abs(study.table["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)).all()


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"methods": ["blcs"]}, "Did you mean 'bcls'"),
        ({"methods": ("psls", {"bandwidth": "wide"})}, "neither a number nor a rule"),
        ({"sigma": None}, "give `sigma`"),
        ({"sigma": []}, "empty list"),
        ({"sigma": [0.1, 0.1]}, "twice"),
        ({"replicates": 1}, "`replicates`"),
        ({"observed": "Y"}, "no state or shorthand 'Y'"),
        ({"replicate": 10}, "'replicate'"),
    ],
    ids=str,
)
def test_a_bad_argument_is_named(bad, words):
    with pytest.raises(odf.FormulaError, match=words):
        line(**bad)
