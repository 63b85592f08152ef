"""The linear system of the optimality conditions at a solution, with its active set held."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.loops import repeat
from .._core.norms import largest, sum_each
from .._engine.optimality import curvature_error
from .._linear.kkt import KKT, MOST_KRYLOV_STEPS
from .._linear.shifts import least_shifted
from .._problem import Problem, Units

_MOST_SHIFTS = 12
_PLAIN_REFINEMENTS, _MOST_REFINEMENTS = 2, 8
_MOST_LEFT = 1e-3  # A residual above this share of the right-hand side shows a singular system.
_LONGEST = 100  # A correction, in multiples of the plain one.
_VERTEX_CONDITION = 30  # By about this much, the rows at a vertex magnify their error in x.


class ActiveSet(NamedTuple):
    """A solution, and the rows and the bounds that hold it in place."""

    x: Array
    y: Array
    binding: Array
    held: Array
    units: Units


def solve_active_system(problem: Problem, at: ActiveSet, rhs: Array) -> Array:
    """Solve with the Jacobian of the conditions, in the units that balance it.

    The result is NaN if the system has no solution, as for a push along a flat valley.
    """
    units, n = at.units, at.x.size
    a = jnp.where(at.held, 0, rhs[:n] * (units.x / units.objective))
    b = jnp.where(at.binding, -rhs[n:] / units.rows, 0)
    dx, dy = _refined(_Factored.at(problem, at), a, b)
    solution = jnp.concatenate([dx * units.x, dy * units.multipliers])
    return jnp.where(jnp.concatenate([at.held, ~at.binding]), rhs, solution)


def is_regular(problem: Problem, at: ActiveSet) -> Array:
    system = _Factored.at(problem, at)
    return system.kkt.is_regular(system.factor, 0.0, jnp.ones_like(at.x), system.error)


class _Factored(NamedTuple):
    """In scaled units."""

    problem: Problem
    point: ActiveSet
    kkt: KKT
    factor: Any
    """Of a nearby matrix, which is definite."""
    curvature: Array
    slope: Array
    """The larger of that and of the rows' terms in the Lagrangian's gradient."""
    row_sizes: Array
    error: Array
    """The curvature that may be only the inexactness of the solution."""

    @classmethod
    def at(cls, problem: Problem, at: ActiveSet) -> "_Factored":
        problem, units = problem.in_units(at.units), at.units
        at = at._replace(x=at.x / units.x, y=jnp.where(at.binding, at.y / units.multipliers, 0))
        x, eps, backend = at.x, problem.eps, problem.backend
        first, hessian = problem.expand(x, at.y)
        jacobian = first.jacobian

        positive = lambda v: jnp.where(v > jnp.finfo(x.dtype).tiny ** 0.4, v, 1)
        ones = jnp.where(at.held, 0, jnp.ones_like(x))
        row_sizes = positive(jacobian.row_sizes(ones))
        curvature = largest(jnp.where(at.held, 0, hessian.row_sums(ones)))
        slope = largest(at.y * row_sizes)
        curvature = positive(jnp.maximum(curvature, eps**0.5 * slope))
        unit = row_sizes**2 / curvature
        floor = unit / min(backend.condition_limit(x.dtype), eps**-0.5)
        # A trace of δ on the hard rows picks the least multipliers if they are not unique.
        delta = jnp.where(problem.hard, unit * eps**0.75, problem.omega)
        delta = jnp.where(at.binding, delta, jnp.inf)
        inexact = problem.inexact_rows(x, jnp.where(problem.hard, jnp.inf, 0), ones)
        kkt = KKT(backend, hessian, jacobian, delta, jnp.maximum(delta, floor), ~at.held, inexact)

        def shifted(shift: Array) -> tuple[Any, Array]:
            factor = kkt.factor(jnp.full_like(x, shift * curvature))
            trial = kkt.solve_moderate(factor, ones, jnp.zeros_like(at.y))[0]
            return factor, jnp.isfinite(trial.sum())

        like, shifts = jax.eval_shape(kkt.factor, x), (jnp.zeros((), x.dtype), 100 * eps, 100)
        factor = least_shifted(shifted, like, shifts=shifts, most=_MOST_SHIFTS)
        left = largest(jnp.where(at.held, 0, problem.gradient_at(x, at.y, first)))
        slope, error = jnp.maximum(slope, curvature), curvature_error(left)
        return cls(problem, at, kkt, factor, curvature, slope, row_sizes, error)


def _image(system: _Factored, dx: Array, dy: Array) -> tuple[Array, Array]:
    """Return the changes in the Lagrangian's gradient and in c + ωy that a move makes."""
    problem, at, kkt = system.problem, system.point, system.kkt
    if not problem.linear_solver.trusts_pattern:  # A user's pattern may lack entries.
        of_gradient = kkt.hessian.times(dx) - kkt.jacobian.transpose_times(dy)
        return of_gradient, kkt.jacobian.times(dx) + problem.omega * dy

    def conditions(x: Array, y: Array) -> tuple[Array, Array]:
        return problem.lagrangian_gradient(x, y), problem.model(x)[1] + problem.omega * y

    return jax.jvp(conditions, (at.x, at.y), (dx, dy))[1]


