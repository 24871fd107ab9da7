"""A sheet of an xlsx, xls or ods workbook to rows of cells."""

from __future__ import annotations

import copy
import datetime as dt
import io
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any
from unicodedata import normalize

from .. import _limits
from .._errors import DataError, choices, listed
from .cells import Cell, Row, as_cell, is_value
from .options import option, position
from .remarks import ignored, warn

_ZIP, _XLS = SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SHEET_ROWS = 1_048_576  # Excel's own limit
_BYTES_A_CELL = 10  # fewer than any cell with a value takes, so only vast empty ranges exceed it
_CHUNK = 1 << 20
_UNCALCULATED = re.compile(rb"f>\s*<(?:/(?:\w+:)?c>|(?:\w+:)?v ?/>|(?:\w+:)?v></)|type=\"error")
_LONGEST_RUN = 1000  # days; a larger number shown as a time of day is a real date
_LITERAL = re.compile(r'\[.*?\]|".*?"|\\.')  # a format's colour, locale and plain text
_ODS_TIME = re.compile(r"(-?)PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


def sheet_rows(content: bytes, sheet: str | int | None, name: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and what messages call the sheet."""
    try:
        with ignored(Warning, module="openpyxl"):  # about styles and extensions
            return _sheet_rows(content, sheet, name)
    except (DataError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the libraries share no base, and a panic is no Exception
        raise DataError(
            f"Cannot read {name}: the workbook is damaged or locked ({str(error)[:100]}). "
            "Open it in a spreadsheet and save it again as .xlsx or CSV."
        ) from None


def _sheet_rows(content: bytes, sheet: str | int | None, name: str) -> tuple[list[Row], str]:
    xlsx, lacking = _inspect(content, name) if content.startswith(_ZIP) else (False, False)
    if xlsx:
        from openpyxl import load_workbook  # slow to load, and needed only here

        load = partial(load_workbook, read_only=True, keep_links=False)
        book = load(io.BytesIO(content), data_only=True)
        shown = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        title = _choose(shown, lambda title: _stored(book[title], values_only=True), sheet, name)
        formulas = load(io.BytesIO(content))[title] if lacking else None
        name = f"sheet {title!r} of {name}"
        lines = _xlsx_lines(book[title], formulas, name)
    else:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        other = CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = {s.name: s.visible == SheetVisibleEnum.Visible for s in other.sheets_metadata}
        title = _choose(shown, partial(_other_lines, other), sheet, name)
        name, lines = f"sheet {title!r} of {name}", _other_lines(other, title)
        if lacking:
            warn(f"Errors such as #DIV/0! in the workbook of {name} are read as blanks. Mend them.")
    rows = [Row(line, cells) for line, cells in enumerate(lines, 1) if cells.count("") < len(cells)]
    for row in rows:
        while row.cells[-1] == "":
            row.cells.pop()
    return rows, name


def _inspect(content: bytes, name: str) -> tuple[bool, bool]:
    """Refuse what unpacks past the limit. Is it xlsx, and may a formula lack its result?"""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if sum(member.file_size for member in members) > _limits.WORKBOOK_BYTES:
        raise DataError(
            f"Cannot read {name}: it unpacks to more than {_limits.WORKBOOK_BYTES / 1e6:g} MB, the "
            "limit for a workbook. Save the sheet as CSV."
        )
    xlsx = any(member.filename.endswith("workbook.xml") for member in members)
    if not xlsx and "content.xml" not in archive.namelist():
        raise DataError(
            f"Cannot read {name}: it is a zip archive or an .xlsb or .numbers file, not an "
            ".xlsx or .ods workbook. Unpack it, or save it as .xlsx or CSV."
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
    return xlsx, uncalculated


def _choose(
    shown: dict[str, bool], lines: Callable[[str], Any], sheet: str | int | None, name: str
) -> str:
    """The title of the sheet to read. `shown` says of each title whether it is visible."""
    titles = list(shown)
    if sheet is None:
        visible = [title for title in titles if shown[title]] or titles
        tables = [title for title in visible if len(visible) == 1 or _holds_table(lines(title))]
        if len(tables) > 1:
            warn(
                f"The sheets {listed(tables)} of {name} all hold numbers, and the first was read. "
                f"Choose one, as in {option('sheet', tables[0])}."
            )
        return (tables or visible)[0]
    if (at := position(sheet, titles)) is None:
        raise DataError(
            f"There is no sheet {sheet!r} in {name}. {choices(sheet, titles, 'sheets')} "
            f"Name one, as in {option('sheet', titles[0])}, or give its position from 0."
        )
    return titles[at]


def _holds_table(lines: Iterable[Any]) -> bool:
    return any(sum(is_value(as_cell(v)) for v in line[:100]) > 1 for line in islice(lines, 500))


def _stored(sheet: Any, values_only: bool = False) -> Any:
    sheet.reset_dimensions()  # instruments often state a wrong size, which would cut rows off
    return sheet.iter_rows(values_only=values_only)


def _xlsx_lines(sheet: Any, formulas: Any, name: str) -> Iterator[list[Cell]]:
    written = _stored(formulas, values_only=True) if formulas is not None else None
    lacking, scanned, widest, filled = [], 0, 0, 0
    for line, stored in enumerate(_stored(sheet), 1):
        scanned, widest = scanned + len(stored), max(widest, len(stored))
        extent = max(scanned, widest * filled)
        if line > _SHEET_ROWS or extent * _BYTES_A_CELL > _limits.WORKBOOK_BYTES:
            raise DataError(
                f"Cannot read {name}: its cells spread past the limit for a workbook. "
                "Copy the table to a new sheet, or save it as CSV."
            )
        cells = ["" if c.value is None else _cell(c.value, _is_clock(c)) for c in stored]
        for column, formula in enumerate(next(written) if written else ()):
            if formula is not None and cells[column] == "" and stored[column].data_type == "n":
                cells[column] = formula if isinstance(formula, str) else "=..."
                lacking.append(stored[column].coordinate)
        filled += cells.count("") < len(cells)
        yield cells
    if lacking:
        warn(
            f"The formulas at {listed(lacking, 3)} in {name} have no stored result, and stay "
            "text. Open the workbook in a spreadsheet and save it again."
        )


def _is_clock(cell: Any) -> bool:
    dated = isinstance(cell.value, dt.datetime)
    return dated and not re.search("[dy]", _LITERAL.sub("", cell.number_format.lower()))


def _other_lines(book: Any, title: str) -> Iterator[list[Cell]]:
    """Calamine gives no formats, so a clock shows by the times of day in its row or column."""
    lines = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    clocks = [dt.time in map(type, column) for column in zip(*lines)]
    for line in lines:
        across = list(map(type, line)).count(dt.time) > 1
        whole = (
            int(v) if isinstance(v, float) and v % 1 == 0 and abs(v) < 1e15 else v for v in line
        )
        yield [_cell(value, across or clock) for value, clock in zip(whole, clocks)]


def _cell(value: Any, clock: bool) -> Cell:
    if isinstance(value, str):
        time = _ODS_TIME.fullmatch(value)  # from 24 hours on, it comes as ISO 8601 spells it
        value = time.expand(r"\1\2:\3:\4") if time else normalize("NFC", value)
    elif clock and isinstance(value, dt.date):
        # Past 24 hours, a time comes back as a date just after the workbook's epoch. That of 1900
        # moves by a day in March, as spreadsheets give the year a 29 February.
        moment = dt.datetime.fromisoformat(value.isoformat())
        epoch = dt.datetime(1899, 12, 31 if moment < dt.datetime(1900, 3, 1) else 30)
        elapsed = moment - (dt.datetime(1904, 1, 1) if moment.year >= 1904 else epoch)
        value = elapsed if 0 <= elapsed.days < _LONGEST_RUN else value
    return as_cell(value)
