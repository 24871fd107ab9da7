"""The terms that learn from the data, and keep what they learnt: splines, and centring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy.mgcv_cubic_splines import CC, CR
from patsy.splines import BS

from .._errors import listed
from .._types import Array
from .arithmetic import Node

_ENDS = ("df", "knots", "lower_bound", "upper_bound")
_SPLINES = {
    "bs": (BS, (*_ENDS[:2], "degree", "include_intercept", *_ENDS[2:])),
    "cr": (CR, (*_ENDS, "constraints")),
    "cc": (CC, (*_ENDS, "constraints")),
}
STATEFUL = (*_SPLINES, "center", "scale", "standardize")
_MOST = 60  # columns of a spline
_ROUNDING = 1e-9  # of the range


def is_stateful(node: Node) -> bool:
    return node.kind == "call" and node.text in STATEFUL


@dataclass(frozen=True)
class Basis:
    """Columns that are polynomials of some `degree` between the `knots`, the two ends included."""

    node: Node
    function: Callable[[Array], Array]
    knots: Array
    degree: int

    @property
    def is_spline(self) -> bool:
        return self.node.text in _SPLINES

    @property
    def is_cyclic(self) -> bool:
        return self.node.text == "cc"

    def __call__(self, x: Array) -> Array:
        """(rows, columns)"""
        if self.is_spline and not self.is_cyclic:
            check_within(
                self.node.span.text, x, self.knots[0], self.knots[-1], self.node.span.error
            )
            x = x.clip(self.knots[0], self.knots[-1])
        return np.asarray(self.function(x), dtype=float).reshape(len(x), -1)


def check_within(
    label: str, x: Array, low: float, high: float, error: Callable[[str], Exception]
) -> None:
    if len(beyond := x[np.abs(x - (low + high) / 2) > (0.5 + _ROUNDING) * (high - low)]):
        raise error(
            f"The spline {label} is asked for at {beyond[0]:g}, outside its knots, {low:g} to "
            f"{high:g}. Stay within them, or fit with a wider lower_bound and upper_bound."
        )


def learnt(node: Node, x: Array, has_constant: bool, least: float = np.inf) -> Basis:
    """From the values of its first argument. A spline reaches down to `least` too.

    Beside a constant, cr and cc lose the column that it would repeat, and span the same curves.
    """
    if not len(x) or np.ptp(x) == 0:
        raise node.span.error(f"{node.text}() needs values that differ, and the data has none.")
    if node.text not in _SPLINES:
        _options(node, ())
        middle, size = x.mean(), 1.0 if node.text == "center" else x.std()
        return Basis(node, lambda new: (new - middle) / size, np.array([x.min(), x.max()]), 1)
    kind, names = _SPLINES[node.text]
    options = {"lower_bound": min(x.min(), least), **_options(node, names)}
    if (
        max(options.get("df", 0), len(options.get("knots", ()))) > _MOST
        or not 0 <= options.get("degree", 3) <= 5
    ):
        raise node.span.error(f"A spline has at most {_MOST} columns, and a degree from 0 to 5.")
    if kind is not BS and has_constant and "constraints" not in options:
        options |= {"constraints": "center"} | (
            {"df": options["df"] - 1} if "df" in options else {}
        )
    spline = kind()
    try:
        spline.memorize_chunk(x, **options)
        spline.memorize_finish()
    except (ValueError, TypeError) as error:
        raise node.span.error(f"This spline cannot be made: {str(error).rstrip('.')}.") from None
    knots = np.unique(spline._all_knots)
    return Basis(
        node, lambda new: spline.transform(new, **options), knots, options.get("degree", 3)
    )


def _options(node: Node, names: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for place, argument in enumerate(node.args[1:]):
        named = argument.kind == "keyword"
        name = argument.text if named else "df" * (place == 0)
        if name not in names:
            raise argument.span.error(
                f"{node.text}() takes "
                + (f"the named arguments {listed(names)}." if names else "one argument.")
            )
        options[name] = _literal(argument.args[0] if named else argument)
        if name == "knots":
            options[name] = np.ravel(options[name]).tolist()
        elif name != "constraints" and not isinstance(options[name], (int, float)):
            raise argument.span.error(f"{name} is one number.")
    return options


def _literal(node: Node) -> Any:
    if node.kind == "negate" and node.args[0].kind == "number":
        return -_literal(node.args[0])
    if node.kind == "number":
        return int(node.text) if node.text.isdecimal() else float(node.text)
    if (node.kind, node.text) == ("call", "c"):
        return [_literal(part) for part in node.args]
    if node.kind == "string" or node.text in ("True", "False"):
        return node.text if node.kind == "string" else node.text == "True"
    raise node.span.error("Give a number here, or several as in knots=c(10, 20).")
