"""What process noise adds to a field: the moments of a stretch, and the observed names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..derivatives import symbols_in
from ..functions import Expr
from ..system import TIME, System
from ..transforms import Transform
from .tape import Tape


@dataclass(frozen=True)
class Noisy:
    states: tuple[int, ...]  # that receive noise
    scales: tuple[Transform, ...]  # of the observed names


def remembered(system: System) -> list[tuple[int, int]]:
    """(An observed name, a state) for each value that a change() needs from its window's start."""
    return [
        (c, i)
        for c, quantity in enumerate(system.observed)
        for i, state in enumerate(system.states)
        if state.earlier in symbols_in(quantity.expression)
    ]


def moment_rates(
    tape: Tape, rates: list[int], states: list[int], variances: Mapping[int, int], first: int
) -> list[int]:
    """Those of Φ (n, n) and of W (n, n), which are the states from `first` on.

    With J = ∂f/∂z and the `variances` Q by state, dΦ/dt = JΦ and dW/dt = JW + WJ′ + Q.
    """
    n, jacobian = len(rates), tape.gradients(rates, states)

    def product(start: int, i: int, j: int) -> int:
        terms = ((a, tape.node("state", start + k * n + j)) for k, a in jacobian[i].items())
        return tape.fold("add", [tape.node("mul", *pair) for pair in terms])

    cells, w = [(i, j) for i in range(n) for j in range(n)], first + n * n
    added = {(i, i): variance for i, variance in variances.items()}
    return [product(first, i, j) for i, j in cells] + [
        tape.fold("add", [product(w, i, j), product(w, j, i), added.get((i, j), tape.zero)])
        for i, j in cells
    ]


def observed_nodes(
    tape: Tape, system: System, scales: Sequence[Transform], slots: Mapping[Expr, int]
) -> list[int]:
    """For each observed name: its mean, its sd() line, and the mean's gradient.

    They are functions of the states, followed by those `remembered`.
    """
    n, memory, nodes = len(system.states), remembered(system), list[int]()
    leaves = [tape.node("state", i) for i in range(n + len(memory))]
    for c, (quantity, scale) in enumerate(zip(system.observed, scales)):
        known = {**slots, TIME: tape.time, **dict(zip(system.solved, leaves))}
        known |= {system.states[i].earlier: x for (j, i), x in zip(memory, leaves[n:]) if j == c}
        mean, deviation = (
            tape.read(system.on_solved_scale(part), known, lambda x: tape.node("positive", x))
            for part in (scale.symbolic(quantity.expression), system.deviations[c].expression)
        )
        if quantity.state is not None and system.states[quantity.state].transform is scale:
            mean = leaves[quantity.state]
        slopes = tape.gradients([mean], leaves)[0]
        nodes += [mean, deviation, *(slopes.get(j, tape.zero) for j in range(len(leaves)))]
    return nodes
