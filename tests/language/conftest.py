import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def table():
    """Simulated: two smooth series and a few other columns."""
    t = np.arange(25.0)
    noise = np.random.default_rng(1).normal(0, 0.01, (2, 25))
    return pd.DataFrame(
        {
            "t": t,
            "X": 2 + np.exp(0.1 * t) + noise[0],
            "Y": 3 + np.sin(t / 3) + noise[1],
            "K": 5.0,
            "u": np.cos(t),
            "my col": np.sqrt(t),
        }
    )
