"""Figures and axes, with users' names drawn as plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import FormulaError

PLAIN: dict[str, Any] = {"parse_math": False}  # so that $x_1$ stays as it is written


def panels(
    count: int,
    ax: Any = None,
    columns: int | None = None,
    size: tuple[float, float] = (4.6, 3.3),
    managed: bool = True,
) -> tuple[Any, list[Any]]:
    """A figure and `count` axes: the given ones, or new ones, in pyplot's care if `managed`."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) not in (1, count):
            raise FormulaError(f"This plot has {count} panels. Give as many axes, or one for all.")
        return axes[0].figure, axes * (count // len(axes))
    columns = min(columns or (count if count < 4 else math.ceil(math.sqrt(count))), count)
    rows, grow = math.ceil(count / columns), 1.35 if count == 1 else 1
    options: dict[str, Any] = {
        "figsize": (size[0] * columns * grow, size[1] * rows * grow),
        "layout": "constrained",
    }
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        figure = Figure(**options)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(axes: Any, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y, **PLAIN)
    axes.set_title(title, fontsize="medium", **PLAIN)
    axes.spines[["top", "right"]].set_visible(False)


def legend(axes: Any, entries: Sequence[tuple[Any, str]]) -> None:
    # Labels are set afterwards, because matplotlib leaves out any that begins with "_".
    box = axes.legend(
        [handle for handle, _ in entries],
        ["x"] * len(entries),
        fontsize="small",
        frameon=False,
        ncols=1 + len(entries) // 8,
    )
    for text, (_, words) in zip(box.get_texts(), entries):
        text.set(text=words, **PLAIN)
