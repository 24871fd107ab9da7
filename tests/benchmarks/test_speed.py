"""The benchmark runs, and its contenders solve the same problem. No time is judged here."""

import importlib.util

import pytest
from numpy.testing import assert_allclose

from tests.benchmarks import contenders as c
from tests.benchmarks import speed, testbed


@pytest.fixture
def peers(absent):
    if not all(map(importlib.util.find_spec, ("lmfit", "pysindy"))):
        absent("the peers are not installed (the extra `peers`)")


def test_ml_and_lmfit_reach_one_optimum(peers):
    data = c.fitzhugh_table(0)
    params, bse = c.ours(c.FITZHUGH, data, "ml", sigma="pooled")
    theirs, errors = c.lmfit_fitzhugh(data)
    assert (abs(params - list(theirs.values())) < 0.02 * bse).all()
    assert_allclose(bse, list(errors.values()), rtol=0.02)


def test_a_plate_by_ml_equals_a_loop_over_the_closed_form():
    data = c.logistic_table(0, series=30)
    table, (theirs, errors) = c.ours_table(data, "ml")[0], c.loop(c.closed_form, data)
    assert_allclose(table[["a", "b", "log X(t0)"]], theirs, rtol=1e-3)
    assert_allclose(table[["a_se", "b_se", "log X(t0)_se"]], errors, rtol=1e-3)


def test_the_command_gives_a_ratio_for_each_race(peers):
    table = speed.run(["single", "bootstrap", "plates", "growth"], scale=0.001)
    assert len(table) == 14
    assert (table["ratio"].astype(float) > 0).all()


def test_the_test_bed_scores_lmfit_too(peers):
    assert testbed.run(["Gompertz"], [0], peer=True)[["ours", "lmfit"]].all(axis=None)
