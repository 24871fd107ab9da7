"""Every form of a table in memory gives the fit of the plain one."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import odeformula as odf

FORMULA = "d(log X) ~ 1 + I(X)"


def dated(data):
    return data.assign(time=pd.Timestamp("2020-02-20") + pd.to_timedelta(data["time"], unit="D"))


def with_time(convert):
    return lambda data: dated(data).assign(time=lambda d: convert(d["time"]))


def of_lists(data):
    """As other libraries hold them: a missing value is None."""
    return {name: [None if pd.isna(cell) else cell for cell in data[name]] for name in data}


FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "Arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": lambda data: data.astype({"time": "uint8", "X": "Int16"}),
    "single precision": lambda data: data.astype({"time": "float32", "X": "float32"}),
    "half precision": lambda data: data.astype({"time": "float16", "X": "float16"}),
    "categoricals": lambda data: data.astype("category"),
    "objects": lambda data: data.astype(object),
    "text": lambda data: data.astype("string"),
    "decimals": lambda data: data.assign(X=data["X"].map(decimal.Decimal)),
    "sparse": lambda data: data.astype({"X": pd.SparseDtype(float)}),
    "masked": lambda data: dict(data) | {"X": np.ma.masked_equal(data["X"].fillna(7).values, 7)},
    "dates": dated,
    "dates in seconds": with_time(lambda times: times.astype("datetime64[s]")),
    "dates in a zone": with_time(lambda times: times.dt.tz_localize("Asia/Tokyo")),
    "Arrow dates": with_time(lambda times: times.astype("date32[pyarrow]")),
    "date objects": with_time(lambda times: times.dt.date),
    "dates as text": with_time(lambda times: times.dt.strftime("%d %b %Y")),
    "dates as categories": with_time(lambda times: times.astype("category")),
    "periods": with_time(lambda times: times.dt.to_period("D")),
    "timedeltas": with_time(lambda times: times - times.min()),
    "timedelta objects": lambda d: of_lists(d) | {"time": map(datetime.timedelta, d["time"])},
    "time in the index": lambda data: data.set_index("time"),
    "time and group in the index": lambda data: data.set_index(["colony", "time"]),
    "an unnamed index of dates": lambda data: dated(data).set_index("time").rename_axis(None),
    "a repeated index": lambda data: data.set_axis([0] * len(data)),
    "shuffled": lambda data: data.sample(frac=1, random_state=0),
    "a dict of arrays": lambda data: {name: data[name].to_numpy() for name in data},
    "a dict of lists": of_lists,
    "polars": lambda data: pl.DataFrame(of_lists(data)),
    "polars dates and categories": lambda data: pl.DataFrame(of_lists(dated(data))).cast(
        {"time": pl.Date, "colony": pl.Categorical, "X": pl.Int32}
    ),
    "pyarrow": lambda data: pa.table(of_lists(data)),
    "wide": lambda data: odf.read(
        data.pivot(index="time", columns="colony", values="X"), wide="X"
    ).rename(columns={"well": "colony"}),
    "long": lambda data: odf.read(data.melt(["colony", "time"]), long=("variable", "value")),
}


@pytest.fixture(scope="module")
def plain():
    data = odf.datasets.load("paramecium").rename(columns={"day": "time"})
    return data.assign(X=data["X"].where(data.index != 8))


@pytest.mark.parametrize("form", FORMS)
def test_a_table_s_form_does_not_change_the_fit(plain, form):
    found, expected = (
        odf.ode(FORMULA, data, groups="colony").fit("bcls") for data in (FORMS[form](plain), plain)
    )
    assert (found.nobs, list(found.params.index)) == (expected.nobs, list(expected.params.index))
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-10)
