"""A system's vector field in the form that the kernel solves: smooth between its events.

Whatever jumps is a slot, which only an event changes. The slots are the parameters, the knowns,
the switches in time, three for each input (value, slope, and the time of that value), a dose's
amount, and two for each threshold. An infusion's rate is one more state, which is constant between
events, so that its sensitivities need no code of their own.

A threshold is a condition g(t, z) > 0. It is off, on, or sliding: where both sides' rates point
at g = 0, the rate is their mix that stays there (Filippov 1988, Differential Equations with
Discontinuous Righthand Sides, §4).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..system import TIME, System, once_per_system
from .llvm import Native, compile_tape
from .moments import Noisy, moment_rates, observed_nodes
from .tape import Tape

_SLIDING = 12  # thresholds that can slide; each may double the tape


@dataclass(frozen=True)
class Field:
    """The functions of `native`, after its own two, give:

    rates: (n,).
    guards: for each threshold, g; dg/dt when off, and when on; ∂g/∂z; ∂g/∂θ; ∂g/∂t.
    bolus: for each state, its value after a dose, and that value's slopes in it and in the amount.
    """

    native: Native
    entries: Array  # (2, any) the row and the column of each of the Jacobian's
    amount: int  # the slot of a dose's amount, which those of the thresholds follow
    thresholds: int


@once_per_system
def field_of(
    system: System,
    infused: tuple[int, ...],
    inputs: tuple[tuple[int, bool], ...],
    noisy: Noisy | None,
) -> Field:
    """With infusions into these states, and `inputs`: (a known's place, whether it is linear).

    If `noisy`, the variances' slots come before the amount's, the moments after the inflows, and
    the observed names are the last function.
    """
    tape, n = Tape(), len(system.states)
    states = [tape.node("state", i) for i in range(n + len(infused))]
    symbols = [*system.symbols, *system.conditions]
    known = {symbol: tape.node("slot", k) for k, symbol in enumerate(symbols)}
    plain = dict(known)
    known |= {TIME: tape.time, **dict(zip(system.solved, states))}
    for j, (k, linear) in enumerate(inputs):
        value, slope, since = (tape.node("slot", len(symbols) + 3 * j + i) for i in range(3))
        ramp = tape.node("mul", slope, tape.node("sub", tape.time, since)) if linear else tape.zero
        known[system.known_symbols[k]] = tape.node("add", value, ramp)
    first, thresholds = len(symbols) + 3 * len(inputs), list[int]()
    variances = {
        i: tape.node("slot", k) for k, i in enumerate(noisy.states if noisy else (), first)
    }
    amount = first + len(variances)

    def switch(guard: int) -> int:
        if guard not in thresholds:
            thresholds.append(guard)
        return tape.node("slot", amount + 1 + 2 * thresholds.index(guard))

    rates = [tape.read(system.on_solved_scale(rate), known, switch) for rate in system.rates]
    for i, inflow in zip(infused, states[n:]):
        state = system.states[i]
        slope = system.on_solved_scale(state.transform.symbolic(state.symbol).diff(state.symbol))
        rates[i] = tape.node(
            "add", rates[i], tape.node("mul", inflow, tape.read(slope, known, int))
        )
    rates += [tape.zero] * len(infused)
    if noisy:
        rates += moment_rates(tape, rates[:n], states[:n], variances, len(states))
        states = [tape.node("state", i) for i in range(len(rates))]
    leaves = [*states, *(known[symbol] for symbol in system.symbols)]
    rates, guards = _with_sliding(tape, rates, thresholds, leaves, amount + 1)
    slopes = tape.gradients(rates, leaves)
    entries = [(i, j) for i, row in enumerate(slopes) for j in row if j < len(states)]
    functions = [rates, guards]
    functions.append(_boluses(tape, system, states, tape.node("slot", amount)))
    functions += [observed_nodes(tape, system, noisy.scales, plain)] if noisy else []
    native = compile_tape(tape, amount + 1 + 2 * len(thresholds), functions, slopes)
    places = np.array(entries, dtype=np.int64).reshape(-1, 2).T.copy()
    return Field(native, places, amount, len(thresholds))


def _with_sliding(
    tape: Tape, rates: list[int], thresholds: list[int], leaves: list[int], first: int
) -> tuple[list[int], list[int]]:
    """The rates with each threshold's sliding mode, and the guards."""
    node, gradients = tape.node, tape.gradients(thresholds, [*leaves, tape.time])

    def sides(j: int) -> tuple[list[list[int]], list[int]]:
        """The rates with the threshold off and on, and dg/dt under each."""
        on, sliding = node("slot", first + 2 * j), node("slot", first + 2 * j + 1)
        both = [tape.substituted(rates, {on: v, sliding: tape.zero}) for v in (tape.zero, tape.one)]
        slopes = {i: slope for i, slope in gradients[j].items() if i < len(rates)}
        drift = gradients[j].get(len(leaves), tape.zero)
        return both, [
            tape.fold("add", [drift, *(node("mul", s, side[i]) for i, s in slopes.items())])
            for side in both
        ]

    for j in range(min(len(thresholds), _SLIDING)):
        (off, on), (below, above) = sides(j)
        if below != above:
            share, sliding = node("div", below, node("sub", below, above)), first + 2 * j + 1
            mixed = [node("add", a, node("mul", share, node("sub", b, a))) for a, b in zip(off, on)]
            rates = [
                rate if a == b else node("select", node("slot", sliding), mix, rate)
                for rate, mix, a, b in zip(rates, mixed, off, on)
            ]
    guards = []
    for j, guard in enumerate(thresholds):
        approach = sides(j)[1] if j < _SLIDING else [tape.zero, tape.zero]
        guards += [
            guard,
            *approach,
            *(gradients[j].get(i, tape.zero) for i in range(len(leaves) + 1)),
        ]
    return rates, guards


def _boluses(tape: Tape, system: System, states: list[int], amount: int) -> list[int]:
    outputs = []
    for state, now in zip(system.states, states):
        transform, dose = state.transform, state.symbol
        if transform.name == "identity":
            outputs += [tape.node("add", now, amount), tape.one, tape.one]
            continue
        after = transform.symbolic(transform.symbolic_inverse(state.solved) + dose)
        value = tape.read(after, {state.solved: now, dose: amount}, int)
        slopes = tape.gradients([value], [now, amount])[0]
        outputs += [value, slopes[0], slopes[1]]
    return outputs
