"""Data with solved curves: of one fit, of several methods, and of each series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import FormulaError, choices
from .._inference.fitted import Fitted, check_alpha, percent
from .._system.system import Quantity
from . import drawing
from .canvas import PLAIN, label, legend, panels, round_ticks
from .description import time_label
from .drawing import Curve, curves, draw_curve, draw_data, measured_values, set_limits
from .strata import Strata, each_series, strata_of

_STYLES = ("-", "--", "-.", ":")
_INK = "0.15"
_SMALL_PANELS = 6  # more than so many are drawn small


def _quantities(fitted: Fitted, names: Any, varying: bool) -> list[Quantity]:
    system = fitted.system
    known = {quantity.name: quantity for quantity in system.quantities}
    if names is None:
        return [*system.observed, *(known[name] for name in system.varying if varying)]
    for name in (names := list(dict.fromkeys(map(str, np.ravel(names))))) or [""]:
        if name not in known:
            raise FormulaError(
                f"`names` holds {name!r}, which is no state, shorthand or varying parameter. "
                + choices(name, known, "names")
            )
    return [known[name] for name in names]


def plot_fit(
    fitted: Fitted,
    ax: Any = None,
    bands: bool = True,
    alpha: float = 0.05,
    by: Any = None,
    log: bool | None = None,
    apart: bool | None = None,
    names: Any = None,
) -> Any:
    check_alpha(alpha)
    if log not in (None, True, False) or apart not in (None, True, False):
        raise FormulaError("`log` and `panels` are True, False, or None to leave the choice to us.")
    quantities = _quantities(fitted, names, varying=ax is None)
    strata = strata_of(fitted.study, by, apart, may_part=ax is None and len(quantities) <= 2)
    converged = bool(fitted.estimates.converged[0])
    bands = bands and converged and fitted.anchors is None and fitted.has_curve
    figure = _plot(fitted, strata, quantities, ax, alpha if bands else None, log)
    if not (converged and fitted.has_curve):
        fault = "The curve cannot be solved to the end" if converged else "The fit did not converge"
        if strata.apart:
            figure.suptitle(fault, color="firebrick")
        else:
            np.ravel(figure.axes if ax is None else ax)[0].set_title(fault, color="firebrick")
    return figure


def plot_each(fitted: Fitted, chosen: Sequence[int], columns: int | None) -> Any:
    """A panel for each chosen series, with every observed name in it."""
    strata = each_series(fitted.study, chosen, apart=True)
    return _plot(fitted, strata, fitted.system.observed, None, None, None, columns, merged=True)


def _grid(
    strata: Strata, names: int, ax: Any, columns: int | None, merged: bool
) -> tuple[Any, Any]:
    """A figure, and the axes (names, strata) for each name in each stratum."""
    rows, count = 1 if merged else names, len(strata.members) if strata.apart else 1
    size = (4.6, 3.6)
    if strata.apart:
        size = (2.1, 1.7) if count > _SMALL_PANELS else (3.4, 2.8)
        columns = columns or (count if rows > 1 and count <= _SMALL_PANELS else None)
        if ax is not None and np.size(ax) != rows * count:
            raise FormulaError(f"This plot has {rows * count} panels. Give as many axes.")
    figure, axes = panels(rows * count, ax, columns, size)
    grid = np.array(axes, dtype=object).reshape(rows, count)
    return figure, np.broadcast_to(grid, (names, len(strata.members)))


def _plot(
    fitted: Fitted,
    strata: Strata,
    quantities: Sequence[Quantity],
    ax: Any,
    alpha: float | None,
    log: bool | None,
    columns: int | None = None,
    merged: bool = False,
) -> Any:
    """Names that share a panel differ in colour; else strata that do. No `alpha`, no bands."""
    study, members = fitted.study, list(strata.members.values())
    figure, grid = _grid(strata, len(quantities), ax, columns, merged)
    by_name = len(quantities) > 1 and grid[0, 0] is grid[1, 0]
    by_stratum = not by_name and len(members) > 1 and not strata.apart
    alone = strata.apart or len(members) == 1  # in its panel
    # The band for new observations would hide other series, and needs the rows' weights.
    both = alone and not (strata.pooled or by_name) and study.request.weights is None
    source = fitted.typical if strata.pooled else fitted
    drawn = curves(source, quantities, 0 if alpha is None else 1 + both, alpha or 0.05)
    others = drawn
    if fitted.problem.effects and alone:
        others = curves(fitted if strata.pooled else fitted.typical, quantities)
    small = strata.apart and len(members) > _SMALL_PANELS
    spans, colours, keys = drawing.dose_spans(fitted), dict[str, Any](), dict[str, Any]()
    shown: dict[Any, list[tuple[Quantity, Any, Curve]]] = {}
    for (c, i), panel in np.ndenumerate(grid):
        quantity, series, curve = quantities[c], members[i], drawn[c].of(members[i])
        colour = f"C{(c if by_name else i if by_stratum else 0) % 10}"
        dots = []
        if quantity.column is not None:
            ink = colour if by_name or by_stratum else _INK
            dots = [draw_data(panel, study, series, quantity, ink, 3 if small else 4.5)]
        line, *fills = draw_curve(panel, curve, colour, 1.2 if small else 1.6)
        named = dict(zip(["data"], dots)) | dict(zip(_words(fitted, strata, alpha), [line, *fills]))
        if by_name or by_stratum:
            colours[quantity.name if by_name else list(strata.members)[i]] = (*dots, line)
            named = dict.fromkeys(list(named)[len(dots) + 1 :][:1], Patch(color="0.8", lw=0))
        if alone:
            named |= _draw_others(panel, others[c], series, others is not drawn, colour)
        keys |= {text: handle for text, handle in named.items() if text not in keys}
        shown.setdefault(panel, []).append((quantity, series, curve))
    for panel, parts in shown.items():
        series = np.concatenate([series for _, series, _ in parts])
        if (mark := drawing.draw_doses(panel, spans[series])) is not None:
            keys["dose"] = mark
    _set_limits(fitted, shown, log, shared=not merged)
    _label(fitted, figure, grid, strata, quantities, ax is None, merged)
    for side, (marker, word) in drawing.CENSORED.items():
        if study.problem.sides is not None and (study.problem.sides == side).any():
            keys[f"{word} this limit"] = Line2D([], [], marker=marker, color=_INK, **drawing.HOLLOW)
    title = strata.title + " (median curves)" * strata.pooled if by_stratum else None
    legend(
        figure if ax is None and len(shown) > 1 else grid[0, 0],
        [(handle, text) for text, handle in (*colours.items(), *keys.items())],
        6,
        "outside upper center" if strata.apart else "outside lower center",
        title or (strata.title if merged else None),
    )
    return figure


def _words(fitted: Fitted, strata: Strata, alpha: float | None) -> list[str]:
    """For the line, then its bands."""
    line = "smoothed state" if fitted.problem.process else f"solved curve ({fitted.recipe.method})"
    if fitted.problem.effects:
        line = "typical curve" if strata.pooled else "individual curve"
    level = percent(1 - (alpha or 0))
    bands = [f"{level} band for the curve", f"{level} band for new observations"]
    return ["median " * strata.pooled + line, *bands]


def _draw_others(axes: Any, curve: Curve, series: Any, mixed: bool, colour: str) -> dict[str, Any]:
    """How far several series' curves spread; or beside one subject's, the typical curve."""
    if len(series) > 1:
        times, ends = curve.spread(series)
        fill = axes.fill_between(times, *ends, color=colour, alpha=0.12, lw=0)
        return {"middle 90% of the series' curves": fill}
    if not mixed:
        return {}
    one = replace(curve, limits=[]).of(series)
    return {"typical curve": axes.plot(one.times, one.values, "--", color="0.45", lw=1)[0]}


def _set_limits(
    fitted: Fitted,
    shown: Mapping[Any, list[tuple[Quantity, Any, Curve]]],
    log: bool | None,
    shared: bool,
) -> None:
    """If `shared`, panels of the same names get the same limits."""
    families: dict[tuple[Quantity, ...], list[Any]] = {}
    for panel, parts in shown.items():
        families.setdefault(tuple(dict.fromkeys(q for q, _, _ in parts)), []).append(panel)
    for quantities, axes in families.items():
        logged = drawing.is_logarithmic(
            fitted.study, quantities, log, [p[2] for a in axes for p in shown[a]]
        )
        values = {q: measured_values(fitted.study, q) for q in quantities}
        for some in [axes] if shared else [[panel] for panel in axes]:
            parts = [part for panel in some for part in shown[panel]]
            data = np.concatenate([values[q][series] for q, series, _ in parts])
            set_limits(some, data, [curve for _, _, curve in parts], logged)


def _label(
    fitted: Fitted,
    figure: Any,
    grid: Any,
    strata: Strata,
    quantities: Sequence[Quantity],
    own: bool,
    merged: bool,
) -> None:
    time, names = time_label(fitted.study), [quantity.name for quantity in quantities]
    one_row = len(set(grid[:, 0])) == 1
    outside = own and strata.apart  # the figure has the labels that all its panels share
    for (c, i), panel in np.ndenumerate(grid):
        name = "" if one_row and (outside or len(names) > 1) else names[c]
        label(panel, "" if outside else time, name)
        round_ticks(panel)
        if strata.apart:
            words, series = list(strata.members.items())[i]
            failed = fitted.problem.fits > 1 and not fitted.estimates.converged[series[0]]
            prefix = f"{strata.title} " * (not merged and len(strata.title + words) < 22)
            style = {"color": "firebrick" if failed else "black", "fontsize": "small"}
            panel.set_title(prefix + words + " (failed)" * failed, **style, **PLAIN)
            panel.tick_params(labelsize="x-small")
    if outside:
        figure.supxlabel(time, fontsize="medium", **PLAIN)
        figure.supylabel(", ".join(names) * one_row, fontsize="medium", **PLAIN)


def plot_comparison(fits: Mapping[str, Fitted], ax: Any = None) -> Any:
    names = list(dict.fromkeys(q.name for fitted in fits.values() for q in fitted.system.observed))
    figure, axes = panels(len(names), ax)
    drawn = {key: curves(fitted, fitted.system.observed) for key, fitted in fits.items()}
    for name, panel in zip(names, axes):
        entries: list[tuple[Any, str]] = []
        lines = []
        for i, (key, fitted) in enumerate(fits.items()):
            for quantity, curve in zip(fitted.system.observed, drawn[key]):
                if quantity.name != name:
                    continue
                study, shown = fitted.study, quantity
                dots = draw_data(panel, study, slice(None), quantity, _INK)
                style = {"color": f"C{i % 10}", "ls": _STYLES[i % 4]}
                line = panel.plot(curve.times.T, curve.values.T, **style)[0]
                entries += [(line, key)] if entries else [(dots, "data"), (line, key)]
                lines.append(curve)
        label(panel, time_label(study), name)
        round_ticks(panel)
        logged = drawing.is_logarithmic(study, [shown], None, lines)
        set_limits([panel], measured_values(study, shown), lines, logged)
        legend(panel, entries)
    return figure
