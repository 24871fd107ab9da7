import os
import signal
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

# HYPOTHESIS_PROFILE=long runs the property tests for much longer, on fresh examples.
_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **_common)
settings.register_profile("long", max_examples=3000, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def ctrl_c():
    """Let Ctrl-C raise. A run that a script starts in the background inherits it as ignored."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data that may not ship with the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference data (../shared/data) is absent")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: pd.read_csv(shared / f"{name}.csv")


@pytest.fixture(scope="session")
def absent():
    """Skip for a missing tool; `.ci/run` installs every tool, so there it is a failure."""

    def report(reason):
        (pytest.fail if os.environ.get("ODEFORMULA_REQUIRE_TOOLS") else pytest.skip)(reason)

    return report
