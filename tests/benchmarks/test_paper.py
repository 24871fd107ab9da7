"""The command that reproduces the paper, and the paper's direct fits at its full size."""

import re
import shutil

import pandas as pd
import pytest

import odeformula as odf
from tests.benchmarks import paper
from tests.benchmarks.holte import published, studies, tables


@pytest.mark.filterwarnings("ignore::odeformula.OdeformulaWarning")
def test_the_command_fills_the_vignette_and_finds_the_paper_s_local_minima(tmp_path, monkeypatch):
    (tmp_path / "figures").mkdir()
    page, output = tmp_path / "paper.md", tmp_path / "build"
    shutil.copy(paper.VIGNETTES / "paper.md", page)
    monkeypatch.setattr(paper, "VIGNETTES", tmp_path)
    paper.main(["--replicates", "2", "--grid", "3", "--output", str(output), "--vignette"])

    blocks = re.split(r"^## .*\n\n", (output / "tables.md").read_text("utf-8"), flags=re.M)[1:]
    assert len(blocks) == 6
    assert all(block.strip() in page.read_text("utf-8") for block in blocks)
    assert len(list((tmp_path / "figures").glob("paper-?.png"))) == 4
    starts = pd.read_csv(output / "starts-2.csv")
    assert len(starts) == len(published.TABLE_4)
    for row in starts.itertuples():
        (a, a_se), (b, b_se), _ = published.TABLE_4[row.design, row.start]
        assert (row.a, row.b) == (pytest.approx(a, abs=3 * a_se), pytest.approx(b, abs=3 * b_se))


def test_ls_and_bcls_reproduce_table_2():
    table = odf.monte_carlo(
        *(studies.LOGISTIC, studies.GROWTH, {"X": 2}, range(21)),
        sigma=published.SIGMAS,
        known_sigma=True,
        methods={"BCLS": "bcls", "LS": "ls"},
        seed=studies.SEED,
    ).table.set_index(["method", "parameter", "sigma"])
    for method, name in [("BCLS", "a"), ("BCLS", "b"), ("LS", "b")]:
        for sigma, (mean, se) in zip(published.SIGMAS, published.TABLE_2[method, name]):
            ours = table.loc[method, name, sigma]
            assert ours["mean"] == pytest.approx(mean, abs=tables.MEAN_LIMIT * se)
            assert ours["sd"] == pytest.approx(se, rel=tables.SE_LIMIT)


@pytest.mark.parametrize("design", studies.NERVE_DESIGNS)
def test_ls_and_bcls_reproduce_table_3(design):
    truth = studies.NERVE_DESIGNS[design] | studies.NERVE_C
    table = odf.monte_carlo(
        *(studies.NERVE, truth, studies.NERVE_START, studies.NERVE_TIMES),
        sigma=studies.NERVE_SIGMA,
        known_sigma=True,
        estimate_initial=True,
        methods={"BCLS": "bcls", "LS": "ls"},
        seed=studies.SEED,
    ).table.set_index(["method", "parameter"])
    for method in ("BCLS", "LS"):
        for name, (mean, se) in zip(published.UNKNOWNS, published.TABLE_3[design, method]):
            ours = table.loc[method, name]
            assert ours["mean"] == pytest.approx(mean, abs=tables.MEAN_LIMIT * se)
            assert ours["sd"] == pytest.approx(se, rel=tables.SE_LIMIT)


@pytest.mark.filterwarnings("ignore::odeformula.OdeformulaWarning")
def test_a_small_study_does_not_refute_a_bootstrap_coverage_of_nine_in_ten():
    """The vignette has the full study. A hundred experiments leave an error of 0.03."""
    shares = studies.coverage(100, 1).set_index(["kind", "interval"])
    assert (shares.loc["parametric", "percentile"] >= 0.9 - 2 * 0.03).all()
