"""Reading shows no warning of pandas or openpyxl, and leaves the process's filters as they were."""

import io
import re
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest

import odeformula as odf
from odeformula._files import bulk, remarks
from odeformula._files.options import Options

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [f"{i},{i}.5" for i in range(3000)]


def in_bulk(rows):
    return bulk.read_regular("\n".join(["t,X", *rows]), Options(), "the file")


@pytest.fixture(scope="module")
def unstyled():
    """A workbook with no default style, as instruments write them."""
    book = openpyxl.Workbook()
    for row in (["t", "X"], [0, 1.5], [1, 2.5]):
        book.active.append(row)
    book.save(styled := io.BytesIO())
    with zipfile.ZipFile(styled) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<cellStyles.*</cellStyles>", b"", old.read(name)))
    return stream.getvalue()


def test_openpyxl_is_silent_only_while_we_read(read, unstyled):
    assert read(unstyled)["X"].tolist() == [1.5, 2.5]
    with pytest.warns(UserWarning, match="no default style"):
        openpyxl.load_workbook(io.BytesIO(unstyled))


def test_a_word_far_down_a_column_of_numbers_gives_no_warning():
    rows = [f"{i},{i % 7}" for i in range(300_000)]
    rows[-20] = "0,<5"
    assert in_bulk(rows)["X"].iloc[[1, -20]].tolist() == [1, "<5"]


def test_a_closing_separator_is_read_in_bulk_but_a_cell_after_it_is_not_lost():
    rows = [f"{row}," for row in ROWS]
    assert in_bulk(rows).equals(in_bulk(ROWS))
    rows[1500] += "7"
    assert in_bulk(rows) is None


def test_a_remark_is_raised_only_in_the_thread_that_asked():
    with pytest.warns(odf.OdeformulaWarning, match="there"), remarks.raised():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: remarks.warn("there")).result()
        with pytest.raises(odf.OdeformulaWarning, match="here"):
            remarks.warn("here")


def test_reads_that_overlap_leave_the_filters_as_they_were():
    before = list(warnings.filters)
    first, second = remarks.ignored(UserWarning), remarks.ignored(UserWarning)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        warnings.warn("still ignored", stacklevel=1)
    assert warnings.filters == before
