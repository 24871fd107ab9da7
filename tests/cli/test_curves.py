import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odeformula as odf

LOGISTIC = "d(log X) = r*(1 - X/K)"
COLONY = "paramecium.csv --time day --where colony=A --initial X=2"


def table_of(ended):
    assert ended.status == 0, ended.err
    return pd.read_csv(io.StringIO(ended.out))


@pytest.fixture
def fit(run):
    assert run(f'fit "{LOGISTIC}" {COLONY} --save fit.json').status == 0
    return odf.load("fit.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("word", ["model.txt", "@model.txt"])
def test_a_formula_can_come_from_a_file(run, fit, word, encoding):
    Path("model.txt").write_bytes(f"# Gause's colony\r\n{LOGISTIC}\r\n".encode(encoding))
    assert run(f"fit {word} {COLONY} --format json").json["params"] == fit.params.to_dict()
    assert run(f"fit {word} {COLONY} --save model.txt").status == 2


@pytest.mark.parametrize("source", ["fit.json", f'"{LOGISTIC}" {COLONY}'])
def test_predict_gives_the_closed_form_from_a_new_start(run, fit, source):
    table = table_of(run(f"predict {source} --times 0:1:0.1 --new-initial X=10"))
    r, K = fit.params
    assert table["day"].tolist() == [i / 10 for i in range(11)]
    np.testing.assert_allclose(table["X"], K / (1 + (K / 10 - 1) * np.exp(-r * table["day"])))


def test_predict_takes_a_table_and_gives_bands(run, fit):
    Path("new.csv").write_text("day\n3\n30\n")
    wanted = fit.get_prediction([3, 30]).summary_frame(0.1)
    for words in ("new.csv --confidence 0.9", "--confidence 0.9 new.csv"):
        pd.testing.assert_frame_equal(
            table_of(run(f"predict fit.json {words}")), wanted, check_dtype=False
        )
    assert run("predict fit.json --times 0 --initial X=7 --format json").json == [
        {"day": 0, "X": pytest.approx(7)}
    ]


def test_simulate_is_the_library_s(run):
    words = "--params 'log k~Intercept=-1' --initial X=8 --sigma 0.1 --cov-re 'log k=0.09' --seed 1"
    times = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 2, 0, 2]})
    times.to_csv("times.csv", index=False)
    formula = "d(X) = -k*X; log(k) ~ (1 | id)"
    wanted = odf.simulate(
        formula, {"log k~Intercept": -1}, {"X": 8}, times, None, 0.1, 1, cov_re={"log k": 0.09}
    )
    np.testing.assert_allclose(table_of(run(f"simulate '{formula}' times.csv {words}")), wanted)
    plain = table_of(run("simulate 'd(X) = -k*X' --params k=0.5 --initial X=8 --times 0,2"))
    np.testing.assert_allclose(plain["X"], [8, 8 / np.e])


def test_a_stored_fit_simulates_with_its_own_noise(run, fit):
    table = table_of(run("simulate fit.json --times 1:2000 --seed 1"))
    errors = np.log(table["X"] / fit.predict(table["day"])["X"])
    assert errors.std() == pytest.approx(fit.sigma["X"], rel=0.05) and abs(errors.mean()) < 0.015
    assert table.equals(table_of(run("simulate fit.json --times 1:2000 --seed 1")))


def test_fit_derives_draws_and_keeps_a_subset(run):
    line = f'fit "{LOGISTIC}" paramecium.csv --time day --groups colony --initial X=2'
    ended = run(f"{line} --subset 'day < 10' --derive 'log(2)/r' --format json").json
    assert run(f"{line} --subset \"colony != 'B'\" --format json").json["nobs"] == 36
    assert ended["nobs"] == 24 and ended["derived"][0]["name"] == "log(2)/r"
    assert ended["derived"][0]["estimate"] == pytest.approx(np.log(2) / ended["params"]["r"])
    for flags, words in (("--by colony --panels", "colony B"), ("--plot-kind vpc", "median")):
        assert run(f"{line} --plot a.svg {flags}").status == 0
        assert words in Path("a.svg").read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("predict fit.json --noise poisson", "--noise is settled by the stored fit"),
        ("predict fit.json --times 5:1", "FROM:TO:STEP"),
        ("predict fit.json --times new.csv", "new.csv"),
        ("predict absent.json", "Cannot read"),
        ("predict 'd(X) = k'", "needs a formula and its data"),
        ("simulate 'd(X) = k' --params k=1", "needs its times"),
        ("simulate 'd(X) = k' --times 0,1 --priors 'k=normal(0, 1)'", "--priors needs a fit"),
        (f"fit absent.txt {COLONY}", "absent.txt"),
        ("fit paramecium.csv lynx_hare.csv", "holds none"),
        (f"fit '{LOGISTIC}' {COLONY} --by colony", "--by needs --plot"),
        (f"fit '{LOGISTIC}' {COLONY} --subset day", "compares numbers"),
    ],
)
def test_a_mistake_is_named(run, fit, line, words):
    ended = run(line)
    assert (ended.status, ended.out) == (2, "") and words in ended.err
