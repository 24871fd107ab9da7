"""The benchmark runs, and its contenders solve the same problem. No time is judged here."""

import importlib.util

import pytest
from numpy.testing import assert_allclose

from tests.benchmarks import contenders as c
from tests.benchmarks import speed, testbed


@pytest.fixture
def peers(absent):
    if not all(map(importlib.util.find_spec, ("lmfit", "pysindy", "numba", "casadi"))):
        absent("the peers are not installed (the extra `peers`)")


@pytest.mark.parametrize("peer", [c.lmfit_fitzhugh, c.numba_fitzhugh, c.casadi_fitzhugh])
def test_ml_and_a_peer_reach_one_optimum(peers, peer):
    data = c.fitzhugh_table(0)
    params, bse = c.ours(c.NERVE, data, "ml", sigma="pooled")
    theirs, errors = peer(data)
    assert (abs(params - list(theirs.values())) < 0.02 * bse).all()
    assert_allclose(bse, list(errors.values()), rtol=0.02)


def test_a_short_chain_gives_back_its_rates():
    params, bse = c.ours_chain(c.chain_table(0, steps=3), c.CHAIN_SIGMA)
    truth = c.chain_truth(3)
    assert list(params.index) == list(truth)
    assert (abs(params - list(truth.values())) < 4 * bse).all()


def test_a_plate_by_ml_equals_a_loop_over_the_closed_form():
    data = c.logistic_table(0, series=30)
    table, (theirs, errors) = c.ours_table(data, "ml")[0], c.loop(c.closed_form, data)
    assert_allclose(table[["a", "b", "log X(t0)"]], theirs, rtol=1e-3)
    assert_allclose(table[["a_se", "b_se", "log X(t0)_se"]], errors, rtol=1e-3)


def test_the_command_gives_a_ratio_for_each_race(peers):
    parts = ["single", "likelihood", "hidden", "summaries", "bootstrap", "plates", "growth"]
    table = speed.run(parts, scale=0.001)
    assert len(table) == 21
    assert (table["ratio"].astype(float) > 0).all()


def test_the_test_bed_scores_lmfit_too(peers):
    assert testbed.run(["Gompertz"], [0], peer=True)[["ours", "lmfit"]].all(axis=None)
