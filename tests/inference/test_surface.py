"""The least-squares surface against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import odeformula as odf

TIMES = np.arange(6.0)
VALUES = np.array([8.1, 3.9, 2.1, 0.9, 0.6, 0.2])


@pytest.mark.parametrize("method", ["bcls", "ml"])
def test_each_point_is_the_weighted_sum_of_squares_with_the_rest_at_their_estimates(method):
    data = {"t": TIMES, "X": VALUES, "w": TIMES + 1}
    fit = odf.ode("d(X) = c - k*X", data, weights="w").fit(method)
    starts, rates = np.linspace(7, 9, 5), np.linspace(0.4, 1, 7)
    table = fit.surface({"X(t0)": starts, "k": rates}).table
    k, start, c = rates[:, None, None], starts[:, None], fit.params["c"]
    curves = c / k + (start - c / k) * np.exp(-k * TIMES)
    assert (table.columns.name, table.index.name) == ("X(t0)", "k")
    assert_allclose(table, ((VALUES - curves) ** 2 * data["w"]).sum(axis=2), rtol=1e-7)


def test_a_point_where_the_solution_blows_up_is_blank_and_the_rest_still_plot():
    fit = odf.ode("d(X) = k*X^2", {"t": TIMES, "X": VALUES}).fit("ml")
    starts, rates = np.linspace(1, 8, 6), np.array([-0.2, -0.1, 0.01, 0.1, 0.3])
    surface = fit.surface({"X(t0)": starts, "k": rates})
    assert (surface.table.isna() == (np.outer(rates, starts) * TIMES[-1] > 1)).all(axis=None)
    assert surface.plot().axes[0].get_ylabel() == "k"


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"k": [1, 2]}, "two unknowns"),
        ({"k": [1, 2], "X(t0)": 8}, "several values"),
        ({"k": [1, 2], "X0": [7, 8]}, "'X0'"),
        ({"k": [1, np.nan], "X(t0)": [7, 8]}, "'k'"),
    ],
    ids=str,
)
def test_a_bad_grid_is_explained(grid, words):
    with pytest.raises(odf.FormulaError, match=words):
        odf.ode("d(X) = -k*X", {"t": TIMES, "X": VALUES}).fit().surface(grid)
