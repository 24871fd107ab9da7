"""Tables in memory, and the ways in for wide and long ones."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

import odeformula as odf
from odeformula._files.reader import read_numbered
from odeformula._files.tables import as_table

COLUMNS = {"t": [0, 1], "g": ["a", "b"], "X": [1.5, 2.5]}


def test_a_frame_is_copied_with_its_index_and_tidy_names():
    data = pd.DataFrame({" X ": [1.0, 2.0], 3: [4, 5]}, index=[7, 7])
    table = as_table(data)
    table.iloc[0, 0] = 9
    assert (list(table), table.index.tolist()) == (["X", "3"], [7, 7])
    assert data.to_dict("list") == {" X ": [1, 2], 3: [4, 5]}


def test_a_dict_does_not_share_its_arrays():
    values = np.array([1.0, 2.0])
    table = as_table({"X": values, "t": range(2), "dose": 5})
    values[0] = 9
    assert table.to_dict("list") == {"X": [1, 2], "t": [0, 1], "dose": [5, 5]}


@pytest.mark.parametrize(("library", "maker"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_other_libraries_tables_are_taken(library, maker):
    moments = [dt.datetime(2020, 3, 4), dt.datetime(2020, 3, 5)]
    data = getattr(pytest.importorskip(library), maker)({**COLUMNS, "on": moments})
    assert as_table(data).to_dict("list") == {**COLUMNS, "on": moments}


def test_a_series_and_a_path_are_taken(tmp_path):
    assert as_table(pd.Series([1, 2], index=[0, 5], name="X")).to_dict() == {"X": {0: 1, 5: 2}}
    (tmp_path / "a.csv").write_text("t,X\n0,1\n")
    assert as_table(tmp_path / "a.csv").to_dict() == {"t": {2: 0}, "X": {2: 1}}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pd.DataFrame([[1, 2]], columns=["X", "X "]), "called 'X'"),
        (pd.DataFrame({("a", "b"): [1]}), "levels"),
        ({"t": [0, 1], "X": [1]}, "'t' has 2, 'X' has 1"),
        ({"t": pd.Series([0, 1]), "X": pd.Series([1, 2], index=[1, 2])}, "another index"),
        ({"X": np.ones((2, 2))}, "no list"),
        ({}, "no columns"),
        (pd.Series([1]), "no name"),
        (np.ones((2, 2)), "not ndarray"),
        (None, "not NoneType"),
    ],
)
def test_what_is_no_table_is_refused(data, cause):
    with pytest.raises(odf.DataError, match=cause):
        as_table(data)


def test_wells_become_rows_that_keep_their_lines():
    table = read_numbered(io.StringIO("h,Temp,A1,A2,A3\n0,37,1,2,3\n1,36,4,<5,6"), wide="OD")
    assert table.index.tolist() == [2, 3] * 3
    assert table.to_dict("list") == {
        "h": [0, 1] * 3,
        "Temp": [37, 36] * 3,
        "well": ["A1", "A1", "A2", "A2", "A3", "A3"],
        "OD": [1, 4, 2, "<5", 3, 6],
    }


def test_the_time_of_a_wide_table_is_found_or_asked_for():
    data = pd.DataFrame({"wt": [1, 2], "age": [0, 5], "mut": [3, 4]})
    expected = {"age": [0, 5, 0, 5], "well": ["wt", "wt", "mut", "mut"], "N": [1, 2, 3, 4]}
    with pytest.raises(odf.DataError, match="--keep"):
        odf.read(data, wide="N")
    assert odf.read(data, wide="N", keep="age").to_dict("list") == expected
    assert odf.read(data.set_index("age"), wide="N").to_dict("list") == expected
    assert list(odf.read(data.rename(columns={"age": "Day"}), wide="N")) == ["Day", "well", "N"]


def test_states_become_columns_and_replicates_survive(read):
    text = "t,species,count\n0,hare,1\n0,hare,2\n0,lynx,3\n1,lynx,4\n1,hare,5"
    table = read(text, long=("species", "count"))
    assert list(table) == ["t", "hare", "lynx"]
    np.testing.assert_array_equal(table, [[0, 1, 3], [0, 2, np.nan], [1, 5, 4]])


def test_columns_that_are_not_kept_are_spread_too():
    data = {"t": [0, 0], "s": ["A", "B"], "y": [1, 2], "sd": [3, 4]}
    table = odf.read(data, long=("s", "y"), keep=["t"])
    assert table.to_dict("records") == [{"t": 0, "A": 1, "B": 2, "sd_A": 3, "sd_B": 4}]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("t,s,y\n0,A,1\n1,,2", {"long": ("s", "y")}, "empty in line 3"),
        ("t,s,y\n0,t,1", {"long": ("s", "y")}, "second column 't'"),
        ("t,species,y\n0,A,1", {"long": ("specis", "y")}, "Did you mean 'species'"),
        ("t,s,y\n0,A,1", {"long": "sy"}, "--long"),
        ("t,A1\n0,1", {"wide": "t"}, "twice"),
        ("t,A1\n0,1", {"wide": "y", "long": ("t", "A1")}, "either"),
    ],
)
def test_a_reshape_that_would_lose_something_is_refused(read, text, options, cause):
    with pytest.raises(odf.DataError, match=cause):
        read(text, **options)
