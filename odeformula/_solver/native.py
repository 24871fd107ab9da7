"""A tape as machine code. Everything that leans on llvmlite is here.

Each function is `void f(double t, double *states, double *slots, double *out)`. The solver's
kernel takes their addresses, so a new formula waits only for this, and never for numba.
"""

from __future__ import annotations

import struct
import threading
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import sympy as sp

from .._system.functions import Atan2, Pnorm
from .tape import LEAVES, Tape

_LOCK = threading.Lock()  # LLVM's one context is not thread-safe
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_OPTIMISED = 20_000  # nodes: a longer tape would take longer to optimise than to run

# Operations of several instructions, with the result `{r}` and the operands `{0}`, `{1}`, `{2}`.
_RECIPES: dict[Any, str] = {
    "positive": "{r}c = fcmp ogt double {0}, 0.0\n{r} = uitofp i1 {r}c to double",
    "select": "{r}c = fcmp une double {0}, 0.0\n{r} = select i1 {r}c, double {1}, double {2}",
    "finite": "{r}d = fsub double {0}, {0}\n{r}c = fcmp oeq double {r}d, 0.0\n"
    "{r} = select i1 {r}c, double {0}, double 0.0",
    # A solver overshoots 0 by a hair, so a negative base under a fractional power counts as 0.
    "power": "{r}p = call double @pow(double {0}, double {1})\n"
    "{r}n = fcmp uno double {r}p, 0.0\n{r}b = fcmp olt double {0}, 0.0\n"
    "{r}e = fcmp ogt double {1}, 0.0\n{r}x = and i1 {r}n, {r}b\n{r}c = and i1 {r}x, {r}e\n"
    "{r} = select i1 {r}c, double 0.0, double {r}p",
    sp.cot: "{r}t = call double @tan(double {0})\n{r} = fdiv double 1.0, {r}t",
    Atan2: "{r} = call double @atan2(double {0}, double {1})",
    Pnorm: "{r}x = fmul double {0}, -0.7071067811865476\n{r}e = call double @erfc(double {r}x)\n"
    "{r} = fmul double {r}e, 0.5",
}
_LIBRARY = "exp log sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc"
_DECLARATIONS = [f"declare double @{name}(double)" for name in _LIBRARY.split()]
_DECLARATIONS += [f"declare double @{name}(double, double)" for name in ("pow", "atan2")]


@dataclass(frozen=True)
class Native:
    """`addresses` has that of `prepare` first, which fills the slots beyond the caller's own."""

    addresses: tuple[int, ...]
    slots: int
    engine: Any  # the code lives as long as this does


def compile_tape(tape: Tape, slots: int, functions: list[list[int]]) -> Native:
    """A function for each list of outputs, on a tape that reads so many `slots`."""
    needed = [tape.below(outputs, tape.varies.__getitem__) for outputs in functions]
    steady = {i for nodes in needed for i in nodes if not tape.varies[i]}
    hoisted = [i for i in sorted(steady) if tape.nodes[i][0] not in LEAVES]
    stored = {i: slots + k for k, i in enumerate(hoisted)}
    parts = [
        _function(tape, 0, tape.below(hoisted), {}, "slots", [(k, i) for i, k in stored.items()])
    ]
    for number, (nodes, outputs) in enumerate(zip(needed, functions), 1):
        parts.append(_function(tape, number, nodes, stored, "out", list(enumerate(outputs))))
    with _LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        level = int(len(tape.nodes) < _OPTIMISED)
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            opt=level
        )
        context = llvm.create_context()
        module = llvm.parse_assembly("\n".join(_DECLARATIONS + parts), context)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        addresses = tuple(engine.get_function_address(f"f{i}") for i in range(len(parts)))
    return Native(addresses, slots + len(stored), (engine, context))


def _function(
    tape: Tape,
    number: int,
    nodes: list[int],
    stored: dict[int, int],
    target: str,
    outputs: list[tuple[int, int]],
) -> str:
    lines = [f"define void @f{number}(double %t, double* %state, double* %slots, double* %out) {{"]
    names: dict[int, str] = {}
    for i in nodes:
        operation, operands = ("slot", (stored[i],)) if i in stored else tape.nodes[i]
        result = names[i] = f"%v{i}_"
        if operation == "number":
            names[i] = "0x" + struct.pack(">d", operands[0]).hex()
        elif operation == "time":
            names[i] = "%t"
        elif operation in LEAVES:
            array = "state" if operation == "state" else "slots"
            lines.append(f"{result}p = getelementptr double, double* %{array}, i64 {operands[0]}")
            lines.append(f"{result} = load double, double* {result}p")
        else:
            lines.append(_recipe(operation).format(*[names[j] for j in operands], r=result))
    for place, i in outputs:
        lines.append(f"%o{place} = getelementptr double, double* %{target}, i64 {place}")
        lines.append(f"store double {names[i]}, double* %o{place}")
    return "\n".join([*lines, "ret void", "}"])


def _recipe(operation: Any) -> str:
    if operation in _ARITHMETIC:
        return f"{{r}} = {_ARITHMETIC[operation]} double {{0}}, {{1}}"
    return _RECIPES.get(operation) or f"{{r}} = call double @{operation.__name__}(double {{0}})"
