"""`odeformula fit` and `odeformula compare`."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._api.model import Model, ode
from .._errors import FormulaError, warn
from .._estimators.methods import METHODS
from .._files.reader import read_numbered
from .._files.writing import check_target, write_atomically
from . import output, values
from .parser import BY_NAME, READING

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def run(flags: Namespace) -> bool:
    """Do what the flags ask, and say whether every fit converged."""
    targets = _targets(flags)
    options = {
        name: getattr(flags, name) for name in ("quadrature", "smoother", "smooth", "cov_type")
    }
    options |= {name: values.by_name(name, getattr(flags, name)) for name in ("bandwidth", "start")}
    options = {name: value for name, value in options.items() if value is not None}
    command = _compare if flags.command == "compare" else _each if flags.each else _fit
    result, text, converged = command(_model(flags), flags, options)
    for name, path in targets.items():
        if name == "plot":
            _save_plot(result, path)
        else:
            getattr(result, name)(path)
    print(text)
    return converged


def _targets(flags: Namespace) -> dict[str, Path]:
    """The files to write, checked before any work is done."""
    sources = [
        "/dev/stdin" if path == "-" else path
        for path in (flags.data, flags.inputs, flags.doses)
        if path
    ]
    given = {name: getattr(flags, name, None) for name in ("save", "report", "plot")}
    targets = {
        name: check_target(path, sources) for name, path in given.items() if path is not None
    }
    if len({os.path.realpath(path) for path in targets.values()}) < len(targets):
        raise FormulaError("Two outputs have the same file. Give each its own.")
    if "plot" in targets and targets["plot"].suffix.lower() not in _PICTURES:
        raise FormulaError(f"--plot needs a file that ends in {', '.join(_PICTURES)}.")
    if getattr(flags, "each", False) and (targets.keys() - {"plot"} or flags.format == "latex"):
        raise FormulaError(
            "--each gives a table and a plot: it takes no --save, --report or --format latex."
        )
    if getattr(flags, "n_jobs", None) is not None and not flags.each:
        raise FormulaError("--n-jobs belongs to --each.")
    return targets


def _model(flags: Namespace) -> Model:
    reading = {name: getattr(flags, name) for name in READING if getattr(flags, name) is not None}
    reading |= {"long": tuple(flags.long)} if flags.long else {}
    reading |= {"keep": values.names(flags.keep)} if flags.keep else {}
    table = values.keep_rows(_read(flags.data, reading), flags.where)
    shared = {
        name: reading[name] for name in ("decimal", "dayfirst", "encoding") if name in reading
    }
    return ode(
        flags.formula,
        table,
        time=flags.time,
        t0=flags.t0 and values.number_or_text(flags.t0),
        groups=values.names(flags.groups, list(table.columns)),
        inputs=flags.inputs and read_numbered(flags.inputs, **shared),
        doses=flags.doses and read_numbered(flags.doses, **shared),
        **{name: values.by_name(name, getattr(flags, name)) for name in BY_NAME},
    )


def _read(path: str, reading: dict[str, Any]) -> Any:
    """A sheet given in digits is that of this name if there is one, and else that position."""
    try:
        return read_numbered(path, **reading)
    except ValueError as error:
        if path == "-" or not reading.get("sheet", "").isdecimal() or "no sheet" not in str(error):
            raise
    return read_numbered(path, **reading | {"sheet": int(reading["sheet"])})


def _fit(model: Model, flags: Namespace, options: dict[str, Any]) -> tuple[Any, str, bool]:
    fit = model.fit(flags.method, **options)
    if flags.format == "csv":  # a table has no place for the cautions
        for note in fit.notes[not fit.converged :]:
            warn(note)
    formats = {
        "text": lambda: fit.summary().as_text(),
        "latex": lambda: fit.summary().as_latex(),
        "json": lambda: output.as_json(output.fit_object(fit)),
        "csv": lambda: output.as_csv(output.fit_table(fit)),
    }
    return fit, formats[flags.format](), fit.converged


def _each(model: Model, flags: Namespace, options: dict[str, Any]) -> tuple[Any, str, bool]:
    each = model.fit_each(flags.method, 1 if flags.n_jobs is None else flags.n_jobs, **options)
    formats = {
        "text": lambda: f"Method: {each.method}\n{each.table.to_string(index=False)}",
        "json": lambda: output.as_json(
            {"method": each.method, "fits": each.table.to_dict("records")}
        ),
        "csv": lambda: output.as_csv(each.table),
    }
    return each, formats[flags.format](), bool(each.table["converged"].all())


def _compare(model: Model, flags: Namespace, options: dict[str, Any]) -> tuple[Any, str, bool]:
    from .._api.comparison import compare

    methods = values.names(flags.methods) or list(METHODS)
    taken = {
        m: {k: v for k, v in options.items() if m not in METHODS or k in METHODS[m].options}
        for m in methods
    }
    if unused := [name for name in options if not any(name in mine for mine in taken.values())]:
        raise FormulaError(
            f"None of the methods {', '.join(methods)} takes --{unused[0].replace('_', '-')}."
        )
    comparison = compare(model, taken)
    fits, messages = comparison.fits, comparison.table.loc["message"]
    formats = {
        "text": lambda: comparison.summary().as_text(),
        "latex": comparison.to_latex,
        "json": lambda: output.as_json(
            {
                m: output.fit_object(fits[m]) if m in fits else {"error": messages[m]}
                for m in methods
            }
        ),
        "csv": lambda: output.as_csv(comparison.table.rename_axis("name").reset_index()),
    }
    return comparison, formats[flags.format](), any(fit.converged for fit in fits.values())


def _save_plot(result: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    buffer = io.BytesIO()
    result.plot().savefig(buffer, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, buffer.getvalue())
