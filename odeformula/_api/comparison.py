"""`compare` and `anova`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import DataError, FitError, FormulaError
from .._inference.anova import anova_table
from .model import Model
from .results import Results

if TYPE_CHECKING:
    from .._views.document import Document


def method_table(methods: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Methods by label, each with its options.

    A method is a name, a pair (name, options), or a dict of options with the key "method".
    """
    labelled = isinstance(methods, Mapping)
    if (not labelled and not isinstance(methods, (str, list, tuple))) or not methods:
        raise FormulaError(
            '`methods` is a list such as ["bcls", "ml"], or a dict of them by label.'
        )
    entries = (
        methods.items()
        if labelled
        else [(None, m) for m in ([methods] if isinstance(methods, str) else methods)]
    )
    table: dict[str, tuple[Any, dict[str, Any]]] = {}
    for label, entry in entries:
        if isinstance(entry, Mapping):
            name, options = (
                entry.get("method", label),
                {k: v for k, v in entry.items() if k != "method"},
            )
        elif isinstance(entry, (tuple, list)) and len(entry) == 2 and isinstance(entry[1], Mapping):
            name, options = entry[0], dict(entry[1])
        else:
            name, options = entry, {}
        if label is None:
            label = str(name) + (
                f" ({', '.join(f'{k}={v}' for k, v in options.items())})" if options else ""
            )
        if str(label) in table:
            raise FormulaError(f"The method {label!r} is listed twice. Keep one.")
        table[str(label)] = name, options
    return table


def compare(model: Model | Mapping[str, Results], methods: Any = None) -> Comparison:
    """Fit a model by several methods, or set finished fits `{label: fit}` side by side.

    `methods` is a list, or a dict by label, of names or of pairs `("psls", {"bandwidth": 2})`.
    By default it is all five. A method that fails shows its reason, and the others still show.

    >>> import odeformula as odf
    >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
    >>> model = odf.ode("d(log X) = a - b*X", data, time="day", initial={"X": 2})
    >>> comparison = odf.compare(model, ["bcls", "nls"])
    >>> [round(value, 3) for value in comparison.table.loc["a"]]
    [0.776, 0.789]
    """
    if (
        isinstance(model, Mapping)
        and model
        and methods is None
        and all(isinstance(fit, Results) for fit in model.values())
    ):
        return Comparison({str(label): fit for label, fit in model.items()})
    if not isinstance(model, Model):
        raise FormulaError("`compare` takes a model and its methods, or a dict of fits by label.")
    outcomes: dict[str, Results | Exception] = {}
    for label, (name, options) in method_table(
        ["bcls", "ls", "psls", "nls", "ml"] if methods is None else methods
    ).items():
        try:
            outcomes[label] = model.fit(name, **options)
        except (FitError, DataError) as error:
            outcomes[label] = error
    return Comparison(outcomes)


class Comparison:
    """Fits side by side.

    `table` has a column a fit. Its rows are each estimate and its `_se`, then `ssr`, `seconds`,
    `settings` and `message`. `fits` holds those that gave estimates, by label.

    >>> import odeformula as odf
    >>> model = odf.ode("d(X) = -k*X", {"t": [0, 1, 2, 3], "X": [8.1, 3.9, 2.1, 0.9]})
    >>> comparison = odf.compare(model, ["bcls", "ml"])
    >>> "tabular" in comparison.to_latex(), len(comparison.plot().axes)
    (True, 1)
    """

    def __init__(self, outcomes: Mapping[str, Results | Exception]) -> None:
        self.fits = {label: fit for label, fit in outcomes.items() if isinstance(fit, Results)}
        self._names = list(
            dict.fromkeys(name for fit in self.fits.values() for name in fit.params.index)
        )
        rows = [row for name in self._names for row in (name, f"{name}_se")]
        columns = {label: self._column(outcome) for label, outcome in outcomes.items()}
        self.table = pd.DataFrame(
            columns, [*rows, "ssr", "seconds", "settings", "message"], dtype=object
        )

    def _column(self, fit: Results | Exception) -> list[Any]:
        if not isinstance(fit, Results):
            return [np.nan] * (2 * len(self._names) + 2) + ["", str(fit)]
        estimates = fit._fitted.estimates
        pairs = np.column_stack([fit.params.reindex(self._names), fit.bse.reindex(self._names)])
        settings = [
            fit.method,
            *(f"{name[0].lower()}{name[1:]} {value}" for name, value in estimates.settings.items()),
        ]
        settings += [
            f"{name} {fit._fitted.recipe.options[name]}"
            for name in ("start", "cov_type")
            if name in fit._fitted.recipe.options
        ]
        message = "" if fit.converged else f"The fit did not converge. {estimates.faults[0]}"
        return [*pairs.ravel().tolist(), fit.ssr, fit._seconds, "; ".join(settings), message]

    def summary(self) -> Document:
        """The table as a statsmodels summary."""
        from .._views.summary import comparison_summary

        return comparison_summary(self.table, self._names)

    def to_latex(self) -> str:
        """The table as LaTeX."""
        return str(self.summary().as_latex())

    def plot(self, ax: Any = None) -> Any:
        """A figure of each fit's solved curve over the data."""
        from .._views.plots import plot_comparison

        if not self.fits:
            raise FitError("No method gave a fit, so there is no curve to plot.")
        return plot_comparison({label: fit._fitted for label, fit in self.fits.items()}, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def anova(*fits: Results) -> pd.DataFrame:
    """Test each fit against the one before it, and give every fit's AIC and BIC.

    With one estimated σ the `pvalue` is the F test's, and else the likelihood ratio's. It holds
    only if the smaller model is a special case of the larger. Fits of equal size, or with
    different noise, get no test: compare their AIC.

    >>> import odeformula as odf
    >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
    >>> fits = [odf.ode(f, data, time="day").fit("ml") for f in ("d(log X) ~ 1", "d(log X) ~ X")]
    >>> bool(odf.anova(*fits)["pvalue"].iloc[1] < 1e-6)
    True
    """
    given: Sequence[Any] = (
        fits[0] if len(fits) == 1 and isinstance(fits[0], (list, tuple)) else fits
    )
    if len(given) < 2 or not all(isinstance(fit, Results) for fit in given):
        raise FormulaError(
            '`anova` takes two or more fits: odf.anova(small.fit("ml"), large.fit("ml")).'
        )
    return anova_table([fit._fitted for fit in given])
