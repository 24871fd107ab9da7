import numpy as np
import pandas as pd
import pytest

import odeformula as odf

ODD_NAMES = ["<script>document.title=1</script>", "$x_1$", "a&b_c%", r"_$\frac{$"]


@pytest.fixture(scope="session")
def colony():
    data = odf.datasets.load("paramecium").query("colony == 'A'")
    return odf.ode("d(log X) ~ 1 + I(X)", data, time="day", initial={"X": 2})


@pytest.fixture(scope="session")
def pelts():
    formula = "d(log hare) = a - b*lynx; d(log lynx) = c*hare - e"
    return odf.ode(formula, odf.datasets.load("lynx_hare"), time="year")


@pytest.fixture(scope="session")
def odd_names():
    return ODD_NAMES


@pytest.fixture(scope="session")
def odd_model():
    """Each odd name is a group and a column: two states', the time's and the groups'."""
    first, second, time, group = ODD_NAMES
    data = pd.DataFrame({group: np.repeat(ODD_NAMES, 8), time: np.tile(np.arange(8.0), 4)})
    noise = np.random.default_rng(1).normal(0, 0.1, (2, 32))
    data[first] = 10 * np.exp(-0.3 * data[time]) + noise[0]
    data[second] = 11 - 10 * np.exp(-0.3 * data[time]) + noise[1]
    data.loc[5, first] += 3  # so that a caution names it too
    formula = f"d(`{first}`) = -k*`{first}`; d(`{second}`) = k*`{first}`"
    return odf.ode(formula, data, time=time, groups=group)


@pytest.fixture(scope="session")
def odd_fit(odd_model):
    return odd_model.fit()
