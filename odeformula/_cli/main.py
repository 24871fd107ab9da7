"""The command line's entry: exit statuses, and errors without tracebacks."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._errors import FitError, OdeformulaError
from .parser import build_parser

FITTED, FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"odeformula: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            flags = build_parser().parse_args(arguments)
            from .commands import run

            succeeded = run(flags)
            sys.stdout.flush()
        return FITTED if succeeded else FAILED
    except OdeformulaError as error:
        print(f"odeformula: error: {error}", file=sys.stderr)
        return FAILED if isinstance(error, FitError) else BAD_INPUT
    except KeyboardInterrupt:
        print("odeformula: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (ImportError, RuntimeError) as error:
        # Ctrl-C while a compiled module loads arrives as one of these.
        if not isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise
        return INTERRUPTED
