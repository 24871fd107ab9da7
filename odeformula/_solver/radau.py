"""Three-stage Radau IIA collocation across each link: order 5, and L-stable for stiff systems.

The stages Z solve Z_i = z + h Σ_j a_ij f(Z_j), and the last one is the link's end.
"""

from __future__ import annotations

import numpy as np

from .._stacks import solve_each, take
from .._types import Array
from .links import Links

NODES = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
# a_ij integrates the j-th Lagrange polynomial of the nodes from 0 to the i-th node.
_POWERS = np.arange(3)
WEIGHTS = (NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ np.linalg.inv(
    NODES[:, None] ** _POWERS
)

# Newton's method stops after a correction this small beside the state. What is left is its
# square, and the next iteration of the fit starts from there.
_SETTLED = 0.02
_NEWTON_STEPS = 12


def straight_stages(states: Array) -> Array:
    """A first guess (S, K - 1, 3, n): the straight line between nodes."""
    return states[:, :-1, None] + NODES[:, None] * np.diff(states, axis=1)[:, :, None]


def collocate(links: Links, stages: Array) -> tuple[Array, Array]:
    """The stages (L, 3, n), from a guess at them, and their derivatives (L, 3, n, n + p + infused).

    A link whose equations Newton's method cannot solve gives NaN.
    """
    stages, derivatives, moving = _newton_step(links, stages)
    index = np.flatnonzero(moving)
    for _ in range(_NEWTON_STEPS):
        if not len(index):
            break
        some = take(links, index, len(stages))
        stages[index], derivatives[index], moving = _newton_step(some, stages[index])
        index = index[moving]
    stages[index] = np.nan
    return stages, derivatives


def _newton_step(links: Links, stages: Array) -> tuple[Array, Array, Array]:
    count, _, n = stages.shape
    field = links.system.linearised_field(links.infused)
    rates, jacobian = field(*links.arguments(NODES, stages.transpose(1, 0, 2)))
    # Assembled with the links along the last axis, where NumPy's loops are long.
    rates, jacobian = (
        rates.transpose(0, 2, 1) * links.steps,
        jacobian.transpose(0, 2, 3, 1) * links.steps,
    )
    matrix = -WEIGHTS[:, None, :, None, None] * jacobian[:, :, :n].transpose(1, 0, 2, 3)
    matrix = matrix.reshape(3 * n, 3 * n, count)
    matrix[np.arange(3 * n), np.arange(3 * n)] += 1
    right = np.empty((3, n, 1 + jacobian.shape[2], count))
    right[:, :, 0] = (WEIGHTS @ rates.reshape(3, -1)).reshape(3, n, count)
    right[:, :, 0] += links.start.T - stages.transpose(1, 2, 0)
    right[:, :, 1 : 1 + n] = np.eye(n)[..., None]
    right[:, :, 1 + n :] = (WEIGHTS @ jacobian[:, :, n:].reshape(3, -1)).reshape(3, n, -1, count)
    right = right.reshape(3 * n, -1, count)
    solved = solve_each(matrix.transpose(2, 0, 1), right.transpose(2, 0, 1)).reshape(
        count, 3, n, -1
    )
    correction = solved[..., 0]
    stages = stages + correction
    moving = np.abs(correction) > _SETTLED * (links.sizes[:, None] + np.abs(stages))
    return stages, solved[..., 1:], moving.reshape(count, -1).any(axis=1)
