"""Pictures of how far to trust a fit: residuals, profiles, the surface, and simulations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._inference.curves import predicted
from .._inference.fitted import Fitted, percent
from .._inference.profile import Arm
from .canvas import LOGARITHMS, WIDE, label, legend, log_axis, panels, round_ticks
from .description import time_label
from .plots import fine_times

_GUIDE = {"color": "0.6", "lw": 0.8}


def residual_panels(fitted: Fitted) -> list[str]:
    """Their titles."""
    plane = ["Phase plane"] if len(fitted.system.states) > 1 else []
    if fitted.problem.effects is not None:
        plane = ["Against the typical curve", "Against the individual curve"]
    return ["Residuals by time", "Residuals by level", "Normal Q-Q", *plane]


def plot_residuals(fitted: Fitted, ax: Any = None) -> Any:
    system, problem, titles = fitted.system, fitted.problem, residual_panels(fitted)
    figure, axes = panels(len(titles), ax, size=(4.0, 3.1))
    by_time, by_level, by_rank = axes[:3]
    levels, entries = problem.on_own_scale(fitted.typical.means), []
    for c, quantity in enumerate(system.observed):
        kept = np.isfinite(fitted.standardised[..., c])
        values = fitted.standardised[..., c][kept]
        style = {"color": f"C{c % 10}", "ms": 4, "alpha": 0.8, "mew": 0}
        quantiles = special.ndtri((np.arange(len(values)) + 0.5) / max(len(values), 1))
        entries.append((by_time.plot(problem.times[kept], values, "o", **style)[0], quantity.name))
        by_level.plot(levels[..., c][kept], values, "o", **style)
        by_rank.plot(quantiles, np.sort(values), "o", **style)
    by_time.axhline(0, **_GUIDE)
    by_level.axhline(0, **_GUIDE)
    by_rank.axline((0, 0), slope=1, **_GUIDE)
    across = time_label(fitted.study), "fitted value", "normal quantile"
    for panel, x, title in zip(axes, across, titles):
        label(panel, x, "CWRES" if problem.effects else "standardised residual", title)
    round_ticks(by_time)
    shown = levels[np.isfinite(fitted.standardised)]
    logged = all(family.scale.name in LOGARITHMS for family in problem.noise.families)
    if logged and len(shown) and shown.max() > WIDE * shown.min():
        log_axis(by_level, "x", shown.min(), shown.max())
    if len(entries) > 1:
        legend(figure if ax is None else by_time, entries)
    if problem.effects is not None:
        for panel, source, title in zip(axes[3:], (fitted.typical, fitted), titles[3:]):
            _against_predicted(panel, source, title)
    elif len(axes) > 3:
        _phase_plane(axes[3], fitted, titles[3])
    return figure


def _against_predicted(axes: Any, fitted: Fitted, title: str) -> None:
    problem, kept = fitted.problem, np.isfinite(fitted.residuals)
    predictions, values = problem.on_own_scale(fitted.means), problem.on_own_scale(problem.values)
    for c in range(values.shape[2]):
        points = (array[..., c][kept[..., c]] for array in (predictions, values))
        axes.plot(*points, "o", color=f"C{c % 10}", ms=4, alpha=0.7, mew=0)
    if len(both := np.append(predictions[kept], values[kept])):
        axes.plot(*[[both.min(), both.max()]] * 2, **_GUIDE)
        for which in "xy" if both.max() > WIDE * both.min() > 0 else "":
            log_axis(axes, which, both.min(), both.max())
    label(axes, "predicted", "observed", title)


def _phase_plane(axes: Any, fitted: Fitted, title: str) -> None:
    """Of the first two states, measured ones first."""
    system, problem = fitted.system, fitted.problem
    pair = sorted(sorted(range(len(system.states)), key=lambda i: i not in system.measured_by)[:2])
    path = predicted(fitted, fine_times(fitted), [system.quantities[i] for i in pair])
    axes.plot(path[..., 0].T, path[..., 1].T, color="C0", lw=1.2)
    if all(i in system.measured_by for i in pair):
        values = problem.on_own_scale(problem.values)
        points = [values[..., system.measured_by[i]].ravel() for i in pair]
        axes.plot(*points, "o", color="0.15", ms=3, mew=0)
    label(axes, system.states[pair[0]].name, system.states[pair[1]].name, title)


def plot_profiles(arms: Mapping[str, tuple[Arm, Arm]], cutoff: float, alpha: float, ax: Any) -> Any:
    figure, axes = panels(len(arms), ax, size=(3.6, 2.8))
    for panel, (name, (low, high)) in zip(axes, arms.items()):
        ends = [low.limit(cutoff), high.limit(cutoff)]
        panel.plot(low.values[::-1] + high.values, low.taus[::-1] + high.taus, ".-", color="C0")
        panel.axhline(cutoff, color="0.5", ls="--", lw=0.9)
        for end in filter(np.isfinite, ends):
            panel.axvline(end, color="0.5", ls=":", lw=0.9)
        least, most = low.values[-1], high.values[-1]
        if np.isfinite(ends).all():  # a profile that levels off was followed a long way
            margin = 0.6 * (ends[1] - ends[0])
            panel.set_xlim(max(least, ends[0] - margin), min(most, ends[1] + margin))
        elif least > 0:
            log_axis(panel, "x", least, most)
        if panel.get_xscale() == "linear":
            panel.locator_params(axis="x", nbins=5)
        panel.set_ylim(0, 1.5 * cutoff)
        label(panel, name, "|τ|", f"{percent(1 - alpha)} interval: {ends[0]:.4g} to {ends[1]:.4g}")
    return figure


def plot_surface(table: pd.DataFrame, ax: Any, levels: Any) -> Any:
    figure, (axes,) = panels(1, ax)
    values = np.ma.masked_invalid(table.to_numpy())
    if np.ndim(levels) == 0:  # at quantiles, as the surface spans many orders of magnitude
        levels = np.unique(
            np.quantile(values.compressed(), np.linspace(0, 1, int(levels) + 1) ** 1.6)
        )
    from matplotlib.colors import BoundaryNorm

    grid = table.columns.to_numpy(), table.index.to_numpy(), values
    filled = axes.contourf(*grid, levels=levels, cmap="viridis", norm=BoundaryNorm(levels, 256))
    axes.contour(*grid, levels=levels, colors="white", linewidths=0.3, alpha=0.6)
    figure.colorbar(filled, ax=axes, label="sum of squares", format="%.3g")
    label(axes, str(table.columns.name), str(table.index.name))
    return figure


def plot_simulation(table: pd.DataFrame, ax: Any) -> Any:
    """Each method's mean estimate against the noise level, with bars of one standard deviation."""
    names, levels = (
        list(dict.fromkeys(table["parameter"])),
        list(dict.fromkeys(map(str, table["sigma"]))),
    )
    methods = list(dict.fromkeys(table["method"]))
    figure, axes = panels(len(names), ax)
    for panel, name in zip(axes, names):
        rows = table[table["parameter"] == name]
        entries = [(panel.axhline(rows["true"].iloc[0], color="0.4", lw=0.9), "true value")]
        for i, method in enumerate(methods):
            if len(mine := rows[rows["method"] == method]):
                places = np.array([levels.index(str(level)) for level in mine["sigma"]]) + 0.07 * (
                    i - (len(methods) - 1) / 2
                )
                bars = panel.errorbar(
                    places,
                    mine["mean"],
                    mine["sd"],
                    fmt="o-",
                    ms=4,
                    lw=1.1,
                    elinewidth=0.6,
                    color=f"C{i % 10}",
                )
                entries.append((bars, method))
        panel.set_xticks(range(len(levels)), levels, parse_math=False)
        label(panel, "sigma", f"{name} (mean ± sd)")
        if name == names[0]:
            legend(figure if ax is None else panel, entries)
    return figure
