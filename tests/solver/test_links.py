"""Each way of carrying states across a link, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import odeformula as odf
from odeformula._solver import radau, tight
from odeformula._solver.links import Links, state_scale
from odeformula._solver.march import march
from odeformula._solver.mesh import lay_out

LOGISTIC = "d(X) = r*X*(1 - X/K)"


def logistic(t, start, r, K):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


def mesh_for(formula, times, parameters):
    problem = odf.ode(formula, {"t": times, "X": np.ones(len(times))})._study.problem
    return problem.system, lay_out(problem, np.array([parameters])), np.array([parameters])


def one_link(formula, step, start, parameters):
    states = np.full((1, 2, 1), start)
    system, mesh, parameters = mesh_for(formula, [0, step], parameters)
    return Links.of(system, mesh, parameters, states, state_scale(system, states))


def by_radau(links):
    stages = np.repeat(links.start[:, None], 3, axis=1)
    for _ in range(5):
        stages, slopes = radau.collocate(links, stages)
    return stages[:, -1], slopes[:, -1]


def by_tight(links):
    return tight.carry(links, np.ones(links.parameters.shape))


def test_radau_s_error_across_a_link_falls_with_the_sixth_power_of_its_length():
    errors = [
        by_radau(one_link(LOGISTIC, h, 2.0, [1.0, 10.0]))[0].item() - logistic(h, 2, 1, 10)
        for h in (0.2, 0.1)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize(
    ("carry", "step", "rtol"), [(by_radau, 0.2, 1e-6), (by_tight, 0.2, 1e-8), (by_tight, 6, 1e-6)]
)
def test_a_link_s_derivatives_are_those_of_the_closed_form(carry, step, rtol):
    end, slopes = carry(one_link(LOGISTIC, step, 2.0, [1.0, 10.0]))
    nudged = np.array([2, 1, 10]) + 1e-20j * np.eye(3)
    assert_allclose(end.item(), logistic(step, 2, 1, 10), rtol=rtol)
    assert_allclose(slopes.ravel(), logistic(step, *nudged.T).imag / 1e-20, rtol=rtol)


@pytest.mark.parametrize("carry", [by_radau, by_tight])
def test_a_stiff_link_lands_on_its_equilibrium(carry):
    end = carry(one_link("d(X) = k*(c - X)", 1.0, 2.0, [1e9, 5.0]))[0]
    assert_allclose(end, 5, rtol=1e-7)


def test_a_link_across_a_blow_up_has_no_end():
    assert np.isnan(tight.carry(one_link("d(X) = k*X^2", 3.0, 1.0, [1.0]))[0]).all()


def test_the_rough_march_is_of_second_order():
    def error(rows):
        system, mesh, parameters = mesh_for(LOGISTIC, np.linspace(0, 2, rows), [1.0, 10.0])
        end = march(system, mesh, parameters, np.array([[2.0]]))[0][0, -1, 0]
        return end - logistic(2, 2, 1, 10)

    assert np.log2(error(81) / error(161)) == pytest.approx(2, abs=0.2)
