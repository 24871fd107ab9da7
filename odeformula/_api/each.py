"""The results of `fit_each`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._inference import derived
from .._inference.fitted import Fitted
from .._stacks import per_series
from .tables import derived_table

_PANELS = 144  # in one figure


def derive(fitted: Fitted, expression: str, alpha: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        values, errors = derived.estimate(fitted, derived.read(fitted, expression))
    reach = per_series(fitted.critical(alpha), len(values)) * errors
    if (~np.isfinite(values) & per_series(fitted.estimates.converged, len(values))).any():
        warn(f"{expression} has no finite value at the estimates of some series.")
    columns = [values, errors, values - reach, values + reach]
    return derived_table(fitted.study, expression, columns, always_by_group=fitted.problem.fits > 1)


def _messages(fitted: Fitted) -> list[str]:
    """For each fit, why it failed or what to beware of; empty if there is nothing."""

    def message(fault: Exception | None, rivals: Any, ssr: float) -> str:
        if fault is not None:
            return str(fault).split("\n")[0]
        if math.isnan(ssr):
            return 'The equations cannot be solved at these estimates. Use method="ml".'
        if rivals is not None:
            return "Another optimum fits about equally well: choose with `bounds`."
        return ""

    return list(map(message, fitted.estimates.faults, fitted.estimates.rivals, fitted.ssr.tolist()))


class EachResults:
    """One fit for each group.

    >>> import odeformula as odf
    >>> data = odf.datasets.load("paramecium")
    >>> each = odf.ode("d(log X) = a - b*X", data, time="day", groups="colony").fit_each()
    >>> each.table.columns.tolist()[:5]
    ['colony', 'a', 'a_se', 'b', 'b_se']
    >>> each.derive("a/b").index.tolist()
    ['A', 'B', 'C']
    >>> len(each.plot().axes)
    3
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def method(self) -> str:
        """The method that ran, the same for every group."""
        return self._fitted.recipe.method

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row a group: labels, estimates with their `_se`, `ssr`, `nobs`, and the outcome."""
        fitted = self._fitted
        columns: list[tuple[str, Any]] = [*fitted.study.groups.keys.items()]
        for j, name in enumerate(fitted.names):
            columns += [(name, fitted.params[:, j]), (f"{name}_se", fitted.errors[:, j])]
        columns += [("ssr", fitted.ssr), ("nobs", fitted.problem.counts.sum(axis=1))]
        columns += [("converged", fitted.estimates.converged), ("message", _messages(fitted))]
        # By position, as a group column may share its name with one of ours.
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return frame.set_axis([name for name, _ in columns], axis=1)

    def derive(self, expression: str, alpha: float = 0.05) -> pd.DataFrame:
        """A function of each group's estimates, with its standard error and interval."""
        return derive(self._fitted, expression, alpha)

    def plot(self, groups: Sequence[Any] | None = None, columns: int | None = None) -> Any:
        """A figure with a panel for each of `groups` (labels, or tuples); by default all."""
        from .._views.plots import plot_each

        wanted = self._series(groups)
        if len(wanted) > _PANELS:
            warn(
                f"Only the first {_PANELS} of {len(wanted)} groups are drawn. "
                "Choose others with `groups`."
            )
        return plot_each(self._fitted, wanted[:_PANELS], columns)

    def _series(self, groups: Any) -> list[int]:
        known = self._fitted.study.groups
        if groups is None:
            return list(range(len(known)))
        one = isinstance(groups, tuple) and len(groups) == len(known.columns) > 1
        one = one and not any(isinstance(part, (tuple, list)) for part in groups)
        several = pd.api.types.is_list_like(groups) and not one
        return [known.find(label) for label in (groups if several else [groups])]

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.table.to_html(max_rows=60)}</div>'
