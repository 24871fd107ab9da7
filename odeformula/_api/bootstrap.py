"""The result of `fit.bootstrap`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import warn
from .._inference import derived
from .._inference.bootstrap import Replicates, interval
from .tables import derived_table

if TYPE_CHECKING:
    from .._views.document import Document


class Bootstrap:
    """Refits of resampled data. An interval's `method` is "percentile" or "basic".

    >>> import odeformula as odf
    >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
    >>> fit = odf.ode("d(log X) = a - b*X", data, time="day", initial={"X": 2}).fit()
    >>> boot = fit.bootstrap(200, seed=1)
    >>> boot.failures, boot.samples.shape, round(float(boot.bse["a"]), 2)
    (0, (200, 2), 0.03)
    """

    def __init__(self, replicates: Replicates) -> None:
        self._replicates, self._fitted = replicates, replicates.fitted

    @property
    def samples(self) -> pd.DataFrame:
        """The estimates of each replicate that succeeded, indexed by its number."""
        kept = self._replicates.succeeded
        index = pd.Index(np.flatnonzero(kept), name="replicate")
        estimates = self._replicates.unknowns[kept, : self._fitted.count]
        return pd.DataFrame(estimates, index, self._fitted.names)

    @property
    def failures(self) -> int:
        """How many replicates failed. The summary gives the commonest reason."""
        return int((~self._replicates.succeeded).sum())

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the samples."""
        return self.samples.std()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Lower and upper limits, in the columns 0 and 1.

        >>> import odeformula as odf
        >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
        >>> fit = odf.ode("d(log X) = a - b*X", data, time="day", initial={"X": 2}).fit()
        >>> fit.bootstrap(seed=1).conf_int(method="basic").loc["a"].round(2).tolist()
        [0.71, 0.83]
        """
        ends = interval(self.samples.to_numpy(), self._fitted.params[0], alpha, method)
        return pd.DataFrame(ends, self._fitted.names)

    def derive(
        self, expression: str, alpha: float = 0.05, method: str = "percentile"
    ) -> pd.DataFrame:
        """As the fit's `derive`, with the bootstrap's standard error and interval.

        >>> import odeformula as odf
        >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
        >>> fit = odf.ode("d(log X) = a - b*X", data, time="day", initial={"X": 2}).fit()
        >>> fit.bootstrap(seed=1).derive("a/b").round(-1).iloc[0].tolist()
        [550.0, 40.0, 480.0, 640.0]
        """
        fitted = self._fitted.typical
        function = derived.read(fitted, expression).values
        with np.errstate(all="ignore"):
            centre = function(fitted.problem, fitted.estimates.unknowns)
            samples = self._replicates.values_of(function)
        if not (finite := np.isfinite(samples).all(axis=1)).all():
            warn(
                f"{expression} has no finite value in {(~finite).sum()} of "
                f"{len(samples)} replicates, which are left out."
            )
        samples = samples[finite] if finite.sum() > 1 else np.full((2, len(centre)), np.nan)
        ends = interval(samples, centre, alpha, method)
        return derived_table(
            fitted.study, expression, [centre, samples.std(axis=0, ddof=1), *ends.T]
        )

    def summary(
        self,
        alpha: float = 0.05,
        method: str = "percentile",
        derive: str | Sequence[str] | None = None,
    ) -> Document:
        """The estimates, and any `derive`d quantities, with bootstrap errors and intervals.

        >>> import odeformula as odf
        >>> data = odf.datasets.load("paramecium").query("colony == 'A'")
        >>> fit = odf.ode("d(log X) = a - b*X", data, time="day", initial={"X": 2}).fit()
        >>> "a/b" in str(fit.bootstrap(seed=1).summary(derive="a/b"))
        True
        """
        from .._views.summary import bootstrap_summary, interval_table

        names, labels = list(self._fitted.names), self._fitted.study.groups.labels
        blocks = [np.column_stack([self._fitted.params[0], self.bse, self.conf_int(alpha, method)])]
        for text in [] if derive is None else np.ravel(derive).tolist():
            table = self.derive(text, alpha, method)
            names += [text] if len(table) == 1 else [f"{text} [{label}]" for label in labels]
            blocks.append(table.to_numpy())
        rows = np.concatenate(blocks)
        estimates = interval_table(names, rows[:, 0], rows[:, 1], rows[:, 2:], alpha)
        return bootstrap_summary(self._replicates, estimates, method)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