def _refined(system: _Factored, a: Array, b: Array) -> tuple[Array, Array]:
    """Solve by iterative refinement, with the products of the exact matrix.

    A correction takes the length that leaves the least residual. Plain ones would diverge where
    the factor is far off: along a slight curvature, or a negative one short of a minimum.
    """
    at, eps = system.point, system.problem.eps
    free, bound = (lambda v: jnp.where(at.held, 0, v)), (lambda v: jnp.where(at.binding, v, 0))

    def error(a: Array, b: Array) -> Array:
        return jnp.maximum(largest(a) / system.curvature, largest(b / system.row_sizes))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        dx, dy, left_a, left_b, count = carry
        # The factor alone suits independent rows. Rounded data need a test of their independence.
        is_plain = (count < _PLAIN_REFINEMENTS) & (system.kkt.inexact is None)
        most = jnp.where(is_plain, 1, MOST_KRYLOV_STEPS)
        more = system.kkt.solve(system.factor, left_a, left_b, eps**0.5, most=most)
        more = more[0], bound(more[1])
        image = _image(system, dx + more[0], dy + more[1])
        gain_a, gain_b = left_a - free(a - image[0]), left_b - bound(b - image[1])
        weighted = lambda a, b: jnp.concatenate([a / system.slope, b / system.row_sizes])
        left, gain = weighted(left_a, left_b), weighted(gain_a, gain_b)
        unit = jnp.where(gain.any(), largest(gain), 1)
        along, square = sum_each(left / unit * (gain / unit), (gain / unit) ** 2)
        # The factor's errors show in a. What is left in the rows, a plain correction removes.
        searches = dx.any() & (square > 0) & (largest(left[: a.size]) > largest(left[a.size :]))
        length = jnp.where(searches, jnp.clip(along / square, 0, _LONGEST), 1)
        changes = *more, -gain_a, -gain_b
        return *(v + length * dv for v, dv in zip(carry[:4], changes, strict=True)), count + 1

    first: tuple[Array, ...] = jnp.zeros_like(a), jnp.zeros_like(b), a, b, jnp.int32(0)

    def small(carry: tuple[Array, ...]) -> Array:
        dx, _, left_a, left_b, _ = carry
        # At a vertex a moves only y. Over a slight curvature it would hide a large error in x.
        least = largest(a) / (_VERTEX_CONDITION * system.slope)
        moved = jnp.maximum(error(0 * a, b), jnp.maximum(largest(dx), least))
        unmet = error(0 * a, left_b) > eps**0.7 * moved
        return ~(unmet | (error(left_a, left_b) > eps**0.7 * error(a, b)))

    dx, dy, left_a, *_ = repeat(improve, first, until=small, most=_MOST_REFINEMENTS)
    unsolved = largest(left_a) / system.curvature > _MOST_LEFT * error(a, b)
    # Nor is there one if the rows do not explain dx, and only the curvature's error holds it.
    is_unexplained = largest(dx) * eps**0.5 > error(0 * a, b)
    unsolved |= is_unexplained & (largest(dx) * system.error > largest(a))
    return jnp.where(unsolved, jnp.nan, dx), jnp.where(unsolved, jnp.nan, dy)
