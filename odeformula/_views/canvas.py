"""Figures and axes, with users' names drawn as plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import FormulaError

PLAIN: dict[str, Any] = {"parse_math": False}  # so that $x_1$ stays as it is written
LOGARITHMS = ("log", "log10")  # the noise scales that may get a logarithmic axis
WIDE = 30  # the ratio of values from which they do
GUIDE = {"color": "0.6", "lw": 0.8}
_CORNERS = ("upper right", "upper left", "lower right", "lower left")


def panels(
    count: int, ax: Any = None, columns: int | None = None, size: tuple[float, float] = (4.6, 3.3)
) -> tuple[Any, list[Any]]:
    """A figure and `count` axes: the given ones, or new ones."""
    from matplotlib.axes import Axes

    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(isinstance(one, Axes) for one in axes):
            raise FormulaError(f"`ax` is matplotlib axes, or a list of them, not {ax!r}.")
        if len(axes) not in (1, count):
            raise FormulaError(f"This plot has {count} panels. Give as many axes, or one for all.")
        return axes[0].figure, axes * (count // len(axes))
    from matplotlib import pyplot

    columns = min(columns or (count if count < 4 else math.ceil(math.sqrt(count))), count)
    rows, grow = math.ceil(count / columns), 1.35 if count == 1 else 1
    inches = size[0] * columns * grow, size[1] * rows * grow
    figure = pyplot.figure(figsize=inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(axes: Any, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, **PLAIN)
    axes.set_ylabel(y, **PLAIN)
    axes.set_title(title, fontsize="medium", **PLAIN)
    axes.spines[["top", "right"]].set_visible(False)


def round_ticks(axes: Any) -> None:
    """No tick on x at 2.5 days or in the year 1902.5."""
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", steps=[1, 2, 5, 10])


def log_axis(axes: Any, which: str, low: float, high: float) -> None:
    """A logarithmic "x" or "y" axis, with plain numbers where they are short."""
    axes.set(**{f"{which}scale": "log"})
    if low > 1e-3 and high < 1e5:
        axis = getattr(axes, f"{which}axis")
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
        if high < 100 * low:  # the powers of ten would be too few
            axis.get_major_locator().set_params(subs=(1, 2, 5) if high > 4 * low else range(1, 10))


def legend(
    owner: Any,
    entries: Sequence[tuple[Any, str]],
    columns: int = 5,
    place: str = "outside lower center",
    title: str | None = None,
    inside: bool = False,
) -> None:
    """For a panel or, given a figure, under all its panels. It covers nothing that is drawn.

    For a panel it goes `inside` if a corner is free.
    """

    def made(**options: Any) -> Any:
        # Labels are set afterwards, because matplotlib leaves out any that begins with "_".
        handles = [handle for handle, _ in entries]
        box = owner.legend(
            handles, ["x"] * len(entries), fontsize="small", frameon=False, **options
        )
        for text, (_, words) in zip(box.get_texts(), entries):
            text.set(text=words, **PLAIN)
        if title:
            box.set_title(title, {"size": "small"})
            box.get_title().set(**PLAIN)
        return box

    def widest(room: float, **options: Any) -> Any:
        for across in range(min(len(entries), columns), 1, -1):
            if (box := made(ncols=across, **options)).get_window_extent().width <= room:
                return box
            box.remove()
        return made(**options)

    if hasattr(owner, "savefig"):
        widest(owner.bbox.width, loc=place)
        return
    room, engine = owner.bbox.width, owner.figure.get_layout_engine()
    if (inside or engine is None) and not all(_covers(owner, made(loc=c)) for c in _CORNERS):
        return
    if engine is None:
        _make_room(owner, widest(room, loc="upper center"))
    else:  # which makes room for it
        widest(1.1 * room, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.2)


def _covers(axes: Any, box: Any) -> bool:
    extent = box.get_window_extent()
    if extent.height > axes.bbox.height:
        return True
    paths = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
    return any(extent.count_contains(path.vertices) for path in paths)


def _make_room(axes: Any, box: Any) -> None:
    """Raise the top of the panel by the height of a legend there."""
    share = min(box.get_window_extent().height / axes.bbox.height + 0.03, 0.6)
    top = axes.transAxes.transform((0, 1 / (1 - share)))
    axes.set_ylim(top=axes.transData.inverted().transform(top)[1])
