"""Stored fits: versioned JSON, described in `vignettes/storage.md`.

The keys of a released format never change. A change of layout gets a new version, and a step in
`_MIGRATIONS` that rewrites the one before it.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import DataError, FitError, OdeformulaError
from .._estimators.methods import METHODS, recipe_for
from .._estimators.records import Estimates, blank_estimates
from .._files.encoding import (
    decode_array,
    decode_table,
    decode_value,
    encode_array,
    encode_table,
    encode_value,
)
from .._inference.fitted import Fitted
from .._observations.problem import Problem
from .._observations.study import assemble
from .model import Model, make_request
from .results import Results

FORMAT = 1
_KIND = "odeformula fit"
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from each older format

_ARGUMENTS = (
    "time",
    "initial",
    "t0",
    "noise",
    "sigma",
    "weights",
    "fixed",
    "bounds",
    "groups",
    "interpolate",
    "censored",
)
_TABLES = ("data", "inputs", "doses")
_COVARIANCE = ("shared", "slope", "cross", "own", "flat_shared", "flat_own", "units")


def dumps(fitted: Fitted) -> str:
    request, estimates = (
        replace(fitted.study.request, time=fitted.study.clock.column),
        fitted.estimates,
    )
    tables = {name: getattr(request, name) for name in _TABLES}
    optional = {"means": estimates.means, "states": estimates.states, "rivals": estimates.rivals[0]}
    stored = {
        "kind": _KIND,
        "format": FORMAT,
        "written_by": __version__,
        "formula": request.formula,
        "arguments": {name: encode_value(getattr(request, name)) for name in _ARGUMENTS},
        "method": fitted.recipe.method,
        "options": encode_value(fitted.recipe.options),
        "names": fitted.study.names,
        "estimates": encode_array(estimates.unknowns),
        "estimates_initial": estimates.estimates_initial,
        "spread": encode_array(estimates.spread),
        "covariance": {
            name: encode_array(getattr(estimates.covariance, name)) for name in _COVARIANCE
        },
        "clustered": bool(estimates.clustered[0]),
        "fault": None if estimates.faults[0] is None else str(estimates.faults[0]),
        "settings": estimates.settings,
        "settled": encode_value(estimates.settled),
        **{
            name: None if array is None else encode_array(array) for name, array in optional.items()
        },
        "tables": {
            name: None if table is None else encode_table(table) for name, table in tables.items()
        },
    }
    return (
        "{\n"
        + ",\n".join(
            f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
            for key, value in stored.items()
        )
        + "\n}\n"
    )


def load(path: Any) -> Results:
    """A fit that `save` wrote, whole and without refitting. Loading runs no code from the file.

    >>> import odeformula as odf
    >>> fit = odf.ode("d(X) = -k*X", {"t": [0, 1, 2, 3], "X": [8.1, 3.9, 2.1, 0.9]}).fit()
    >>> fit.save("decay.json")
    >>> odf.load("decay.json").params.equals(fit.params)
    True
    """
    stored = _read(path)
    for version in range(stored["format"], FORMAT):
        stored = _MIGRATIONS[version](stored)
    try:
        return _restore(stored)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = (
            str(error) if isinstance(error, OdeformulaError) else f"{type(error).__name__}: {error}"
        )
        raise DataError(
            f"{str(path)!r} is a damaged stored fit. Restore it, or fit and save again. ({cause})"
        ) from None


def _read(path: Any) -> dict[str, Any]:
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"`load` takes the path of a stored fit, not {path!r}.")
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(
            f"{str(path)!r} cannot be read: {error.strerror}. Check the path."
        ) from None
    except (ValueError, RecursionError):
        stored = None
    if (
        not isinstance(stored, dict)
        or stored.get("kind") != _KIND
        or type(stored.get("format")) is not int
        or stored["format"] < 1
    ):
        raise DataError(
            f"{str(path)!r} is not a whole stored fit. `load` opens what "
            "`fit.save` wrote; for a table, use `read`."
        )
    if stored["format"] > FORMAT:
        raise DataError(
            f"{str(path)!r} is in format {stored['format']}, which is newer than this odeformula "
            f"({__version__}) can open: it reads up to format {FORMAT}. Upgrade odeformula."
        )
    return stored


def _restore(stored: dict[str, Any]) -> Results:
    given = {name: decode_value(stored["arguments"][name]) for name in _ARGUMENTS}
    given |= {
        name: stored["tables"][name] and decode_table(stored["tables"][name]) for name in _TABLES
    }
    study = assemble(make_request(stored["formula"], **given))
    if stored["names"] != study.names or stored["method"] not in METHODS:
        raise DataError("its estimates do not belong to its formula")
    recipe = recipe_for(study, study.problem, stored["method"], decode_value(stored["options"]))
    return Results(
        Model(study), Fitted(study, study.problem, recipe, _estimates(stored, study.problem))
    )


def _estimates(stored: dict[str, Any], problem: Problem) -> Estimates:
    solved = not METHODS[stored["method"]].direct
    blank = blank_estimates(problem, stored["method"], FitError(), solved)
    covariance = {
        name: decode_array(stored["covariance"][name], getattr(blank.covariance, name).shape)
        for name in _COVARIANCE
    }
    curve = {
        name: decode_array(stored[name], getattr(blank, name).shape)
        for name in ("means", "states")
        if solved
    }
    blank.faults[0] = None if stored["fault"] is None else FitError(str(stored["fault"]))
    blank.rivals[0] = (
        None if stored["rivals"] is None else decode_array(stored["rivals"], (-1, problem.unknowns))
    )
    unknowns, spread = (
        decode_array(stored["estimates"], blank.unknowns.shape),
        decode_array(stored["spread"], blank.spread.shape),
    )
    if not (np.isfinite(unknowns).all() and np.isfinite(spread).all() and (spread > 0).all()):
        raise DataError("an estimate is not finite")
    return replace(
        blank,
        unknowns=unknowns,
        spread=spread,
        covariance=replace(blank.covariance, **covariance),
        clustered=np.array([stored["clustered"] is True]),
        settings={str(name): str(value) for name, value in stored["settings"].items()},
        settled=dict(decode_value(stored["settled"]).items()),
        estimates_initial=stored["estimates_initial"] is True,
        **curve,
    )
