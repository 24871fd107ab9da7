"""The `~` notation, against patsy's own reading."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

import odeformula as odf


@pytest.mark.parametrize(
    "terms",
    [
        *("X", "1", "0 + X", "X - 1", "-1 + X", "X + 1 + X", "0 + X + I(X**2)", "I( X ** 2 )+X"),
        *("X*Y", "X:Y + X", "u + X:Y + Y", "X*Y*u", "(X + Y):u", "(X + Y)*u - Y:u", "X*Y - X"),
        *("Y:X + u + X:Y", "X:u + Y + X + Y:u", "np.log(X) + np.sqrt(Y):t", "I(-X/2) + I(1e-3*Y)"),
        *(
            "Q('my col') + X",
            'Q("my col"):X',
            "I(X*(1 - X/7))",
            "np.power(X, 2) + np.maximum(u, 0)",
        ),
    ],
)
def test_columns_have_patsy_s_names_order_and_values(table, terms):
    expected = patsy.dmatrix(terms, table, return_type="dataframe")
    # An input is held between rows unless it is linear, and only then is its integral trapezoids.
    linear = {name: "linear" for name in ("Y", "u", "my col") if name in terms}
    model = odf.ode(f"d(X) ~ {terms}", table, interpolate=linear)
    design = model.design("ls")["X"].design.drop(columns="X(t0)")
    assert list(design) == list(expected)
    assert_allclose(design, cumulative_trapezoid(expected, table["t"], axis=0, initial=0))


@pytest.mark.parametrize(
    "terms",
    [
        *("C(g)", "0 + C(g)", "g", "z + C(g)", "C(g):z", "z*C(g)", "C(g, Sum)", "C(g, Helmert)"),
        *("C(g, Treatment('b'))", "C(g, Treatment(reference='c'))", "C(n) + np.log(z)", "g*C(n)"),
    ],
)
def test_a_covariate_line_has_patsy_s_coding(terms):
    wells = pd.DataFrame({"g": list("abc") * 4, "n": [1, 2] * 6, "z": np.linspace(1, 2, 12)})
    expected = patsy.dmatrix(terms, wells, return_type="dataframe")
    truth = np.linspace(0.1, 0.3, expected.shape[1])
    data = wells.assign(rate=expected @ truth).rename_axis("well").reset_index()
    data = data.merge(pd.DataFrame({"t": np.arange(4.0)}), how="cross")
    data = data.assign(X=1 + data.pop("rate") * data["t"])
    fit = odf.ode(f"d(X) = a; a ~ {terms}", data, groups="well", initial={"X": 1}, sigma=1).fit()
    assert list(fit.params.index) == [f"a~{name}" for name in expected]
    assert_allclose(fit.params, truth, rtol=1e-6)


def test_a_system_s_coefficients_carry_their_state_s_name(table):
    model = odf.ode("d(X) ~ Y; d(log Y) ~ 0 + X:Y", table)
    assert model.param_names == ["X~Intercept", "X~Y", "Y~X:Y", "X(t0)", "log Y(t0)"]


def test_a_caret_is_a_power_inside_i(table):
    caret, stars = (odf.ode(f"d(X) ~ I(X{power}2)", table).fit() for power in ("^", "**"))
    assert_allclose(caret.params, stars.params, rtol=0)


@pytest.mark.parametrize(
    ("terms", "marked", "spelling"),
    [
        ("1 - X", "1 - X", "I(1 - X)"),
        ("X + X**2", "X**2", "I(X**2)"),
        ("X + X^2", "X^2", "I(X^2)"),
        ("Y + X:X", "X:X", "I(X*X)"),
        ("X*X", "X*X", "I(X*X)"),
        ("0 + X/K", "X/K", "I(X/K)"),
        ("X*(1 - X)", "X*(1 - X)", "I(X*(1 - X))"),
        ("(1 + Y)*X", "(1 + Y)*X", "I((1 + Y)*X)"),
        ("(X + Y)**2", "(X + Y)**2", "I((X + Y)**2)"),
        ("(X + Y)^2", "^2", "I((X + Y)^2)"),
        ("2*X", "2*X", "I(2*X)"),
        ("-X", "-X", "I(-X)"),
        ("0 + X - X:Y", "0 + X - X:Y", "+ X:Y"),
    ],
)
def test_arithmetic_among_terms_is_refused_with_a_caret_and_its_spelling(
    table, terms, marked, spelling
):
    with pytest.raises(odf.FormulaError) as raised:
        odf.ode(f"d(X) ~ {terms}", table)
    message, line, carets = str(raised.value).split("\n")
    assert spelling in message
    assert line[carets.index("^") : len(carets)] == marked
