import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from odeformula._solver.banded import solve_kkt


def random_system(seed, series, nodes, n):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(series, nodes, n, n))
    return [
        random.normal(size=(series, nodes - 1, n, n)),
        random.uniform(size=(series, nodes, n)) * random.integers(2, size=(series, nodes, n)),
        roots @ roots.swapaxes(2, 3) + 0.1 * np.eye(n),
        *random.normal(size=(2, series, nodes, n, 2)),
    ]


def dense(transitions, slack, curvature, offsets, pulls):
    n = slack.shape[1]
    ties = np.eye(slack.size)
    ties[n:, :-n] -= block_diag(*transitions)
    matrix = np.block([[block_diag(*curvature), ties.T], [ties, -np.diag(slack.ravel())]])
    solved = np.linalg.solve(matrix, np.concatenate([pulls, offsets]).reshape(2 * slack.size, -1))
    return solved.reshape(2, *offsets.shape)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(2, 7), st.integers(1, 4))
def test_the_band_gives_the_dense_system_s_solution(seed, series, nodes, n):
    system = random_system(seed, series, nodes, n)
    found = np.array(solve_kkt(*system))
    for s in range(series):
        assert_allclose(found[:, s], dense(*(part[s] for part in system)), rtol=1e-7, atol=1e-8)


def test_a_broken_series_leaves_its_neighbours_whole():
    system = random_system(0, 3, 5, 2)
    system[0][1, 2, 0, 0] = np.nan
    states = solve_kkt(*system)[0]
    assert np.isnan(states[1]).all()
    for s in (0, 2):
        assert_allclose(states[s], dense(*(part[s] for part in system))[0], rtol=1e-9)
