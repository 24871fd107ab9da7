"""The mesh's links as independent little problems, which flows carry from start to end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._stacks import Stacked
from .._system.system import System
from .._types import Array
from .integrate import after_bolus
from .mesh import Mesh


@dataclass(frozen=True)
class Links(Stacked):
    """L links, series after series."""

    system: System
    infused: tuple[int, ...]
    times: Array  # (L,) at the start
    steps: Array  # (L,)
    start: Array  # (L, n)
    sizes: Array  # (L, n) against which errors in the states are judged
    parameters: Array  # (L, p)
    conditions: Array  # (L, conditions)
    slopes: Array | None

    @classmethod
    def of(
        cls, system: System, mesh: Mesh, parameters: Array, states: Array, scale: Array
    ) -> Links:
        """The links from `states` (S, K, n), whose overall sizes are `scale` (S, n)."""
        length = mesh.times.shape[1] - 1

        def flat(array: Array) -> Array:
            return array.reshape(len(array) * length, array.shape[2])

        return cls(
            system,
            mesh.infused,
            mesh.times[:, :-1].ravel(),
            mesh.steps.ravel(),
            flat(states[:, :-1]),
            flat(link_sizes(system, states, scale)),
            np.repeat(parameters, length, axis=0),
            flat(mesh.conditions),
            None if mesh.slopes is None else flat(mesh.slopes),
        )

    def arguments(self, fractions: Array, states: Array) -> tuple[Array, Array, Array, Array]:
        """A field's arguments for `states` (J, L, n) at `fractions` (J,) of the way along."""
        elapsed = (fractions[:, None] * self.steps)[..., None]
        conditions = (
            self.conditions if self.slopes is None else self.conditions + self.slopes * elapsed
        )
        return self.times[:, None] + elapsed, states, self.parameters, conditions


def state_scale(system: System, states: Array) -> Array:
    """Each state's overall size (S, n) in a series; 1 on a scale that has no unit."""
    sizes = np.abs(np.ascontiguousarray(states.transpose(0, 2, 1))).max(axis=2)
    sizes = np.where(sizes > 1e-100, sizes, 1.0)
    sizes[:, [state.transform.unitless for state in system.states]] = 1.0
    return sizes


def link_sizes(system: System, states: Array, scale: Array) -> Array:
    """Each state's size (S, K - 1, n) on each link, kept from vanishing where it crosses 0."""
    magnitude = np.abs(states)
    sizes = np.maximum(magnitude[:, 1:], magnitude[:, :-1]) + 1e-7 * scale[:, None]
    sizes[..., [state.transform.unitless for state in system.states]] = 1.0
    return sizes


def across_events(
    links: Links, mesh: Mesh, ends: Array, derivatives: Array | None
) -> tuple[Array, Array | None]:
    """Flows (L, n) and (L, n, n + p + infused) by series, with the events' part added.

    That is each bolus, and how the end moves with a node's time, an infusion rate or an amount.
    The derivatives that come out are in the start and the parameters: (S, K - 1, n, n + p).
    """
    shape, n, events = mesh.steps.shape, ends.shape[1], mesh.events
    if derivatives is not None:
        derivatives = derivatives.reshape(*shape, *derivatives.shape[1:])
    if events is None:
        return ends.reshape(*shape, n), derivatives
    if derivatives is not None:
        split = n + links.parameters.shape[1]
        inflows, derivatives = derivatives[..., split:], derivatives[..., :split].copy()
        derivatives[..., n:] += inflows @ events.inflows
        if events.shifts.any():
            edges = links.arguments(np.array([0.0, 1.0]), np.stack([links.start, ends]))
            first, last = links.system.field(links.infused)(*edges).reshape(2, *shape, n, 1)
            derivatives[..., n:] += last * events.shifts[:, 1:, None]
            derivatives[..., n:] -= derivatives[..., :n] @ first * events.shifts[:, :-1, None]
    ends = ends.reshape(*shape, n).copy()
    for i in np.unique(events.target[events.target >= 0]):
        s, k = np.nonzero(events.target[:, 1:] == i)
        before, amounts = ends[s, k, i], events.amounts[s, k + 1]
        ends[s, k, i] = after_bolus(links.system, i, before, amounts[:, 0])
        if derivatives is not None:
            transform = links.system.states[i].transform
            old, new = (
                transform.slope(transform.inverse(z))[:, None] for z in (before, ends[s, k, i])
            )
            derivatives[s, k, i] *= new / old
            derivatives[s, k, i, n:] += new * amounts[:, 1:]
    return ends, derivatives
