"""The test of success in one pass with no loop, for a point that passes with room to spare.

A batch applies it to the points at which the opening has ended. It proves a strict minimum whose
active constraints all push, which the engine's own first pass would accept as well. Any other point
goes to the engine.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.norms import norm, probe
from .._core.precision import FLOAT32
from .._linear.kkt import KKT
from .._problem import Answer, Problem, Settings, Start, Units
from .._status import Status
from . import constants as k
from .answer import blank_answer, log, with_rounded_units
from .derivatives import with_constant_derivatives
from .inspection import Inspection, inspect
from .optimality import NewtonCheck, is_solution, relative_moves, rows_conflict


def certify(problem: Problem, start: Start, settings: Settings) -> tuple[Answer, Array]:
    """Return the answer at `start`, and whether it is proved to be a success."""
    blank, tol = blank_answer(problem, start, settings), settings.tol
    x, zero = blank.x, jnp.zeros_like(tol)
    problem = with_constant_derivatives(problem, x)[0]
    unknown: Units = jax.tree.map(jnp.zeros_like, blank.units)
    y = start.multipliers(blank.y)
    found = inspect(problem, x, y, origin=x, units=unknown, tol=tol, second_order=True)
    answer = found.entered(blank, blank.y)
    here, optimality, (binding, held) = found.here, found.optimality, answer.active

    kkt, factor = _factored(found, binding, held)
    residual = jnp.where(binding, problem.margins(here.shifted_rows), 0)
    dx, dy = kkt.solve_moderate(factor, -here.gradient, -residual)
    left = jnp.where(binding, kkt.moderate * dy, 0)
    size, no = norm(relative_moves(x, dx, optimality.scales.x)), jnp.bool_(False)
    proved = found.here.finite & is_solution(optimality.error, NewtonCheck(size, zero, no, no), tol)
    proved &= ~rows_conflict(problem, optimality, residual, left, tol)
    # The engine would polish a point that only just passes, and so end at another.
    proved &= (size <= k.STEP * tol) & (optimality.residuals.feasibility <= tol / k.POLISH)
    if problem.has_bounds:
        proved &= _is_strictly_complementary(found, answer)
    if x.dtype == FLOAT32:
        proved &= _is_resolved(found, kkt, factor)
    answer = answer._replace(status=jnp.int32(Status.SUCCESS), regular=jnp.ones(1, bool))
    return with_rounded_units(log(answer, settings, no, zero, zero, zero)), proved


def _factored(found: Inspection, binding: Array, held: Array) -> tuple[KKT, Array]:
    """Factor the Newton matrix along the active constraints, less a multiple of the identity.

    That multiple is well above the factorisation's rounding. If the matrix is definite even so, the
    true one is far from singular, and its step is shorter.
    """
    here, units, eps = found.here, found.units, found.here.problem.eps
    delta = jnp.where(binding, jnp.maximum(here.problem.omega, eps**0.5 * units.penalty), jnp.inf)
    kkt = KKT(here.problem.backend, here.hessian, here.jacobian, delta, delta, ~held)
    curvature = jnp.maximum(units.objective / units.x / units.x, found.optimality.scales.curvature)
    return kkt, kkt.factor(-(eps**0.4) * curvature)


def _is_strictly_complementary(found: Inspection, answer: Answer) -> Array:
    """Return whether no constraint is weak, x is on its held bounds, and only active rows push."""
    (binding, held), x, bounds = answer.active, answer.x, found.here.problem.bounds
    strict = ~(answer.weak[0] | ~binding & (answer.y != 0)).any()
    if bounds is None:
        return strict
    return strict & ~(answer.weak[1] | held & (x != bounds[0]) & (x != bounds[1])).any()


def _is_resolved(found: Inspection, kkt: KKT, factor: Array) -> Array:
    """Return whether a short move makes up for errors as large as the conditions' rounding."""
    here, scales, eps = found.here, found.optimality.scales, found.here.problem.eps
    binding = jnp.isfinite(kkt.delta)
    of_gradient = eps * (here.terms.gradient + here.terms.dual)
    of_rows = jnp.where(binding, eps * here.terms.rows, 0)
    dx, dy = kkt.solve_moderate(factor, of_gradient * probe(of_gradient), of_rows * probe(of_rows))
    left = jnp.where(binding, kkt.delta * dy, 0)
    sizes = scales.x * jnp.clip(norm(here.x / scales.x), k.FINEST, 1)
    is_short = norm(dx / sizes) <= k.UNCERTAINTY / 10
    return is_short & (norm(left / found.units.rows) <= norm(of_rows / found.units.rows) / 10)
