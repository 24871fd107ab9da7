"""What the kernel's parts share: its records, and the norm of an error.

A vector y holds the n states z, then their sensitivities S (n, m), row after row. They obey
dS/dt = (∂f/∂z) S + ∂f/∂θ, with the parameters θ in the first columns.

A method's `step(field, work, end)` takes one step from `work.clock[NOW]` towards `end`, and returns
whether it passed the error test. If so, it has moved the clock and `work.y`, and its
`weights(work, time)` fills `work.mix` so that y(time) = mix @ table inside that step.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from ..._types import Array

# Sums may be reordered, but NaN and infinity keep their meaning: they are how a solve fails.
# Nothing here allocates, and counting references would take as long as the arithmetic.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
compiled: Any = njit(**_INNER)
inlined: Any = njit(forceinline=True, **_INNER)
pasted: Any = njit(inline="always", **_INNER)  # only such a function can return a view

# Places in `Work.clock`. Times count from the last event, at ORIGIN, so a short step is not lost.
ORIGIN, NOW, LAST, STEP, ORDER, SPACING, STEADY, STIFFNESS, RTOL, RELAXED = range(10)
# The fate of a state since the last dose: it has sunk below its depth, and then come back.
AFLOAT, SUNK, RISEN = range(3)
DEEPEST = 1e-280
SINGULAR = 1e-10  # of the time since the last jump: so short a step is closing in on a singularity
_ROUNDING = 1e-14  # of a state: no tolerance is finer
_SWING = 30.0  # a state is judged against at most so many times its range, not against its level
_SLOPES = (
    100.0  # sensitivities only steer a fit and give its errors, so they may be this much rougher
)


class Code(NamedTuple):
    """A `Field`, as numba takes it."""

    prepare: int
    extended: int
    rates: int
    guards: int
    bolus: int
    entries: Array
    columns: int
    amount: int
    thresholds: int
    parameters: int
    visit: int  # 0, or what to call at each time with its row of the guide, in place of steering


class Work(NamedTuple):
    """The memory of one series' solve."""

    n: int
    m: int
    clock: Array
    y: Array
    trial: Array
    error: Array
    inverse: Array  # of the tolerance of each of y
    table: Array  # (9, len(y)) a method's own rows
    mix: Array  # (9,)
    matrix: Array  # (n, n)
    slots: Array
    out: Array
    ranges: Array  # (5, n) by state: its least and greatest value, expected size, depth, and fate
    units: Array  # (m,) a change of each column's unknown that matters


def _call(context: Any, address: Any, time: Any, states: Any, slots: Any, out: Any) -> Any:
    """Call a function of `_system/native/llvm.py`."""

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = zip(signature.args[2:], values[2:])
        pointers = [target.make_array(kind)(target, builder, v).data for kind, v in arrays]
        function = ir.FunctionType(ir.VoidType(), [ir.DoubleType(), *(p.type for p in pointers)])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [values[1], *pointers])

    return types.void(address, types.float64, states, slots, out), generate


call: Any = intrinsic(_call)


@inlined
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def add(factor: float, source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@pasted
def slopes_of(work: Work, y: Array, state: int) -> Array:
    first = work.n + state * work.m
    return y[first : first + work.m]


@inlined
def error_norm(work: Work, new: Array) -> float:
    """The length of `work.error` in tolerances, for a step from `work.y` to `new`.

    A state is held to `rtol` of its value. Once it has fallen to `depth` times its peak, or while
    it has not reached its expected size, the tolerance falls no further.
    """
    n, m, rtol, y, ranges = work.n, work.m, work.clock[RTOL], work.y, work.ranges
    states = slopes = 0.0
    for i in range(n):
        low, high = min(ranges[0, i], new[i]), max(ranges[1, i], new[i])
        size, peak, expected = max(abs(y[i]), abs(new[i])), max(high, -low), ranges[2, i]
        floor = expected if peak < expected else peak * min(ranges[3, i] * work.clock[RELAXED], 1.0)
        scale = 1.0 if ranges[3, i] < 0 else max(min(size, _SWING * (high - low)), floor)
        tolerance = max(rtol * scale, _ROUNDING * size, 1e-300)
        work.inverse[i] = 1 / tolerance
        states += (work.error[i] / tolerance) ** 2
        if m:
            least = _SLOPES * max(tolerance, rtol * size)
            values, errors = slopes_of(work, new, i), slopes_of(work, work.error, i)
            inverse = slopes_of(work, work.inverse, i)
            for c in range(m):
                inverse[c] = work.units[c] / (
                    least + _SLOPES * rtol * abs(values[c] * work.units[c])
                )
                slopes += (errors[c] * inverse[c]) ** 2
    if work.clock[STEP] < SINGULAR * work.clock[NOW]:  # sensitivities need not be smooth there
        slopes *= 0
    return float((states + slopes / max(m, 1)) ** 0.5)
