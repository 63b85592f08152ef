"""The engine's units and test of optimality, for methods with iterations of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.norms import finite, power_of_two, probe
from .._problem import ACTIVE, INACTIVE, Answer, Problem, Units
from .activity import activity_between
from .answer import note_point, rank_of, with_rounded_units
from .evaluation import Evaluation, evaluate
from .optimality import Optimality, assess
from .restart import neighbour
from .scaling import PointScales, step_scales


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


def _evaluate(problem: Problem, x: Array, y: Array, second_order: bool) -> Evaluation:
    is_exact = second_order and not problem.backend.first_order
    return evaluate(problem, x, y, None if is_exact else Secant(problem, x, y))


class InitialPoint(NamedTuple):
    """Where a solve begins, and the units there."""

    x: Array
    units: Units

    @classmethod
    def at(cls, problem: Problem, x: Array, second_order: bool) -> "InitialPoint":
        """A start with no finite derivatives gives way to a neighbour."""
        x, y = problem.clip(x), jnp.zeros_like(problem.omega)
        # Differences of gradients need a length for each variable.
        scaling = Units(power_of_two(jnp.where(x == 0, 1, abs(x))), y + 1, jnp.ones((), x.dtype))
        scaled, unknown = problem.in_units(scaling), jax.tree.map(jnp.zeros_like, scaling)

        def units_at(x: Array) -> tuple[Units, Array]:
            here = _evaluate(scaled, x, y, second_order)
            return step_scales(here, PointScales.at(here), x, unknown), here.finite

        points = jnp.stack([x / scaling.x, neighbour(scaled, x / scaling.x)])
        units, smooth = lax.map(units_at, points)
        chosen = lambda pair: jnp.where(smooth[0] | ~smooth[1], pair[0], pair[1])
        usable = lambda v, factor: jnp.where(jnp.isfinite(chosen(v)), chosen(v), 1) * factor
        return cls(chosen(points) * scaling.x, jax.tree.map(usable, units, scaling))

    @property
    def scaling(self) -> Units:
        return jax.tree.map(power_of_two, self.units)

    def in_units(self, scaling: Units) -> "InitialPoint":
        return InitialPoint(self.x / scaling.x, jax.tree.map(jnp.divide, self.units, scaling))


class Inspection(NamedTuple):
    """A point of a scaled problem, assessed."""

    here: Evaluation
    units: Units
    optimality: Optimality
    tol: Array

    @property
    def solved(self) -> Array:
        return self.here.finite & (self.optimality.error <= self.tol)

    @property
    def failing(self) -> Array:
        return self.here.problem.hard & (self.optimality.row_errors > self.tol)

    @property
    def feasible(self) -> Array:
        return ~self.failing.any()

    def noted(self, answer: Answer, scaling: Units, omega_tilde: Array) -> Answer:
        """`answer`, which is in the user's units, at this point."""
        scaled = _rescaled(answer, jax.tree.map(jnp.reciprocal, scaling))
        return with_rounded_units(_rescaled(self.entered(scaled, omega_tilde), scaling))

    def entered(self, answer: Answer, omega_tilde: Array) -> Answer:
        """Return `answer`, which is in the problem's own units, at this point."""
        here, problem, units = self.here, self.here.problem, self.units
        of_x = jnp.full(here.x.shape, INACTIVE)
        if problem.bounds is not None:
            multiplier = here.gradient * units.x / units.objective
            of_x = activity_between(problem.bounds, here.x, units.x, multiplier, self.tol)
        multiplier = here.y / units.multipliers
        of_rows = activity_between(
            problem.row_limits, here.shifted_rows, units.rows, multiplier, self.tol
        )
        return note_point(
            answer,
            here,
            units,
            residuals=self.optimality.residuals,
            y=here.y,
            z=jnp.where(of_x == ACTIVE, here.gradient, 0),
            activity=(of_rows, of_x),
            violation=jnp.where(self.failing, abs(here.margins), 0),
            omega_tilde=omega_tilde,
            rank=rank_of(problem, here, self.optimality.scales, self.tol),
        )


def _rescaled(answer: Answer, scaling: Units) -> Answer:
    return answer._replace(
        x=answer.x * scaling.x,
        y=answer.y * scaling.multipliers,
        z=answer.z * (scaling.objective / scaling.x),
        f=answer.f * scaling.objective,
        faulty=(answer.faulty[0], answer.faulty[1] * scaling.rows),
        units=jax.tree.map(jnp.multiply, answer.units, scaling),
    )


def inspect(
    problem: Problem,
    x: Array,
    y: Array,
    *,
    origin: Array,
    units: Units,
    tol: Array,
    second_order: bool,
) -> Inspection:
    """`origin` is where the solve began, and `units` are those of the last inspection."""
    here = _evaluate(problem, x, problem.admissible(y), second_order)
    optimality = assess(here, tol)
    units = step_scales(here, optimality.scales, origin, units)
    return Inspection(here, units, optimality, tol)
