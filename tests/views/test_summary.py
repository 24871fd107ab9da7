import csv
import html
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib.summary import Summary

import odeformula as odf
from odeformula._views.document import figure, latex

MISLEADING = ("R-squared", "Durbin", "F-statistic", "Log-Likelihood", "AIC", "BIC")


def printed(fit, name):
    """The numbers in an estimate's row, as text."""
    lines = str(fit.summary()).splitlines()
    (line,) = (line for line in lines if line.startswith(name + "  "))
    return line[len(name) :].split()


def tags_of(page):
    found, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, _: found.add(tag)
    parser.feed(page)
    return found


def test_a_direct_fit_shows_its_equation_sigma_and_correction_and_nothing_misleading(colony):
    summary = colony.fit().summary()
    text = " ".join(str(summary).split())
    assert isinstance(summary, Summary) and repr(summary) == str(summary)
    assert "Bias-corrected least squares" in text and "Method: bcls" in text
    assert "d(log X)/dt = [Intercept] + [I(X)]*X" in text
    assert "sigma = 0.2261 (estimated from the one-step residuals)" in text
    assert "X -> X*exp(-sigma^2/2) (exact)" in text
    assert not [word for word in MISLEADING if word in text]
    assert max(map(len, str(summary).splitlines())) == 78


def test_maximum_likelihood_shows_its_criteria(colony):
    fit = colony.fit("ml")
    for name, value in (("Log-Likelihood", fit.llf), ("AIC", fit.aic), ("BIC", fit.bic)):
        assert re.search(rf"{name}: +{value:.3f}\n", str(fit.summary()))


def test_the_summary_says_which_name_is_which():
    formula = "d(S) = -beta*S*I/N; d(I) = beta*S*I/N - gamma*I; in_bed = I"
    options = {"time": "day", "t0": 1, "initial": {"S": "N - I"}, "fixed": {"N": 763}}
    fit = odf.ode(formula, odf.datasets.load("influenza"), noise="poisson", **options).fit()
    lines = [line.strip() for line in str(fit.summary()).splitlines()]
    expected = {"States: S (hidden), I", "Parameters: beta, gamma", "Fixed: N = 763"}
    assert expected | {"Initial, at t0 = 1: S = N - I, I estimated"} <= set(lines)
    assert "SSR" not in "".join(lines)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_every_number_has_four_digits_in_any_unit(unit):
    data = odf.datasets.load("paramecium").query("colony == 'A'")
    fit = odf.ode("d(log X) = a - b*X", data.assign(X=data["X"] * unit), time="day").fit()
    for name in fit.params.index:
        shown = np.array(printed(fit, name), dtype=float)[[0, 1, 4, 5]]
        expected = [fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]
        np.testing.assert_allclose(shown, expected, rtol=5e-4)


@given(st.floats(1e-30, 1e30), st.floats(1e-7, 10), st.sampled_from([-1, 1]))
def test_an_estimate_is_rounded_by_less_than_a_tenth_of_its_error(size, share, sign):
    assert abs(float(figure(sign * size, share * size)) - sign * size) < 0.1 * share * size


def test_every_form_holds_the_numbers_and_the_cautions(pelts):
    fit = pelts.fit()
    summary, numbers = fit.summary(), printed(fit, "b")
    assert fit.notes
    for note in fit.notes:
        assert note in " ".join(str(summary).split())
        assert note in html.unescape(summary._repr_html_())
        assert latex(note) in summary.as_latex()
    assert " & ".join(["b", *numbers]) in summary.as_latex()
    assert all(f">{number}</td>" in summary._repr_html_() for number in numbers)
    rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert ["b", *numbers] in rows


def test_alpha_sets_the_interval_and_its_heading(colony):
    fit = colony.fit()
    text = str(fit.summary(alpha=0.2))
    assert re.search(r"\[0.1 +0.9\]", text) and f"{fit.conf_int(0.2).iloc[0, 0]:.4f}" in text


def test_odd_names_stay_text_in_a_terminal_and_a_notebook(odd_fit, odd_names):
    page = odd_fit.summary()._repr_html_()
    assert "script" not in tags_of(page) and "mathjax_ignore" in page
    for name in odd_names:
        assert f"[{name}]" in str(odd_fit.summary()) and f"[{html.escape(name)}]" in page


def test_odd_names_are_escaped_in_latex(odd_fit):
    source = odd_fit.summary().as_latex()
    for escaped in (r"\textless{}script\textgreater{}", r"\$x\_1\$", r"a\&b\_c\%"):
        assert escaped in source
    assert not re.search(r"(?<!\\)[$%_#^~<>]", source)
    assert latex("σ [µ]") == r"\ensuremath{\sigma} {[}µ{]}"


def test_a_csv_keeps_names_with_commas_and_the_warning_of_a_failed_fit():
    data = {"t": [0, 1, 2, 3, 4], "X, mg": [8.1, 3.9, 2.1, 0.9, 0.6]}
    with pytest.warns(odf.OdeformulaWarning):
        fit = odf.ode("d(`X, mg`) = -a*b*`X, mg`", data).fit()
    rows = list(csv.reader(io.StringIO(fit.summary().as_csv())))
    assert rows[0][0].startswith("WARNING") and [f"[1] {fit.notes[0]}"] in rows
    assert [len(row) for row in rows if row[:1] == [fit.params.index[2]]] == [7]
