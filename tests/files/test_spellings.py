"""Digits, accents and formulas survive the way in and the way out."""

import csv
import io
import sys

import pytest

import odeformula as odf
from odeformula._cli.main import main

DECAY = {"t": [0, 1, 2, 3, 4], "X": [10, 6.1, 3.6, 2.3, 1.3]}


@pytest.mark.parametrize("rows", [1, 2000])
@pytest.mark.parametrize("mark", ".,")
def test_leading_zeros_cost_no_digits(read, rows, mark):
    texts = ["0.00000000000000001234", "0.000000000123456789012", "0.30000000000000004"] * rows
    text = "t;X\n" + "".join(f"{t};{x}\n" for t, x in enumerate(texts)).replace(".", mark)
    assert read(text)["X"].tolist() == list(map(float, texts))


def test_row_names_may_count_from_zero(read):
    assert read("t X\n0 5 1.5\n1 6 2.5").to_dict("list") == {"t": [5, 6], "X": [1.5, 2.5]}


@pytest.mark.parametrize("column", ["caf\u00e9", "cafe\u0301"])
@pytest.mark.parametrize("name", ["caf\u00e9", "cafe\u0301", "`cafe\u0301`"])
def test_an_accent_is_the_same_composed_or_not(column, name):
    fit = odf.ode(f"d({name}) = -k*{name}", {"t": DECAY["t"], column: DECAY["X"]}).fit()
    assert fit.params["k"] == pytest.approx(0.5, abs=0.03)


def test_no_summary_leaves_a_formula_live_or_spoils_a_negative_number():
    fit = odf.ode("d(X) = `=k`*X", DECAY).fit("ml")
    for summary in (
        fit.summary(),
        fit.bootstrap(200, seed=0).summary(),
        odf.compare({"@a": fit, "b": fit}),
    ):
        summary = summary.summary() if hasattr(summary, "summary") else summary
        rows = list(csv.reader(io.StringIO(summary.as_csv())))
        assert not any(cell.startswith(("=", "@")) for row in rows for cell in row)
        assert float(next(row for row in rows if row[:1] == ["'=k"])[1]) < 0


def test_csv_is_utf8_whatever_the_console(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("t,X\n0,10\n1,6.1\n2,3.6\n3,2.3\n")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert main(["fit", "d(X) = -β*X", str(path), "--method", "ml", "--format", "csv"]) == 0
    assert "\nβ," in sys.stdout.buffer.getvalue().decode()
