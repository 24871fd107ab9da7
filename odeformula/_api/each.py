"""The results of `fit_each`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, choices, warn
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
    return derived_table(
        fitted.study,
        expression,
        [values, errors, values - reach, values + reach],
        fitted.problem.fits > 1,
    )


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
        """A row a group: its columns, each estimate and its `_se`, `ssr`, `nobs`, `converged`, `message`."""
        fitted, columns = self._fitted, []
        for j, name in enumerate(fitted.names):
            columns += [(name, fitted.params[:, j]), (f"{name}_se", fitted.errors[:, j])]
        rival = "Another optimum fits about equally well: choose with `bounds`."
        messages = [
            str(fault).split("\n")[0] if fault is not None else "" if others is None else rival
            for fault, others in zip(fitted.estimates.faults, fitted.estimates.rivals)
        ]
        for s in np.flatnonzero(np.isnan(fitted.ssr) & fitted.estimates.converged):
            messages[s] = 'The equations cannot be solved at these estimates. Use method="ml".'
        columns += [("ssr", fitted.ssr), ("nobs", fitted.problem.counts.sum(axis=1))]
        columns += [("converged", fitted.estimates.converged), ("message", messages)]
        columns = [*fitted.study.groups.keys.items(), *columns]
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return frame.set_axis([name for name, _ in columns], axis=1)

    def derive(self, expression: str, alpha: float = 0.05) -> pd.DataFrame:
        """A function of each group's estimates, with its standard error and interval."""
        return derive(self._fitted, expression, alpha)

    def plot(self, groups: Sequence[Any] | None = None, columns: int | None = None) -> Any:
        """A figure with a panel for each of `groups` (labels, or tuples of them); by default all."""
        from .._views.plots import plot_each

        labels = self._fitted.study.groups.labels
        wanted = (
            labels
            if groups is None
            else [", ".join(map(str, g)) if isinstance(g, tuple) else str(g) for g in groups]
        )
        if unknown := [label for label in wanted if groups is not None and label not in labels]:
            raise DataError(
                f"There is no group {unknown[0]!r}. {choices(unknown[0], labels, 'groups')}"
            )
        if len(wanted) > _PANELS:
            warn(
                f"Only the first {_PANELS} of {len(wanted)} groups are drawn. "
                "Choose others with `groups`."
            )
        return plot_each(self._fitted, [labels.index(label) for label in wanted[:_PANELS]], columns)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.table.to_html(max_rows=60)}</div>'
