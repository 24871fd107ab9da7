"""A sheet of an xlsx workbook to rows of cells."""

from __future__ import annotations

import copy
import datetime as dt
import io
import re
import sys
import unicodedata
import zipfile
from typing import Any

from .. import _limits
from .._errors import DataError, choices, listed
from .cells import Cell, Row, as_cell, is_value
from .options import option
from .remarks import ignored, warn

SIGNATURE = b"PK\x03\x04"
_SHEET_ROWS = 1_048_576  # Excel's own limit
_BYTES_A_CELL = 10  # fewer than any cell with a value takes, so only vast empty ranges exceed it
_CHUNK = 1 << 20
_UNCALCULATED = re.compile(rb"f>\s*<(?:/(?:\w+:)?c>|(?:\w+:)?v ?/>|(?:\w+:)?v></)")
_LONGEST_RUN = 1000  # days; a larger number shown as a time of day is a real date


def sheet_rows(content: bytes, sheet: str | int | None, name: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and what messages call the sheet."""
    try:
        with ignored(Warning, module="openpyxl"):  # about styles and extensions
            return _sheet_rows(content, sheet, name)
    except (DataError, Warning):
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base
        raise DataError(
            f"Cannot read {name}: the workbook is damaged ({str(error)[:100]}). "
            "Open it in a spreadsheet and save it again as .xlsx or CSV."
        ) from None


def _sheet_rows(content: bytes, sheet: str | int | None, name: str) -> tuple[list[Row], str]:
    uncalculated = _inspect(content, name)
    import openpyxl  # slow to load, and needed only here

    def load(data_only: bool) -> Any:
        stream = io.BytesIO(content)
        return openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    chosen = _choose(load(True).worksheets, sheet, name)
    name = f"sheet {chosen.title!r} of {name}"
    formulas = load(False)[chosen.title] if uncalculated else None
    return _rows(chosen, formulas, name), name


def _inspect(content: bytes, name: str) -> bool:
    """Refuse what unpacks past the limit, and say whether a formula may lack its result."""
    too_large = DataError(
        f"Cannot read {name}: it unpacks to more than {_limits.WORKBOOK_BYTES / 1e6:g} MB, the "
        "limit for a workbook. Save the sheet as CSV."
    )
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if sum(member.file_size for member in members) > _limits.WORKBOOK_BYTES:
        raise too_large
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise DataError(
            f"Cannot read {name}: it is a zip archive or an .ods, .xlsb or .numbers file, not an "
            ".xlsx workbook. Unpack it, or save it as .xlsx or CSV."
        )
    uncalculated = False
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is not that of xlsx")
        # The stated size may be false, and zipfile stops there only after unpacking the rest.
        unbounded, size, tail = copy.copy(member), 0, b""
        unbounded.file_size = sys.maxsize
        with archive.open(unbounded) as stream:
            while chunk := stream.read(_CHUNK):
                size += len(chunk)
                if size > member.file_size:
                    raise ValueError("a part is larger than it claims")
                if b"<!ENTITY" in tail + chunk:
                    raise ValueError("it defines XML entities")
                uncalculated = uncalculated or bool(_UNCALCULATED.search(tail + chunk))
                tail = chunk[-40:]
    return uncalculated


def _choose(sheets: list[Any], sheet: str | int | None, name: str) -> Any:
    titles = [each.title for each in sheets]
    if sheet is None:
        visible = [each for each in sheets if each.sheet_state == "visible"] or sheets
        tables = [each for each in visible if len(visible) == 1 or _holds_table(each)]
        if len(tables) > 1:
            warn(
                f"The sheets {listed(each.title for each in tables)} of {name} all hold numbers, "
                f"and the first was read. Choose one, as in {option('sheet', tables[0].title)}."
            )
        return (tables or visible)[0]
    if not isinstance(sheet, str) and 0 <= sheet < len(sheets):
        return sheets[sheet]
    for spell in (str, lambda title: str(title).strip().casefold()):
        for each in sheets:
            if spell(each.title) == spell(sheet):
                return each
    raise DataError(
        f"There is no sheet {sheet!r} in {name}. {choices(sheet, titles, 'sheets')} "
        f"Name one, as in {option('sheet', titles[0])}."
    )


def _holds_table(sheet: Any) -> bool:
    sheet.reset_dimensions()
    for values in sheet.iter_rows(max_row=500, max_col=100, values_only=True):
        if sum(is_value(as_cell(value)) for value in values if value is not None) > 1:
            return True
    return False


def _rows(sheet: Any, formulas: Any, name: str) -> list[Row]:
    sheet.reset_dimensions()  # instruments often state a wrong size, which would cut rows off
    if formulas is not None:
        formulas.reset_dimensions()
    written = formulas.iter_rows(values_only=True) if formulas is not None else None
    rows: list[Row] = []
    lacking, scanned, widest = [], 0, 0
    for line, stored in enumerate(sheet.iter_rows(), 1):
        scanned, widest = scanned + len(stored), max(widest, len(stored))
        extent = max(scanned, widest * len(rows))
        if line > _SHEET_ROWS or extent * _BYTES_A_CELL > _limits.WORKBOOK_BYTES:
            raise DataError(
                f"Cannot read {name}: its cells spread past the limit for a workbook. "
                "Copy the table to a new sheet, or save it as CSV."
            )
        cells = ["" if cell.value is None else _cell(cell, sheet) for cell in stored]
        for column, formula in enumerate(next(written) if written else ()):
            if formula is not None and cells[column] == "" and stored[column].data_type == "n":
                cells[column] = formula if isinstance(formula, str) else "=..."
                lacking.append(stored[column].coordinate)
        if cells.count("") < len(cells):
            while cells[-1] == "":
                cells.pop()
            rows.append(Row(line, cells))
    if lacking:
        warn(
            f"The formulas at {listed(lacking, 3)} in {name} have no stored result, and stay "
            "text. Open the workbook in a spreadsheet and save it again."
        )
    return rows


def _cell(cell: Any, sheet: Any) -> Cell:
    value = cell.value
    if isinstance(value, str):
        value = unicodedata.normalize("NFC", value)
    if isinstance(value, dt.datetime) and not re.search("[dy]", cell.number_format.lower()):
        from openpyxl.utils.datetime import to_excel

        # Past 24 hours, a time shown as h:mm:ss comes back as a date in 1900.
        days = to_excel(value, sheet.parent.epoch)
        if 0 <= days < _LONGEST_RUN:
            value = dt.timedelta(milliseconds=round(days * 86_400_000))
    return as_cell(value)
