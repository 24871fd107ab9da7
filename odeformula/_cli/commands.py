"""The commands that take a formula and its data."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from .._api.model import Model, ode
from .._errors import FormulaError, warn
from .._estimators.methods import METHODS, usual_methods
from . import output, targets, values
from .parser import BY_NAME
from .tables import read_tables


@dataclass(frozen=True)
class Outcome:
    result: Any  # what is plotted, saved or reported
    formats: dict[str, Callable[[], str]]
    succeeded: bool


def run(flags: Namespace) -> bool:
    """Do what the flags ask, and say whether the fit succeeded."""
    paths = targets.checked(flags)
    command = {"compare": _compare, "select": _select}.get(flags.command) or (
        _each if flags.each else _regularized if flags.regularized else _fit
    )
    outcome = command(_model(flags), flags, _options(flags))
    text = outcome.formats[flags.format]()
    try:
        targets.write(outcome.result, paths)  # first, as printing ends at a closed pipe
    finally:
        print(text)
    return outcome.succeeded


def _model(flags: Namespace) -> Model:
    arguments = {name: values.by_name(name, getattr(flags, name)) for name in BY_NAME}
    tables = read_tables(flags)
    return ode(
        flags.formula,
        time=flags.time,
        t0=flags.t0 and values.number_or_text(flags.t0),
        groups=values.names(flags.groups, list(tables["data"].columns)),
        process=values.process(flags.process),
        events=values.events(flags.events, flags.lag, flags.fraction),
        correlated=values.correlated(flags.correlated),
        **arguments,
        **tables,
    )


def _options(flags: Namespace) -> dict[str, Any]:
    words = (
        "quadrature",
        "smoother",
        "smooth",
        "cov_type",
        "starts",
        "seed",
        "n_jobs",
        "maxiter",
        "nodes",
        "disp",
    )
    options = {name: getattr(flags, name) for name in words}
    options |= {name: values.by_name(name, getattr(flags, name)) for name in ("bandwidth", "start")}
    options["cov_kwds"] = values.by_name("cov-kwds", flags.cov_kwds)
    return {name: value for name, value in options.items() if value is not None}


def _fit(model: Model, flags: Namespace, options: dict[str, Any]) -> Outcome:
    with _working(options):
        fit = model.fit(flags.method, **options)
    if flags.format == "csv":  # a table has no place for the cautions
        for note in fit.notes[0 if fit.converged else 1 :]:  # `fit` has warned of a failure
            warn(note)
    formats = {
        "text": lambda: fit.summary().as_text(),
        "latex": lambda: fit.summary().as_latex(),
        "json": lambda: output.as_json(output.fit_object(fit)),
        "csv": lambda: output.as_csv(output.fit_table(fit)),
    }
    return Outcome(fit, formats, fit.converged)


def _refuse_options(options: dict[str, Any], purpose: str) -> None:
    if options:
        flag = next(iter(options)).replace("_", "-")
        raise FormulaError(f"--{flag} is no option of {purpose}. Leave it out.")


def _select(model: Model, flags: Namespace, options: dict[str, Any]) -> Outcome:
    seed = options.pop("seed", 0)
    _refuse_options(options, "select")
    found = model.select(flags.keep_term, seed)
    shares = found.inclusion if flags.inclusion else None

    def described() -> dict[str, Any]:
        whole = {"terms": found.terms, "formula": found.formula, "notes": found.notes}
        whole |= {"table": found.table.to_dict("records"), "fit": output.fit_object(found.fit)}
        return whole if shares is None else whole | {"inclusion": shares.to_dict("index")}

    more = "" if shares is None else f"\n\nInclusion:\n{shares.T.to_string(na_rep='')}"
    formats = {
        "text": lambda: f"{found.summary()}{more}\n\n{found.fit.summary()}",
        "latex": lambda: found.summary().as_latex(),
        "json": lambda: output.as_json(described()),
        "csv": lambda: output.as_csv(found.table),
    }
    written = SimpleNamespace(plot=found.plot, save=found.fit.save, report=found.fit.report)
    return Outcome(written, formats, found.fit.converged)


def _regularized(model: Model, flags: Namespace, options: dict[str, Any]) -> Outcome:
    _refuse_options(options, "--regularized")
    fit = model.fit_regularized(flags.alpha, flags.l1_wt or 0.0)
    formats = {
        "text": lambda: fit.summary().as_text(),
        "latex": lambda: fit.summary().as_latex(),
        "json": lambda: output.as_json(
            {"alpha": fit.alpha, "L1_wt": fit.L1_wt, "params": fit.params}
        ),
        "csv": lambda: output.as_csv(fit.params.rename_axis("name").reset_index(name="estimate")),
    }
    return Outcome(fit, formats, True)


def _each(model: Model, flags: Namespace, options: dict[str, Any]) -> Outcome:
    with _working(options):
        each = model.fit_each(flags.method, **options)
    table = each.table
    formats = {
        "text": lambda: f"Method: {each.method}\n{output.as_text(table)}",
        "json": lambda: output.as_json({"method": each.method, "fits": table.to_dict("records")}),
        "csv": lambda: output.as_csv(table),
    }
    return Outcome(each, formats, bool(table["converged"].all()))


@contextmanager
def _working(options: dict[str, Any]) -> Iterator[None]:
    """Standard output is for the result, so progress goes to standard error."""
    with (
        nullcontext() if options.get("n_jobs", 1) == 1 else _quiet_workers(),
        redirect_stdout(sys.stderr),
    ):
        yield


@contextmanager
def _quiet_workers() -> Iterator[None]:
    """Standard error for this process alone.

    Ctrl-C reaches the workers too, and one that is still starting would print a traceback.
    """
    with open(os.dup(2), "w", 1, errors="backslashreplace") as ours, open(os.devnull, "w") as null:
        os.dup2(null.fileno(), 2)
        try:
            with redirect_stderr(ours):
                yield
        finally:
            os.dup2(ours.fileno(), 2)


def _compare(model: Model, flags: Namespace, options: dict[str, Any]) -> Outcome:
    from .._api.comparison import compare

    methods = values.names(flags.methods) or usual_methods(model._study.problem)
    taken = {
        m: {k: v for k, v in options.items() if m not in METHODS or k in METHODS[m].options}
        for m in methods
    }
    if unused := [name for name in options if not any(name in mine for mine in taken.values())]:
        flag = unused[0].replace("_", "-")
        raise FormulaError(f"--{flag} is no option of {' or '.join(methods)}. Leave it out.")
    with _working(options):
        comparison = compare(model, taken)
    fits, table = comparison.fits, comparison.table

    def described(method: str) -> dict[str, Any]:
        if method in fits:
            return output.fit_object(fits[method])
        return {"error": table.loc["message", method]}

    formats = {
        "text": lambda: comparison.summary().as_text(),
        "latex": comparison.to_latex,
        "json": lambda: output.as_json({method: described(method) for method in methods}),
        "csv": lambda: output.as_csv(table.rename_axis("name").reset_index()),
    }
    return Outcome(comparison, formats, any(fit.converged for fit in fits.values()))
