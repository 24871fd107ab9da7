"""A forcing that lies still for a while is not stepped over."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

import odeformula as odf

DAYLIGHT = "d(X) = r*max(0, sin(2*np.pi*t))*X*(1 - X/K)"


def daylight(t, r, K, start):
    light = (np.floor(t) + (1 - np.cos(2 * np.pi * np.minimum(t % 1, 0.5))) / 2) / np.pi
    return K / (1 + (K / start - 1) * np.exp(-r * light))


def pulse(t, width):
    shift = 0.05 * width / 2
    filled = erf((t - 52) / width - shift) + erf(52 / width + shift)
    return 5 * width * np.sqrt(np.pi) / 2 * np.exp(-0.05 * (t - 52) + shift**2) * filled


@pytest.mark.parametrize("days", [20.0, 700.0])
def test_every_day_s_light_is_felt(days):
    t = days * np.array([0, 0.25, 0.5, 1])
    made = odf.simulate(DAYLIGHT, {"r": 26 / days, "K": 10}, {"X": 0.2}, t)
    assert_allclose(made["X"], daylight(t, 26 / days, 10, 0.2), rtol=1e-6)


@pytest.mark.parametrize("width", [0.2, 0.5, 1, 2, 3])
def test_a_late_pulse_is_felt(width):
    t = np.array([0, 60, 100.0])
    made = odf.simulate(f"d(X) = 5*exp(-((t - 52)/{width})^2) - 0.05*X", {}, {"X": 0}, t)
    assert_allclose(made["X"], pulse(t, width), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("method", ["ml", "nls"])
def test_a_fit_sees_the_days_between_its_rows(method):
    t = np.arange(0, 16, 2.0)
    fit = odf.ode(DAYLIGHT, {"t": t, "X": daylight(t, 1.3, 10, 0.2)}).fit(method)
    assert fit.converged
    assert_allclose(fit.params, [1.3, 10, 0.2], rtol=1e-5)
