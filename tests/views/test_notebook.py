import nbformat
import pytest
from matplotlib.mathtext import MathTextParser
from nbclient import NotebookClient

import odeformula as odf

DATA = {"t": [0, 1, 2, 3], "X": [8.1, 3.9, 2.1, 0.9]}
CELLS = {
    "import odeformula as odf\ndata = odf.datasets.load('paramecium')\n"
    "model = odf.ode('d(log X) ~ 1 + X', data, time='day', groups='colony')\nmodel": (
        "text/latex",
        r"\frac{d\,\mathrm{log}\,X}{dt}",
    ),
    "fit = model.fit()\nfit": ("text/html", "ODE Regression Results"),
    "fit.summary2()": ("text/html", "R-squared of solved X"),
    "fit.plot(by='colony');": ("image/png", "iVBOR"),
    "model.select()": ("text/html", "Runners-up"),
}


def test_a_notebook_shows_equations_summaries_and_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, CELLS)])
    NotebookClient(book, timeout=300, kernel_name="python3").execute()
    for cell, (kind, words) in zip(book.cells, CELLS.values()):
        (shown,) = (output for output in cell.outputs if output.output_type != "stream")
        assert words in shown.data[kind]


@pytest.mark.parametrize(
    ("right", "wanted"),
    [
        ("r*X*(1 - X/K)", r"r\,X\,\left(1 - \frac{X}{K}\right)"),
        (
            "-beta*X/(k_m + X) - (a - b)",
            r"-\frac{\beta\,X}{k_{\mathrm{m}} + X} - \left(a - b\right)",
        ),
        ("a*(-X)^2*2 + b*-X", r"a\,{\left(-X\right)}^{2} \cdot 2 + b\,\left(-X\right)"),
        ("k1*sqrt(X)*(t <= 1e3)", r"k_{\mathrm{1}}\,\sqrt{X}\,\left(t \le 1{\times}10^{3}\right)"),
    ],
)
def test_an_equation_is_typeset_as_it_was_written(right, wanted):
    line = odf.ode(f"d(X) = {right}", DATA)._repr_latex_().splitlines()[1]
    assert line == rf"\frac{{d\,X}}{{dt}} &= {wanted} \\"


def test_odd_names_stay_text(odd_model):
    first, *lines, last = odd_model._repr_latex_().splitlines()
    assert (first, last) == (r"$$\begin{aligned}", r"\end{aligned}$$")
    for line in lines:
        assert "<script" not in line and "$" not in line.replace(r"\$", "")
        MathTextParser("path").parse("$" + line.removesuffix(r"\\").replace("&", "") + "$")
