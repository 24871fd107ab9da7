"""The one symbolic system that both notations compile to, and its cached functions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import sympy as sp

from .. import _limits
from .._errors import FormulaError
from .._language.statements import Statement
from .compiled import Compiled, Linearised, function_of_floats
from .functions import Expr, Power, Step, Where, substitute
from .sizes import size_of
from .transforms import Transform

TIME = sp.Symbol("t", real=True)

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Context:
    """What surrounds a formula. It holds no values, so one system serves many tables."""

    formula: str
    time: str
    columns: tuple[str, ...]  # of the data, the time aside
    inputs: tuple[str, ...] = ()  # of the inputs table
    fixed: tuple[str, ...] = ()
    initial: tuple[tuple[str, str | None], ...] = ()  # a state, and its arithmetic or None
    doses: tuple[str, ...] = ()  # the arithmetic in the doses table
    claimed: tuple[str, ...] = ()  # the columns that other arguments name
    simulated: bool = False  # nothing need be observed


@dataclass(frozen=True)
class State:
    name: str
    transform: Transform
    symbol: Expr  # on its own scale
    solved: Expr  # on the scale of its left side, where the solver works
    earlier: Expr  # the same at the start of a change()'s window

    @property
    def label(self) -> str:
        return self.transform.label(self.name)


@dataclass(frozen=True)
class Known:
    """A number that is given, not estimated."""

    kind: str  # fixed, initial, date or column
    name: str
    symbol: Expr


@dataclass(frozen=True)
class Quantity:
    """A state or a shorthand: anything that can be observed or predicted."""

    name: str
    expression: Expr  # in the states' own symbols
    state: int | None  # the state that it is, or is another name for
    column: str | None  # where it is observed
    changes: bool = False
    window: float | None = None


def once_per_system(function: _Function) -> _Function:
    """Keep a function's result with the system that is its first argument."""

    @wraps(function)
    def cached(system: System, *key: Hashable) -> Any:
        if (function, key) not in system.cache:
            system.cache[function, key] = function(system, *key)
        return system.cache[function, key]

    return cast(_Function, cached)


