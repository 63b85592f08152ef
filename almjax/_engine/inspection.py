"""The engine's units and test of optimality, for methods with iterations of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import finite, probe
from .._core.problem import Answer, Linearisation, Problem, Units
from .._linear.interface import Hessian
from .answer import note_point, note_undefined
from .optimality import Optimality, assess
from .terms import Terms, are_finite, measure
from .units import first_units, follow, neighbour, provisional, rounded


class Secant(NamedTuple):
    """The sizes of the Hessian's entries from differences of gradients, within the bounds."""

    problem: Problem
    x: Array
    y: Array

    def times(self, v: Array) -> Array:
        problem, x = self.problem, self.x
        length = problem.eps**0.5
        length = jnp.where(problem.clip(x + length * v) == x + length * v, length, -length)
        ends = jnp.stack([x, problem.clip(x + length * v)])
        before, after = lax.map(lambda x: problem.lagrangian_gradient(x, self.y), ends)
        return finite((after - before) / length)

    def row_sums(self, v: Array) -> Array:
        return abs(self.times(v * probe(v)))

    def diagonal(self) -> Array:
        return self.row_sums(jnp.ones_like(self.x))


def curvature(problem: Problem, x: Array, y: Array, second_order: bool) -> Hessian:
    if second_order and not problem.backend.first_order:
        return problem.backend.hessian(problem.model, x, y)
    return Secant(problem, x, y)


class Frame(NamedTuple):
    """Where a solve begins, and in what units."""

    x: Array
    """In the user's units, as is `first`."""
    first: Units

    @classmethod
    def at(cls, problem: Problem, x: Array, second_order: bool) -> "Frame":
        """A start with no finite slopes gives way to a neighbour."""
        x, scaling = problem.clip(x), provisional(problem, problem.clip(x))
        scaled, y = problem.in_units(scaling), jnp.zeros_like(problem.omega)

        def units_at(x: Array) -> tuple[Units, Array]:
            here = scaled.linearise(x)
            diagonal = abs(scaled.movable(curvature(scaled, x, y, second_order).diagonal()))
            sizes = (
                here.jacobian.row_sums(jnp.ones_like(x)).sum() + (here.gradient + diagonal).sum()
            )
            return first_units(scaled, here, diagonal, x), jnp.isfinite(sizes + here.f)

        x /= scaling.x
        points = jnp.stack([x, neighbour(scaled, x, jnp.ones_like(x), 1e-2)])
        units, smooth = lax.map(units_at, points)
        chosen = lambda pair: jnp.where(smooth[0] | ~smooth[1], pair[0], pair[1])
        usable = lambda v, factor: jnp.where(jnp.isfinite(chosen(v)), chosen(v), 1) * factor
        return cls(chosen(points) * scaling.x, jax.tree.map(usable, units, scaling))

    @property
    def scaling(self) -> Units:
        return rounded(self.first)


class Inspection(NamedTuple):
    """A point of a scaled problem, assessed."""

    problem: Problem
    x: Array
    here: Linearisation
    terms: Terms
    units: Units
    optimality: Optimality
    finite: Array
    tol: Array

    @property
    def solved(self) -> Array:
        return self.finite & (self.optimality.error <= self.tol) & self.optimality.rows_hold

    @property
    def feasible(self) -> Array:
        return (~self.problem.hard | (self.optimality.row_errors <= self.tol)).all()

    def noted(self, answer: Answer, scaling: Units, omega_tilde: Array) -> Answer:
        assessed = note_point(
            answer,
            self.here,
            self.terms,
            self.optimality,
            x=self.x,
            units=self.units,
            scaling=scaling,
            omega_tilde=omega_tilde,
            failing=self.problem.hard & (self.optimality.row_errors > self.tol),
        )
        undefined = note_undefined(answer, self.here, self.terms)
        return jax.tree.map(lambda a, b: jnp.where(self.finite, a, b), assessed, undefined)


def inspect(
    problem: Problem,
    x: Array,
    y: Array,
    *,
    units: Units,
    first: Units,
    tol: Array,
    second_order: bool,
) -> Inspection:
    """`units` are those of the last inspection."""
    here, y = problem.linearise(x), problem.admissible(y)
    terms = measure(problem, here, curvature(problem, x, y, second_order), x, y, first.x)
    units = follow(units, first, problem, here, terms, x, y)
    gradient = problem.lagrangian_gradient(x, y)
    optimality = assess(problem, here, terms, units, x=x, y=y, gradient=gradient, tol=tol)
    return Inspection(problem, x, here, terms, units, optimality, are_finite(here, terms), tol)
