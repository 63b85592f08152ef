"""`while` loops in lanes.

A loop need not wait for its slowest lane. A lane that is left behind sits out the rest of the
enclosing loop's pass. That pass is then made again, and the lane goes on from the carry that it
had reached.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from ..._core.internals import has_scope
from ..._core.jaxprs import callee, equations, opened
from ..._core.loops import FEW_PASSES
from ..._core.platforms import accelerator_version


class Suspended(NamedTuple):
    """How far the lanes have come in one loop, during this pass of the enclosing one."""

    begun: Array
    carry: list[Array]
    inner: list["Suspended"]


class Policy(NamedTuple):
    """Which loops may leave lanes behind."""

    accelerator: bool
    """There each loop test and each branch is a round trip to the host."""
    main: Sequence[Any]
    """The nest of loops that holds most of the program, outermost first."""
    patient: Callable[[Array], Any] = lambda idle: True
    """Whether the last of them goes on, after lanes have sat idle for so many passes in all."""

    def callee(self, eqn: Any) -> Any:
        return self.accelerator and accelerator_version(eqn) or callee(eqn)

    def is_main(self, eqn: Any) -> bool:
        return any(eqn is loop for loop in self.main)

    def is_merged(self, eqn: Any, parent: Any) -> bool:
        """Whether a loop makes one pass for each of its parent's, and so needs no test."""
        if self.is_main(eqn):
            return eqn is not self.main[-1]
        is_deep = parent is not None and not self.is_main(parent)
        return self.accelerator and is_deep and has_scope(eqn, FEW_PASSES)

    def suspends(self, eqn: Any, parent: Any) -> bool:
        return eqn.primitive.name == "while" and (self.is_main(eqn) or self.is_merged(eqn, parent))

    def blank(self, program: Any, parent: Any, width: int) -> list[Suspended]:
        """One for each loop in the program that `suspends`, in the order in which they run."""
        found = []
        for eqn in opened(program).eqns:
            if (inner := self.callee(eqn)) is not None:
                found += self.blank(inner, parent, width)
            elif self.suspends(eqn, parent):
                carry = [jnp.zeros((*v.aval.shape, width), v.aval.dtype) for v in eqn.outvars]
                nested = self.blank(eqn.params["body_jaxpr"], eqn, width)
                found.append(Suspended(jnp.zeros(width, bool), carry, nested))
        return found


def main_loops(program: Any) -> list[Any]:
    """The loop that holds most of a program, the one that holds most of its body, and so on."""
    size = lambda eqn: sum(len(list(equations(p))) for p in core.jaxprs_in_params(eqn.params))
    sizes = [(size(eqn), eqn) for eqn in opened(program).eqns]
    total = sum(inner + 1 for inner, _ in sizes)
    for inner, eqn in sizes:
        if 2 * inner > total and eqn.primitive.name == "while":
            return [eqn, *main_loops(eqn.params["body_jaxpr"])]
        if 2 * inner > total and callee(eqn) is not None:
            return main_loops(callee(eqn))
    return []


def has_one_shape(program: Any) -> bool:
    """Return whether a pass of the main loop, if there is one, holds no loop of varying length."""
    bodies = [loop.params["body_jaxpr"] for loop in main_loops(program)[-1:]]
    return all(eqn.primitive.name != "while" for body in bodies for eqn in equations(body))


def forgetting(lanes: Array, loops: list[Suspended]) -> list[Suspended]:
    """For lanes that have completed the pass which holds these loops."""
    return [loop._replace(begun=loop.begun & ~lanes) for loop in loops]