@dataclass(frozen=True, eq=False)
class System:
    """dz/dt = rates(t, z, parameters, knowns), with z the states on their left sides' scales.

    Compiled functions take groups of symbols in the order time, states, parameters, conditions.
    The conditions are the knowns, then a 0 or 1 for each step in time, then any infusion rates.
    """

    context: Context
    statements: tuple[Statement, ...]
    states: tuple[State, ...]
    rates: tuple[Expr, ...]  # in the states' own symbols, each step in time a switch
    parameters: dict[str, Expr]
    knowns: tuple[Known, ...]
    switches: dict[Expr, Expr]  # a switch is 1 where its expression, linear in time, is positive
    quantities: tuple[Quantity, ...]  # the states, then the shorthands
    initial: dict[int, Expr]  # own-scale value at t0 of each state that is not free
    dose_values: tuple[Expr, ...]
    covariates: dict[str, Statement]  # by parameter
    zeroed: tuple[str, ...]  # states that start at 0 because nothing observed depends on it
    cache: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        from .build import build_system

        return build_system, (self.context,)

    @cached_property
    def observed(self) -> tuple[Quantity, ...]:
        return tuple(quantity for quantity in self.quantities if quantity.column is not None)

    @cached_property
    def free(self) -> tuple[int, ...]:
        """The states whose initial value each series estimates for itself."""
        return tuple(i for i in range(len(self.states)) if i not in self.initial)

    @cached_property
    def measured_by(self) -> dict[int, int]:
        """For each state that is measured as it is, its place among the observed."""
        return {
            q.state: c for c, q in reversed(list(enumerate(self.observed))) if q.state is not None
        }

    @cached_property
    def symbols(self) -> list[Expr]:
        return list(self.parameters.values())

    @cached_property
    def solved(self) -> list[Expr]:
        return [state.solved for state in self.states]

    @cached_property
    def known_symbols(self) -> list[Expr]:
        return [known.symbol for known in self.knowns]

    @cached_property
    def conditions(self) -> list[Expr]:
        return [*self.known_symbols, *self.switches]

    @cached_property
    def known_initial(self) -> tuple[int, ...]:
        """The states whose initial value needs nothing estimated."""
        given = {TIME, *self.known_symbols}
        return tuple(i for i, value in self.initial.items() if value.free_symbols <= given)

    @cached_property
    def steps_move(self) -> bool:
        return any(switch.has(*self.symbols) for switch in self.switches.values())

    @cached_property
    def jumps_with_state(self) -> bool:
        """Whether a rate jumps at a moment that only solving can find."""
        moving = {*self.symbols, *(state.symbol for state in self.states)}
        steps = (step for rate in self.rates for step in rate.atoms(Step) if type(step) is Step)
        return any(step.free_symbols & moving for step in steps)

    @cached_property
    def restricted(self) -> bool:
        """Whether some states lie outside the domain of a rate."""
        return any(rate.has(sp.log, sp.asin, sp.acos, Power) for rate in self.rates)

    @cached_property
    def forced(self) -> bool:
        """Whether a rate holds a function of time, which may lie still and then wake."""
        return any(part.has(TIME) for rate in self.rates for part in rate.atoms(sp.Function))

    @cached_property
    def frequencies(self) -> tuple[Expr, ...]:
        """The angular frequencies of the waves in time that do not vary themselves."""
        waves = (wave for rate in self.rates for wave in rate.atoms(sp.sin, sp.cos))
        steady = {*self.symbols, *self.known_symbols}
        found = {wave.args[0].diff(TIME) for wave in waves} - {sp.S.Zero}
        return tuple(sorted((f for f in found if f.free_symbols <= steady), key=str))

    def on_solved_scale(self, expression: Expr) -> Expr:
        values = {s.symbol: s.transform.symbolic_inverse(s.solved) for s in self.states}
        return substitute(expression, values)

    def _infused_rates(self, infused: tuple[int, ...]) -> tuple[list[Expr], list[Expr]]:
        inflows = [sp.Symbol(f"f{i}", real=True) for i in infused]
        rates = list(self.rates)
        for i, inflow in zip(infused, inflows):
            state = self.states[i]
            rates[i] += inflow * state.transform.symbolic(state.symbol).diff(state.symbol)
        return [self.on_solved_scale(rate) for rate in rates], inflows

    @once_per_system
    def field(self, infused: tuple[int, ...]) -> Compiled:
        rates, inflows = self._infused_rates(infused)
        return Compiled([[TIME], self.solved, self.symbols, self.conditions + inflows], rates)

    @once_per_system
    def linearised_field(self, infused: tuple[int, ...]) -> Linearised:
        """The rates, with derivatives in the states, the parameters and the infusion rates."""
        rates, inflows = self._infused_rates(infused)
        groups = [[TIME], self.solved, self.symbols, self.conditions + inflows]
        return Linearised(groups, rates, self.solved + self.symbols + inflows)

    @once_per_system
    def field_of_floats(self, infused: tuple[int, ...]) -> Callable[..., list[float]]:
        rates, inflows = self._infused_rates(infused)
        arguments = [TIME, self.solved, self.symbols + self.conditions + inflows]
        return function_of_floats(arguments, rates)

    @once_per_system
    def outputs(self, expressions: tuple[Expr, ...]) -> Linearised:
        """Quantities as functions of time, states, earlier states, parameters and knowns."""
        earlier = [state.earlier for state in self.states]
        groups = [[TIME], self.solved, earlier, self.symbols, self.known_symbols]
        solved = [self.on_solved_scale(expression) for expression in expressions]
        return Linearised(groups, solved, self.solved + earlier + self.symbols)

    @once_per_system
    def start(self, initial: tuple[tuple[int, Expr], ...]) -> Linearised:
        """z(t0) as a function of t0, the parameters, the free initial states and the knowns."""
        free = [self.states[i].solved for i in self.free]
        given = resolve_initial(self.states, dict(initial))
        values = [
            self.on_solved_scale(state.transform.symbolic(given[i])) if i in given else state.solved
            for i, state in enumerate(self.states)
        ]
        values = [sp.nan if value.has(sp.zoo, sp.I) else value for value in values]
        groups = [[TIME], self.symbols, free, self.known_symbols]
        return Linearised(groups, values, self.symbols + free, strict=True)

    @once_per_system
    def constants(self, expressions: tuple[Expr, ...]) -> Linearised:
        """Times and amounts as functions of the parameters and the knowns."""
        groups = [self.symbols, self.known_symbols]
        return Linearised(groups, expressions, self.symbols, strict=True)

    @cached_property
    def step_times(self) -> tuple[Expr, ...]:
        return tuple(-g.xreplace({TIME: 0}) / g.diff(TIME) for g in self.switches.values())

    @cached_property
    def switch_values(self) -> Compiled:
        steps = [Step(expression) for expression in self.switches.values()]
        return Compiled([[TIME], self.symbols, self.known_symbols], steps)

    def show(self, expression: Expr, names: dict[Expr, Expr] | None = None) -> str:
        """An expression in the user's names."""
        named = {s.symbol: s.name for s in self.states} | {k.symbol: k.name for k in self.knowns}
        named |= {symbol: name for name, symbol in self.parameters.items()}
        expression = expression.xreplace({s: Step(g) for s, g in self.switches.items()})
        expression = expression.xreplace(names or {})
        expression = expression.replace(
            Where, lambda c, a, b: a if c.is_positive else Where(c, a, b)
        )
        expression = expression.xreplace({s: sp.Symbol(name) for s, name in named.items()})
        return _plain(expression)


def _plain(expression: Expr) -> str:
    def compared(step: Expr) -> Expr:
        return sp.Symbol(f"[{_plain(step.args[0])} > 0]")

    expression = expression.replace(lambda e: isinstance(e, Step), compared)
    expression = expression.replace(Where, sp.Function("where")).replace(Power, sp.Pow)
    rounded = {number: sp.Float(number, 6) for number in expression.atoms(sp.Float)}
    return str(sp.sstr(expression.xreplace(rounded), full_prec=False)).replace("**", "^")


def resolve_initial(states: Sequence[State], initial: dict[int, Expr]) -> dict[int, Expr]:
    """Write out the states that one initial value takes from another; a circle stays as it is."""
    for _ in initial:
        given = {states[i].symbol: value for i, value in initial.items()}
        if not any(value.free_symbols & given.keys() for value in initial.values()):
            break
        ready = {s: value for s, value in given.items() if not value.free_symbols & given.keys()}
        initial = {i: value.xreplace(ready) for i, value in initial.items()}
        if any(size_of(value).nodes > _limits.EXPRESSION_NODES for value in initial.values()):
            raise FormulaError(
                "With the states that they name written out, the values in `initial` pass the "
                f"limit of {_limits.EXPRESSION_NODES:,} operations. Simplify them."
            )
    return initial
