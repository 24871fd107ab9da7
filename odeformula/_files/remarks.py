"""Warnings while a file is read, handled without `catch_warnings`.

That swaps the whole process's filters and later puts its saved ones back, so threads that overlap
can leave each other's in force for good.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from .. import _errors

_RAISING = ContextVar("raising", default=False)


def warn(message: str) -> None:
    """Give our warning, or raise it inside `raised()`."""
    if _RAISING.get():
        raise _errors.OdeformulaWarning(message)
    _errors.warn(message)


@contextmanager
def raised() -> Iterator[None]:
    """Make `warn` raise, in this thread alone."""
    token = _RAISING.set(True)
    try:
        yield
    finally:
        _RAISING.reset(token)


@contextmanager
def ignored(category: type[Warning], module: str = "") -> Iterator[None]:
    """Ignore another library's warnings, by adding one filter and then removing just that one."""
    # `filterwarnings` would merge equal filters, and the first thread to end would take both.
    entry = ("ignore", None, category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)
