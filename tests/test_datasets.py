"""The data sets that ship with the package."""

import pandas as pd
import pytest

import odeformula as odf

pytestmark = pytest.mark.parametrize("name", odf.datasets.names())


def test_a_data_set_equals_the_reference_copy(name, reference):
    folder = "populations/" if name in ("orange", "phenobarbital") else ""
    pd.testing.assert_frame_equal(odf.datasets.load(name), reference(folder + name))


def test_a_data_set_names_its_source(name):
    credits = ("Gause", "Hewitt", "BMJ", "Dolan and Moré", "Boeckmann", "Draper", "Grasela")
    assert sum(credit in odf.datasets.source(name) for credit in credits) == 1
