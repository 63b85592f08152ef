"""What evaluating and compiling a program cost, counted from its equations and never timed.

The unit is the overhead of one call of NumPy, about a microsecond.
"""

from typing import Any, NamedTuple

from jax.extend import core

from .._core.jaxprs import callee, opened
from .._core.platforms import cpu_version

CALL_OF_XLA = 30
_ELEMENTS_PER_UNIT = 1000
_COMPILE_ANYTHING = 20_000
_COMPILE_OPERATION = 1_400


class Cost(NamedTuple):
    operations: int
    work: float
    """Of evaluating each operation once."""

    @property
    def of_compiling(self) -> float:
        return _COMPILE_ANYTHING + _COMPILE_OPERATION * self.operations


def own_work(eqn: Any) -> float:
    sizes = (getattr(var.aval, "size", 0) for var in (*eqn.invars[:1], *eqn.outvars))
    return 1 + max(sizes, default=0) / _ELEMENTS_PER_UNIT


class Costs:
    """Counts each nested program once, however often it is called."""

    def __init__(self) -> None:
        self._known: dict[Any, Cost] = {}

    def of_program(self, program: Any) -> Cost:
        if (jaxpr := opened(program)) not in self._known:
            self._known[jaxpr] = _total(list(map(self.of_equation, jaxpr.eqns)))
        return self._known[jaxpr]

    def of_equation(self, eqn: Any) -> Cost:
        if not eqn.params:
            return Cost(1, own_work(eqn))
        if (program := callee(eqn)) is not None:
            return self.of_program(program)
        if (program := cpu_version(eqn)) is not None:
            operations, work = self.of_program(program)
            return Cost(operations, work * eqn.params["members"])
        nested = map(self.of_program, core.jaxprs_in_params(eqn.params))
        return _total([Cost(1, own_work(eqn)), *nested])


def _total(costs: list[Cost]) -> Cost:
    return Cost(sum(cost.operations for cost in costs), sum(cost.work for cost in costs))
