"""Writing a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._errors import DataError


def check_target(path: Any, sources: Iterable[Any]) -> Path:
    """The path to write, unless it is in no folder, or is one of the files that were read."""
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"A file's path is needed, not {path!r}.")
    target = Path(os.path.expanduser(path))
    if os.path.isdir(target):
        raise DataError(f"{str(path)!r} is a folder. Give the path of a file in it.")
    if "\0" in str(target) or not os.path.isdir(target.parent):
        raise DataError(f"{str(path)!r} cannot be written: there is no such folder. Make it first.")
    for source in sources:
        if os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target):
            raise DataError(
                f"{str(path)!r} is an input file, and is never replaced. Choose another name."
            )
    return target


def write_atomically(path: Path, content: bytes) -> None:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        if path.exists() and not path.is_file():  # a device or a pipe cannot be swapped
            path.write_bytes(content)
            return
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"{str(path)!r} cannot be written: {error.strerror or error}. Check "
            "the folder and its permissions."
        ) from None
    finally:
        if os.path.exists(draft):
            draft.unlink()
