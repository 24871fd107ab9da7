"""A tape as machine code. Everything that leans on llvmlite is here.

Each function is `void f(double t, double *states, double *slots, double *out)`. The solver's
kernel takes their addresses, so a new formula waits only for this, and never for numba.
"""

from __future__ import annotations

import struct
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import sympy as sp

from ..functions import Atan2, Pnorm
from .tape import LEAVES, Tape

_LOCK = threading.Lock()  # LLVM's one context is not thread-safe
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_SIGNATURE = "(double %t, double* %states, double* %slots, double* %out)"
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
    # Held below overflow, so that the slope of a logistic function is 0 there, and not 0·∞.
    sp.exp: "{r}c = fcmp ogt double {0}, 600.0\n{r}x = select i1 {r}c, double 600.0, double {0}\n"
    "{r} = call double @exp(double {r}x)",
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
    """`addresses` are those of `prepare`, `extended`, and the caller's functions.

    `prepare` fills the slots beyond the caller's own with what does not vary. `extended` takes the
    states and their sensitivities (n, m), with m in the slot `columns`. It gives the rates of both,
    and leaves the Jacobian's entries in the slots that follow `columns`. The code lives as long as
    this record does.
    """

    addresses: tuple[int, ...]
    columns: int
    slots: int


def compile_tape(
    tape: Tape, slots: int, functions: list[list[int]], slopes: list[dict[int, int]]
) -> Native:
    """A function for each list of outputs, on a tape that reads so many `slots`.

    The first list is the n rates, whose `slopes` are in the states, then in the parameters.
    """
    n = len(slopes)
    lists = [functions[0] + [node for row in slopes for node in row.values()], *functions]
    needed = [tape.below(outputs, tape.varies.__getitem__) for outputs in lists]
    steady = {i for nodes in needed for i in nodes if not tape.varies[i]}
    hoisted = [i for i in sorted(steady) if tape.nodes[i][0] not in LEAVES]
    stored = {i: slots + k for k, i in enumerate(hoisted)}
    columns, entries = slots + len(stored), [row[j] for row in slopes for j in row if j < n]
    bodies = [_instructions(tape, tape.below(hoisted), {})]
    bodies += [_instructions(tape, nodes, stored) for nodes in needed]
    bodies[0] += _stores(tape, "slots", hoisted, slots)
    bodies[1] += _stores(tape, "slots", entries, columns + 1)
    for body, outputs in zip(bodies[1:], [functions[0], *functions]):
        body += _stores(tape, "out", outputs, 0)
    bodies[1] += _sensitivities(tape, slopes, columns)
    parts = [
        "\n".join([f"define void @f{number}{_SIGNATURE} {{", "start:", *body, "ret void", "}"])
        for number, body in enumerate(bodies)
    ]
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
    native = Native(addresses, columns, columns + 1 + len(entries))
    weakref.finalize(native, _release, engine, context).atexit = False
    return native


def _release(engine: Any, context: Any) -> None:
    """In this order. The garbage collector could choose the other, which crashes the process."""
    engine.close()
    context.close()


def _name(tape: Tape, i: int) -> str:
    operation, operands = tape.nodes[i]
    if operation == "number":
        return "0x" + struct.pack(">d", operands[0]).hex()
    return "%t" if operation == "time" else f"%v{i}_"


def _pointer(name: str, array: str, index: object) -> str:
    return f"{name} = getelementptr double, double* %{array}, i64 {index}"


def _load(name: str, array: str, index: object) -> list[str]:
    return [_pointer(f"{name}p", array, index), f"{name} = load double, double* {name}p"]


def _instructions(tape: Tape, nodes: list[int], stored: dict[int, int]) -> list[str]:
    lines = []
    for i in nodes:
        operation, operands = ("slot", (stored[i],)) if i in stored else tape.nodes[i]
        if operation in ("state", "slot"):
            lines += _load(_name(tape, i), operation + "s", operands[0])
        elif operation not in LEAVES:
            names = [_name(tape, j) for j in operands]
            lines.append(_recipe(operation).format(*names, r=_name(tape, i)))
    return lines


def _stores(tape: Tape, array: str, nodes: list[int], first: int) -> list[str]:
    return [
        f"{_pointer(f'%{array}{k}', array, k)}\nstore double {_name(tape, i)}, double* %{array}{k}"
        for k, i in enumerate(nodes, first)
    ]


def _sensitivities(tape: Tape, slopes: list[dict[int, int]], columns: int) -> list[str]:
    """dS/dt = (∂f/∂z) S, in a loop over the columns of S; then plus ∂f/∂θ."""
    n, lines = len(slopes), _load("%columns", "slots", columns)
    lines += ["%m = fptosi double %columns to i64", "%none = icmp eq i64 %m, 0"]
    lines += [f"%r{i} = mul i64 %m, {i}\n%row{i} = add i64 %r{i}, {n}" for i in range(n)]
    lines += ["br i1 %none, label %end, label %loop", "loop:"]
    lines.append("%c = phi i64 [0, %start], [%next, %loop]")
    for i in range(n):
        lines += [f"%at{i} = add i64 %row{i}, %c", *_load(f"%s{i}_", "states", f"%at{i}")]
    for i, row in enumerate(slopes):
        total = "0.0"
        for j in (j for j in row if j < n):
            lines.append(f"%p{i}_{j} = fmul double {_name(tape, row[j])}, %s{j}_")
            lines.append(f"%q{i}_{j} = fadd nsz double {total}, %p{i}_{j}")
            total = f"%q{i}_{j}"
        lines += [_pointer(f"%d{i}", "out", f"%at{i}"), f"store double {total}, double* %d{i}"]
    lines += ["%next = add i64 %c, 1", "%more = icmp slt i64 %next, %m"]
    lines += ["br i1 %more, label %loop, label %forced", "forced:"]
    for i, row in enumerate(slopes):
        for j in (j for j in row if j >= n):
            old = f"%e{i}_{j}_"
            lines += [f"{old}i = add i64 %row{i}, {j - n}", *_load(old, "out", f"{old}i")]
            lines.append(f"{old}n = fadd double {old}, {_name(tape, row[j])}")
            lines.append(f"store double {old}n, double* {old}p")
    return [*lines, "br label %end", "end:"]


def _recipe(operation: Any) -> str:
    if operation in _ARITHMETIC:
        return f"{{r}} = {_ARITHMETIC[operation]} double {{0}}, {{1}}"
    return _RECIPES.get(operation) or f"{{r}} = call double @{operation.__name__}(double {{0}})"
