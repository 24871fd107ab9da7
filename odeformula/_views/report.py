"""A fit as one HTML page that needs no network."""

from __future__ import annotations

import base64
import html
import io
import platform
from importlib import metadata
from typing import Any

from .. import __version__
from .._inference.fitted import Fitted
from .diagnostics import plot_residuals
from .plots import plot_fit
from .summary import fit_summary

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 56rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem; margin-top: 2rem } h4 { margin: 1rem 0 .2rem }
table { border-collapse: collapse; width: 100%; margin: .8rem 0; border-block: 2px solid #444; font-variant-numeric: tabular-nums }
caption { font-weight: 600; padding: .3rem; text-align: left } td, th { padding: .15rem .6rem; white-space: nowrap }
tr:nth-child(even) { background: #f5f5f5 } ul { list-style: none; margin: 0; padding-left: .8rem }
.model li, .corrections li, pre { font: .9em/1.5 ui-monospace, monospace }
pre { background: #f5f5f5; padding: .7rem; white-space: pre-wrap } img { max-width: 100%; display: block; margin: auto }
.notes, .alert { background: #fff6e0; border-left: 4px solid #d08a00; padding: .2rem .8rem .6rem; margin-top: 1rem }
.notes li { margin-top: .4rem } .alert { background: #fde8e8; border-color: #b42318; padding: .6rem }
@media (max-width: 40rem) { table { font-size: .8rem } td, th { padding: .15rem .3rem } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _picture(figure: Any, words: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{words}" style="width:{figure.get_figwidth() * 100:.0f}px" src="data:image/png;base64,{source}">'


def call(fitted: Fitted) -> str:
    """Python that repeats the fit, given its tables."""
    request, arguments = fitted.study.request, []
    for name, value in (vars(request) | {"time": fitted.study.clock.column}).items():
        if name in ("inputs", "doses") and value is not None:
            arguments.append(f"{name}={name}")
        elif (
            name not in ("formula", "data", "simulated", "inputs", "doses")
            and value is not None
            and value not in ({}, ())
        ):
            value = str(value) if name == "t0" and not isinstance(value, (int, float)) else value
            arguments.append(f"{name}={list(value) if name == 'groups' else value!r}")
    lines = "".join(
        f"    {argument},\n" for argument in [repr(request.formula), "data", *arguments]
    )
    options = "".join(f", {name}={value!r}" for name, value in fitted.recipe.options.items())
    return f"import odeformula as odf\n\nmodel = odf.ode(\n{lines})\nfit = model.fit({fitted.recipe.method!r}{options})"


def page(fitted: Fitted, notes: list[str]) -> str:
    frame = fitted.study.request.data
    libraries = [
        f"{name} {metadata.version(name)}"
        for name in ("numpy", "scipy", "pandas", "patsy", "statsmodels", "sympy")
    ]
    versions = ", ".join(
        [f"odeformula {__version__}", f"Python {platform.python_version()}", *libraries]
    )
    title = html.escape("Fit of " + ", ".join(quantity.name for quantity in fitted.system.observed))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
{fit_summary(fitted, notes, 0.05).as_html()}
{"" if notes else "<p>No caution applies to this fit.</p>"}
<h2>Data and solved curve</h2>
{_picture(plot_fit(fitted, managed=False), "The data, with the solved curve")}
<h2>Diagnostics</h2>
{_picture(plot_residuals(fitted, managed=False), "Residuals by time and by level, and a Q-Q plot")}
<h2>To repeat it</h2>
<p><code>data</code> has {len(frame)} rows, and the columns {html.escape(", ".join(frame.columns))}.</p>
<pre>{html.escape(call(fitted))}</pre>
<p>{html.escape(versions)}</p>
</body></html>
"""
