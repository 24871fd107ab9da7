import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import odeformula as odf
from odeformula._cli.main import main

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)
WIDTHS = {"phone": 360, "laptop": 1280}
# The report allows no script, so it is measured from a page that holds it in frames.
MEASURE = """<script>onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    text: page.body.innerText,
    scripts: page.scripts.length,
    requests: page.defaultView.performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolled: [...page.querySelectorAll("table")].map(
      table => table.offsetWidth > table.parentNode.clientWidth),
    pictures: [...page.images].map(image => [image.naturalWidth, image.width]),
  }));
  document.body.textContent = JSON.stringify(seen);
}</script>"""


def report(fit, folder):
    fit.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def shown(absent, tmp_path_factory, colony, odd_fit):
    """What Chromium makes of two reports, by fit and screen."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        absent("Chromium is not on the PATH")
    folder = tmp_path_factory.mktemp("browser")
    pages = {"colony": report(colony.fit(), folder), "odd": report(odd_fit, folder)}
    frames = {
        (name, screen): f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>'
        for name, page in pages.items()
        for screen, width in WIDTHS.items()
    }
    holder = folder / "frames.html"
    holder.write_text('<meta charset="utf-8">' + MEASURE + "".join(frames.values()), "utf-8")
    command = [browser, *FLAGS.split(), f"--user-data-dir={folder / 'profile'}", holder.as_uri()]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.insert(1, "--no-sandbox")  # Chromium does not start as root without it
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))
    return dict(zip(frames, seen, strict=True))


def test_a_browser_needs_no_network_and_the_page_fits_its_screen(shown):
    for (name, screen), page in shown.items():
        assert (page["requests"], page["scripts"], page["overflow"]) == (0, 0, 0), (name, screen)
        assert len(page["pictures"]) == {"colony": 6, "odd": 8}[name]
        assert all(natural > width >= 300 for natural, width in page["pictures"])
    # Seven columns of numbers are too wide for a phone, so that table scrolls in its own box.
    assert not any(shown["colony", "laptop"]["scrolled"] + shown["colony", "phone"]["scrolled"][:1])


def test_a_browser_shows_odd_names_as_text(shown, odd_names):
    for name in odd_names:
        assert f"[{name}]" in shown["odd", "laptop"]["text"]
    assert f"{odd_names[0]} has a gross outlier" in shown["odd", "laptop"]["text"]


def test_the_command_line_s_report_holds_the_equations_table_cautions_and_versions(tmp_path):
    odf.datasets.load("paramecium").query("colony == 'A'").to_csv(tmp_path / "a.csv", index=False)
    arguments = ["--time", "day", "--report", str(tmp_path / "fit.html")]
    assert main(["fit", "d(log X) = r", str(tmp_path / "a.csv"), *arguments]) == 0
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    for part in ("d(log X)/dt = r", "std err", "misses X systematically", "data:image/png"):
        assert part in page
    assert f"odeformula {odf.__version__}" in page and f"numpy {np.__version__}" in page
    assert not re.search(r"https?:|href=|src=\"(?!data:)", page)


def test_the_call_in_a_report_repeats_the_fit(tmp_path):
    dates = pd.date_range("2020-03-02", periods=6)
    data = pd.DataFrame({"date": dates, "A": [8.1, 3.9, 2.1, 6, 3.2, 1.4], "id": "one"})
    doses = pd.DataFrame({"date": [dates[2]], "state": ["A"], "amount": [10]})
    options = {"time": "date", "t0": pd.Timestamp("2020-03-01"), "groups": "id", "doses": doses}
    options |= {"bounds": {"k": (np.float64(0), np.inf)}, "fixed": {"c": np.float32(2)}}
    model = odf.ode("d(A) = -c*k*A  # it's <fast>", data, weights={"A": "1/A"}, **options)
    fit = model.fit("nls", start={"k": np.float64(0.4)})
    names = {"data": data, "doses": doses}
    exec(html.unescape(re.search(r"<pre>(.*)</pre>", report(fit, tmp_path), re.S)[1]), names)
    assert str(names["fit"].summary()) == str(fit.summary())


def test_a_report_leaves_no_figure_open(colony, tmp_path):
    from matplotlib import pyplot

    report(colony.fit("ml"), tmp_path)
    assert pyplot.get_fignums() == []
