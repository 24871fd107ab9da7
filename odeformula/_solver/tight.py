"""Every link carried across by an adaptive solver at a tight tolerance, all in one call.

This is independent of the collocation, so it checks that; and as each link starts from its own
node, the check holds for chaotic systems too. With the variational equations it gives the exact
sensitivities of the solver loop.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._stacks import take
from .._types import Array
from .integrate import longest_steps, lsoda, spend
from .links import Links

_TOLERANCE = 1e-10  # over a state's size on the link
_STEPS = 3000  # across one link
_FORCED = 20  # steps across a link, at least, under a forcing
_EXPLICIT_WORK = 75  # evaluations of the rates: six steps
_UNKNOWNS = 60_000  # in one call: beyond this, one hard link slows too many easy ones
_NUDGE = 1e-4  # of the differences that stand in for derivatives across a jump


def carry(links: Links, units: Array | None = None, group: int = 1) -> tuple[Array, Array | None]:
    """The ends (L, n); and, given `units` (L, p + infused), derivatives (L, n, n + p + infused).

    `units` are changes of the parameters that matter about as much as each state's size.
    Links fail, with NaN, in runs of `group`.
    """
    count, n = links.start.shape
    columns = 1 if units is None else 1 + n + units.shape[1]
    result = None
    if count <= group or count * n * columns <= _UNKNOWNS:
        jumps = units is not None and links.system.jumps_with_state
        result = _differenced(links, units) if jumps else _together(links, units)
    if result is None and count > group:
        halves = np.split(np.arange(count), [count // group // 2 * group])
        parts = [carry(take(links, i, count), take(units, i, count), group) for i in halves]
        derivatives = None if units is None else np.concatenate([part[1] for part in parts])
        return np.concatenate([part[0] for part in parts]), derivatives
    if result is None:
        result = np.full((count, n, columns), np.nan)
    return result[..., 0], None if units is None else result[..., 1:]


def _together(links: Links, units: Array | None) -> Array | None:
    """(L, n, columns), integrated over the fraction of each link in units of the states' sizes."""
    count, n = links.start.shape
    sizes, system = links.sizes, links.system
    if not (np.isfinite(links.start).all() and np.isfinite(sizes).all()):
        return None
    linearised, field = system.linearised_field(links.infused), system.field(links.infused)
    pace = links.steps[:, None] / sizes
    across = sizes if units is None else np.concatenate([sizes, units], axis=1)
    start = np.zeros((count, 1 if units is None else 1 + across.shape[1], n))
    start[:, 0] = links.start / sizes
    if units is not None:
        start[:, 1 : 1 + n] = np.eye(n)

    def arguments(flat: Array, fraction: float) -> tuple[Array, ...]:
        return links.arguments(np.array([fraction]), flat.reshape(start.shape)[None, :, 0] * sizes)

    def scaled(flat: Array, fraction: float) -> tuple[Array, Array]:
        rates, jacobian = linearised(*arguments(flat, fraction))
        return rates[0] * pace, jacobian[0, ..., : across.shape[1]] * pace[..., None] * across[
            :, None
        ]

    def plain(flat: Array, fraction: float) -> Array:
        return np.ravel(field.rows((1, count), *arguments(flat, fraction))[:, 0].T * pace)

    def variational(flat: Array, fraction: float) -> Array:
        out = np.empty_like(start)
        out[:, 0], jacobian = scaled(flat, fraction)
        jacobian = jacobian.transpose(0, 2, 1)
        out[:, 1:] = flat.reshape(start.shape)[:, 1:] @ jacobian[:, :n]
        out[:, 1 + n :] += jacobian[:, n:]
        return out.ravel()

    def banded(flat: Array, fraction: float) -> Array:
        """Each column's own block: enough for the corrector of a stiff method."""
        i, j = np.indices((n, n)).reshape(2, -1)
        band = np.zeros((2 * n - 1, n, *start.shape[:2]))
        band[n - 1 + i - j, j] = scaled(flat, fraction)[1][:, i, j].T[..., None]
        return band.transpose(0, 2, 3, 1).reshape(2 * n - 1, -1)

    tolerance = np.full(start.shape, _TOLERANCE)
    tolerance[:, 1:] *= 10
    rates = plain if units is None else variational
    smooth = not (system.jumps_with_state or system.forced)
    end = _explicitly(rates, start.ravel(), tolerance.ravel()) if smooth else None
    if end is None:
        longest = longest_steps(system, links.parameters, links.conditions, links.steps / _FORCED)
        path = lsoda(
            rates,
            start.ravel(),
            np.array([0.0, 1.0]),
            Dfun=banded,
            ml=n - 1,
            mu=n - 1,
            rtol=tolerance.ravel(),
            atol=tolerance.ravel(),
            hmax=(longest / links.steps.clip(1e-300)).min(initial=np.inf),
            mxstep=_STEPS * (10 if system.jumps_with_state else 1),
        )
        if path is None:
            return None
        end = path[-1]
    result = end.reshape(start.shape).transpose(0, 2, 1) * sizes[..., None]
    if units is not None:
        result[..., 1:] /= across[:, None]
    return result


def _explicitly(rates: Callable[..., Array], start: Array, tolerance: Array) -> Array | None:
    """The end by DOP853, if a few steps reach it. LSODA must first work up from order 1."""
    from scipy.integrate import DOP853

    left = [_EXPLICIT_WORK]

    def counted(fraction: float, flat: Array) -> Array:
        spend(left)
        return rates(flat, fraction)

    solver = DOP853(counted, 0.0, start, 1.0, rtol=_TOLERANCE, atol=tolerance, first_step=0.5)
    with suppress(ArithmeticError), np.errstate(all="ignore"):
        while solver.status == "running":
            solver.step()
    return solver.y if solver.status == "finished" else None


def _differenced(links: Links, units: Array | None) -> Array | None:
    """Central differences, which see how a jump's moment moves; variational equations do not."""
    assert units is not None
    count, n = links.start.shape
    numbers = np.concatenate([links.start, links.parameters, links.conditions], axis=1)
    p, infused = links.parameters.shape[1], len(links.infused)
    places = [*range(n + p), *range(numbers.shape[1] - infused, numbers.shape[1])]
    small = np.where(
        links.parameters != 0, np.minimum(np.abs(links.parameters), units[:, :p]), units[:, :p]
    )
    nudges = _NUDGE * np.concatenate([links.sizes, small, units[:, p:]], axis=1)
    copies = np.repeat(numbers[None], 1 + 2 * len(places), axis=0)
    for j, place in enumerate(places):
        copies[1 + 2 * j, :, place] += nudges[:, j]
        copies[2 + 2 * j, :, place] -= nudges[:, j]
    many = take(links, np.tile(np.arange(count), len(copies)), count)
    start, parameters, conditions = np.split(copies.reshape(-1, numbers.shape[1]), [n, n + p], 1)
    vars(many).update(start=start, parameters=parameters, conditions=conditions)
    if (ends := _together(many, None)) is None:
        return None
    ends = ends.reshape(len(copies), count, n)
    slopes = (ends[1::2] - ends[2::2]) / (2 * nudges.T[..., None])
    return np.concatenate([ends[:1], slopes]).transpose(1, 2, 0)
