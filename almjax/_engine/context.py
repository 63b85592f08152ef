"""What the parts of the engine need to know about the current point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest_each
from .._core.problem import Linearisation, Problem, Units
from .._linear.interface import Hessian
from .optimality import Optimality
from .subproblem import Point, Subproblem, joined, of_inequalities
from .terms import Terms


class Standing(NamedTuple):
    """The errors of the iterate itself, slacks and barrier included, in scaled units."""

    residuals: Array
    """|c − s + ωy| for each row."""
    primal: Array
    dual: Array
    gap: Array
    """The sum of the products of gaps and their multipliers."""
    worth: Array
    """|yᵀ(c − s + ωy)|: what meeting the rows will change f by."""

    @property
    def error(self) -> Array:
        return jnp.maximum(self.primal, self.dual)


class Context(NamedTuple):
    problem: Problem
    """Scaled by powers of two, as is everything else here."""
    point: Point
    here: Linearisation
    hessian: Hessian
    gradient: Array
    """Of the Lagrangian, in x and then the slacks."""
    terms: Terms
    units: Units
    first: Units
    """The units at the start."""
    optimality: Optimality
    standing: Standing
    sub: Subproblem
    defect: Array
    walls: Any
    """Their state."""
    tol: Array

    @property
    def solved(self) -> Array:
        return self.optimality.error <= self.tol

    @property
    def solved_softly(self) -> Array:
        """Solved with soft rows, whose penalty may have valleys left."""
        return self.solved & ~self.problem.hard.all()

    @property
    def is_fit(self) -> Array:
        """Whether soft rows are all that there is."""
        return ~self.terms.has_objective & ~self.problem.hard.any()

    @property
    def primal_units(self) -> Array:
        return joined(self.terms.unit, of_inequalities(self.units.rows, self.point.s))

    def distance(self, dx: Array) -> Array:
        return largest_each(dx / self.terms.unit)[0]
