"""Sheets of xlsx workbooks, and the limit on their size."""

import datetime as dt
import io
import struct
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest

import odeformula as odf
from odeformula import _limits
from odeformula._files.reader import read_numbered

TABLE = [["t", "X"], [0, 1.234], [1, 2.5]]


def saved(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if edit:
            edit(sheet)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_sheet_is_read_with_its_row_numbers():
    rows = [
        ["Growth"],
        [],
        [None, "date ", "id", "X", 600],
        [None, None, None, "mg/l"],
        [None, dt.date(2020, 3, 4), "007", 1.234, "<5"],
        [None, dt.datetime(2020, 3, 5, 12), "7", "2,5", 6],
    ]
    table = read_numbered(io.BytesIO(saved(Data=rows)))
    assert table.index.tolist() == [5, 6]
    assert table.to_dict("list") == {
        "date": [dt.datetime(2020, 3, 4), dt.datetime(2020, 3, 5, 12)],
        "id": ["007", "7"],
        "X": [1.234, 2.5],
        "600": ["<5", 6],
    }


def test_elapsed_times_past_a_day_are_not_dates(read):
    def as_clock(sheet):
        for cell in sheet["A"]:
            cell.number_format = "h:mm:ss"

    table = read(saved(as_clock, Data=[["t", "X"], [0, 1], [0.5, 2], [1.5, 3]]))
    assert (table["t"] / pd.Timedelta(hours=1)).tolist() == [0, 12, 36]


def test_the_sheet_is_the_one_with_numbers_or_the_one_named(read):
    assert list(read(saved(Notes=[["by Ann"]], Data=TABLE))) == ["t", "X"]
    both = saved(First=TABLE, Second=[["t", "Y"], [0, 1]])
    with pytest.warns(odf.OdeformulaWarning, match="--sheet First"):
        assert list(read(both)) == ["t", "X"]
    assert list(read(both, sheet="second")) == list(read(both, sheet=1)) == ["t", "Y"]
    with pytest.raises(odf.DataError, match="Did you mean 'Second'"):
        read(both, sheet="Secnd")


def test_a_formula_with_no_result_is_not_taken_for_a_gap(read):
    with pytest.warns(odf.OdeformulaWarning, match="'B4'"):
        assert read(saved(Data=[*TABLE, [2, "=B3*2"]]))["X"].tolist() == [1.234, 2.5, "=B3*2"]


@pytest.fixture(scope="module")
def bomb():
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/workbook.xml", "w") as part,
    ):
        for _ in range(_limits.WORKBOOK_BYTES // 10**6 + 1):
            part.write(b" " * 10**6)
    return stream.getvalue()


@pytest.mark.parametrize(("honest", "cause"), [(True, "200 MB"), (False, "larger than it claims")])
def test_a_workbook_past_the_limit_is_never_unpacked(read, bomb, honest, cause):
    content = bytearray(bomb)
    if not honest:
        struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 1000)
    tracemalloc.start()
    try:
        with pytest.raises(odf.DataError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_vast_empty_ranges_are_refused(read):
    def spread(sheet):
        for row in range(1, 2000):
            sheet.cell(row, 16_384, 1)

    with pytest.raises(odf.DataError, match="limit"):
        read(saved(spread, Data=TABLE))
