"""Data with solved curves: of one fit, of several methods, and of each series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from .._inference.curves import Bands, predicted
from .._inference.fitted import Fitted, check_alpha, percent
from .._observations.conditions import dose_fields, step_times
from .._observations.forecast import at_times
from .._observations.problem import Problem
from .._observations.study import Study
from .._types import Array
from .canvas import LOGARITHMS, PLAIN, WIDE, label, legend, log_axis, panels, round_ticks
from .description import time_label

Curve = tuple[Array, Array, list[Array]]  # times and values (S, any), and any bands (2, S, any)

_POINTS = 300
_NAMED = 10  # more series than this get no legend, and no bands
_STYLES = ("-", "--", "-.", ":")
_CENSORED = {-1: ("v", "below"), 1: ("^", "above")}
_HOLLOW: dict[str, Any] = {"mfc": "none", "ls": "none"}


def fine_times(fitted: Fitted, points: int = _POINTS) -> Problem:
    """The problem on times dense enough to draw, with both sides of every jump."""
    problem = fitted.problem
    span = problem.times[:, -1:] - problem.t0[:, None]
    times = [
        problem.t0[:, None]
        + span * np.linspace(0, 1, max(points, min(4 * problem.times.shape[1], 4000)))
    ]
    if problem.doses is not None or problem.system.switches:
        parameters = problem.parameters(np.nan_to_num(fitted.estimates.unknowns))
        begin, _, duration = dose_fields(problem, parameters).transpose(2, 0, 1)
        nodes = np.hstack([step_times(problem, parameters), begin, begin + duration])
        nodes = np.fmax(nodes, problem.t0[:, None])
        times += [nodes, nodes + 1e-9 * span]
    return at_times(
        problem, np.sort(np.minimum(np.concatenate(times, axis=1), problem.times[:, -1:]), axis=1)
    )


def curves(fitted: Fitted, bands: bool, alpha: float = 0.05) -> list[Curve]:
    """One for each observed name."""
    drawn, fine = [], fine_times(fitted, _POINTS if fitted.problem.series <= _NAMED else 80)
    # A change() covers the stretch before its row, so it has a value only at the rows.
    at_rows = at_times(fitted.problem, fitted.problem.times)
    for problem, changes in ((fine, False), (at_rows, True)):
        if not (quantities := [q for q in fitted.system.observed if q.changes == changes]):
            continue
        band = Bands.of(fitted, problem, quantities) if bands else None
        values = band.values if band else predicted(fitted, problem, quantities)
        limits = [band.limits(alpha, False)] if band else []
        limits += (
            [band.limits(alpha, True)] if band and fitted.study.request.weights is None else []
        )
        for k, quantity in enumerate(quantities):
            drawn.append(
                (
                    fitted.system.observed.index(quantity),
                    (problem.times, values[..., k], [a[..., k] for a in limits]),
                )
            )
    return [entry for _, entry in sorted(drawn, key=lambda pair: pair[0])]


def draw_data(axes: Any, study: Study, s: int, c: int, colour: str, size: float = 4.5) -> Any:
    """One series' cells of one observed name. A triangle points past a censored limit."""
    problem = study.problem
    times, given = problem.times[s], problem.given[s, :, c]
    values = problem.noise.families[c].scale.inverse(problem.values[s, :, c]).copy()
    if given.any():
        column = study.sheet.frame[study.system.observed[c].column]
        values[given] = column.iloc[study.rows[s][given]].to_numpy(dtype=float)
    sides = np.zeros(len(values)) if problem.sides is None else problem.sides[s, :, c]
    for side, (marker, _) in _CENSORED.items():
        if (marked := sides == side).any():
            axes.plot(times[marked], values[marked], marker=marker, color=colour, **_HOLLOW)
    style = {"color": colour, "ms": size if len(values) < 100 else size / 2, "alpha": 0.85}
    return axes.plot(times[sides == 0], values[sides == 0], "o", mew=0, **style)[0]


def _frame(axes: Any, study: Study, c: int, series: Any = slice(None)) -> None:
    """Keep the data in view, whatever a band or a runaway curve does."""
    family = study.problem.noise.families[c]
    values = family.scale.inverse(study.problem.values[series, :, c])
    if not np.isfinite(values).any() or (low := np.nanmin(values)) == (high := np.nanmax(values)):
        return
    bottom, top = axes.get_ylim()
    if family.scale.name in LOGARITHMS and high > WIDE * low:
        log_axis(axes, "y", low, high)
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low / 20), min(top, high * 5))
    else:
        axes.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))


def _draw_curve(axes: Any, curve: Curve, s: int, colour: str) -> list[Any]:
    """One series' line, then its bands. That for new observations would hide other series."""
    times, values, limits = curve
    line = axes.plot(times[s], values[s], color=colour, lw=1.6 if len(times) <= _NAMED else 0.8)
    return line + [
        axes.fill_between(times[s], *ends[:, s], color=colour, alpha=shade, lw=0)
        for ends, shade in zip(limits[: 2 if len(times) == 1 else 1], (0.28, 0.12))
    ]


