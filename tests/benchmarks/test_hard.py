"""The command for the hard problems runs, and scores them rightly. No time is judged here."""

import pytest

from tests.benchmarks import hard


@pytest.mark.parametrize(
    ("severe", "from_best", "count"),
    [(False, False, 16), (True, False, 5), (False, True, 20), (True, True, 5)],
)
def test_the_flags_choose_the_cases(shared, severe, from_best, count):
    assert len(hard.default_names(severe, from_best)) == count


def test_a_case_is_loaded_with_its_doses(shared):
    model, case = hard.load("warfarin")
    assert set(model.param_names) == set(case["best"])


def test_a_case_is_reached_only_near_its_best_known_likelihood(shared):
    case = hard.cases()["theophylline_minutes"]
    llfs = [case["llf"], case["llf"] + 0.2, None]
    rows = [hard.trial(case | {"llf": llf}, unit=1, from_best=True) for llf in llfs]
    assert [hard.shown(row)["reached"] for row in rows] == ["yes", "NO", ""]
    assert "Reached 1 of 2." in hard.report(rows)


def test_the_command_prints_a_line_for_a_case_and_then_the_table(shared, monkeypatch, capsys):
    monkeypatch.setattr(hard.c, "unit_seconds", lambda: 0.1)
    hard.main(["--from-best", "theophylline_minutes"])
    printed = capsys.readouterr().out
    assert printed.count("converged") == 2
    assert "Reached 1 of 1." in printed


def test_the_command_says_why_it_cannot_run_without_the_data(monkeypatch, tmp_path):
    monkeypatch.setattr(hard, "FOLDER", tmp_path / "hard")
    with pytest.raises(SystemExit, match="absent"):
        hard.main([])
