"""A rough, quick solve of many candidates at once, for judging start values."""

from __future__ import annotations

import numpy as np

from .._stacks import solve_each
from .._system.system import System
from .._types import Array
from .integrate import after_bolus
from .mesh import Mesh

_GAMMA = 1 - np.sqrt(0.5)  # makes the two-stage Rosenbrock method L-stable


def march(
    system: System, mesh: Mesh, parameters: Array, start: Array, guide: Array | None = None
) -> tuple[Array, Array]:
    """One second-order Rosenbrock step a link: the states reached and those gone on from.

    Both are (S, K, n). They differ where `guide` (S, K, n) is not NaN, which then replaces the
    state: measured states drive the hidden ones.
    """
    field, linearised = system.field(mesh.infused), system.linearised_field(mesh.infused)
    n, steps = start.shape[1], mesh.steps
    reached = np.empty((*mesh.times.shape, n))
    states = reached if guide is None else np.empty_like(reached)
    now, dosed = start, mesh.events is not None and (mesh.events.target >= 0).any(axis=0)
    for k in range(mesh.times.shape[1]):
        if k and steps[:, k - 1].any():
            step, time = steps[:, k - 1, None], mesh.times[:, k - 1, None]
            conditions = mesh.conditions[:, k - 1]
            rates, jacobian = linearised(time, now, parameters, conditions)
            matrix = np.eye(n) - _GAMMA * step[..., None] * jacobian[..., :n]
            first = solve_each(matrix, rates[..., None])[..., 0]
            if mesh.slopes is not None:
                conditions = conditions + step * mesh.slopes[:, k - 1]
            rates = field(time + step, now + step * first, parameters, conditions)
            now = now + step * (
                1.5 * first + 0.5 * solve_each(matrix, (rates - 2 * first)[..., None])[..., 0]
            )
        if mesh.events is not None and dosed[k]:  # type: ignore[index]
            now, target = now.copy(), mesh.events.target[:, k]
            for i in np.unique(target[target >= 0]):
                amounts = mesh.events.amounts[target == i, k, 0]
                now[target == i, i] = after_bolus(system, i, now[target == i, i], amounts)
        reached[:, k] = now
        if guide is not None:
            now = states[:, k] = np.where(np.isnan(guide[:, k]), now, guide[:, k])
    return reached, states