def plot_fit(fitted: Fitted, ax: Any = None, bands: bool = True, alpha: float = 0.05) -> Any:
    study, series, converged = fitted.study, fitted.problem.series, fitted.estimates.converged[0]
    level = percent(1 - check_alpha(alpha))
    figure, axes = panels(len(study.system.observed), ax)
    together = len(set(map(id, axes))) < len(axes)
    bands = bands and series <= _NAMED and fitted.anchors is None and bool(converged)
    bands = bands and fitted.has_curve
    curve = "smoothed state" if fitted.problem.process else f"solved curve ({fitted.recipe.method})"
    words = ["data", curve]
    words += [f"{level} band for the curve", f"{level} band for new observations"]
    entries: dict[str, Any] = {}
    for c, (panel, drawn) in enumerate(zip(axes, curves(fitted, bands, alpha))):
        name = study.system.observed[c].name
        for s in range(series):
            colour = f"C{(c if together else s) % 10}"
            dots = draw_data(panel, study, s, c, colour if together or series > 1 else "0.15")
            line, *fills = _draw_curve(panel, drawn, s, colour)
            if together or series > 1:
                entries[name if together else study.groups.labels[s]] = (dots, line)
            else:
                entries |= dict(zip(words, [dots, line, *fills]))
        label(panel, time_label(study), "" if together else name)
        round_ticks(panel)
        if not together:
            _frame(panel, study, c)
    for side, (marker, word) in _CENSORED.items():
        if fitted.problem.sides is not None and (fitted.problem.sides == side).any():
            entries[f"{word} this limit"] = Line2D([], [], marker=marker, color="0.15", **_HOLLOW)
    if together or series <= _NAMED:
        owner = figure if ax is None and len(axes) > 1 else axes[0]
        legend(owner, [(handle, text) for text, handle in entries.items()])
    if not (converged and fitted.has_curve):
        fault = "The curve cannot be solved to the end" if converged else "The fit did not converge"
        axes[0].set_title(fault, color="firebrick")
    return figure


def plot_comparison(fits: Mapping[str, Fitted], ax: Any = None) -> Any:
    names = list(dict.fromkeys(q.name for fitted in fits.values() for q in fitted.system.observed))
    figure, axes = panels(len(names), ax)
    drawn = {key: curves(fitted, False) for key, fitted in fits.items()}
    for name, panel in zip(names, axes):
        entries: list[tuple[Any, str]] = []
        for i, (key, fitted) in enumerate(fits.items()):
            observed = [q.name for q in fitted.system.observed]
            if name in observed:
                c, study = observed.index(name), fitted.study
                dots = [draw_data(panel, study, s, c, "0.15") for s in range(study.problem.series)]
                times, values, _ = drawn[key][c]
                line = panel.plot(times.T, values.T, color=f"C{i % 10}", ls=_STYLES[i % 4])[0]
                entries += [(line, key)] if entries else [(dots[0], "data"), (line, key)]
        label(panel, time_label(study), name)
        round_ticks(panel)
        _frame(panel, study, c)
        legend(panel, entries)
    return figure


def plot_each(fitted: Fitted, chosen: Sequence[int], columns: int | None) -> Any:
    """A panel for each chosen series, with every observed name in it."""
    study, drawn = fitted.study, curves(fitted, False)
    figure, axes = panels(
        len(chosen), None, columns, size=(2.1, 1.6) if len(chosen) > 6 else (3.6, 2.7)
    )
    names = [quantity.name for quantity in study.system.observed]
    typical = curves(fitted.typical, False) if fitted.problem.effects else []
    for panel, s in zip(axes, chosen):
        entries = []
        for c, (times, values, _) in enumerate(drawn):
            draw_data(panel, study, s, c, f"C{c}" if len(names) > 1 else "0.15", size=3)
            entries.append((panel.plot(times[s], values[s], color=f"C{c}", lw=1.2)[0], names[c]))
        for c, (times, values, _) in enumerate(typical):
            dashed = panel.plot(times[s], values[s], "--", color=f"C{c}" if c else "0.5", lw=1)[0]
        failed = not fitted.estimates.converged[s // fitted.problem.group]
        label(panel, title=study.groups.labels[s] + (" (failed)" if failed else ""))
        panel.title.set(color="firebrick" if failed else "black", fontsize="small")
        panel.tick_params(labelsize="x-small")
        round_ticks(panel)
        if len(names) == 1:
            _frame(panel, study, 0, s)
        elif s == chosen[0]:
            legend(panel, entries)
    if typical:
        legend(
            figure,
            [(entries[0][0], "individual"), (dashed, "typical")],
            place="outside upper right",
        )
    figure.suptitle(", ".join(study.groups.columns), fontsize="medium", **PLAIN)
    figure.supxlabel(time_label(study), **PLAIN)
    figure.supylabel(", ".join(names), **PLAIN)
    return figure
