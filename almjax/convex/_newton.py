"""Newton's method on the barrier problem

    minimise  t f(x) + φ(g(x)) + |x − anchor|² / (2 radius²)   subject to  A x = b.

The last term is a tether. Without it there is no minimiser when the solutions form an unbounded
set, as they usually do in phase I. Like the barrier, its effect on the solution falls as 1/t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core.loops import backtrack, repeat
from .._core.norms import largest
from ._problem import Problem, jacobian


class Weights(NamedTuple):
    t: Array
    anchor: Array
    radius: Array

    def pull(self, x: Array) -> Array:
        """The tether's gradient."""
        return (x - self.anchor) / self.radius / self.radius


class Expansion(NamedTuple):
    """The derivatives at one point."""

    value: Array
    gradient: Array
    slack: Array  # g(x)
    jacobian: Array
    hessian: Array  # Of the Lagrangian, at the multipliers −∇φ/t.


class Newton(NamedTuple):
    step: Array
    centring: Array  # The part of the step that does not come from f.
    decrement: Array  # The step's length in the norm of the Newton matrix.
    multipliers: Array  # −(∇φ + ∇²φ J step)/t: in the dual cone if the decrement is below 1.
    convex: Array

    def towards(self, kappa: Array) -> Array:
        """The step with a move along the central path's tangent, from t to κt."""
        return self.step - (1 - 1 / kappa) * self.centring


def expand(problem: Problem, x: Array, t: Array) -> Expansion:
    f, g, cone = problem.f, problem.g, problem.cone
    slack = g(x)
    multipliers = cone.root_transpose(slack, jnp.asarray(cone.unit, x.dtype)) / t
    hessian = jax.hessian(lambda x: f(x) - multipliers @ g(x))(x)
    return Expansion(*jax.value_and_grad(f)(x), slack, jacobian(g, x), hessian)


def _curvature_root(at: Expansion, weights: Weights) -> Array:
    """U with UᵀU = t H + I/radius². NaN if H is indefinite by more than rounding."""
    eps = jnp.finfo(at.hessian.dtype).eps
    matrix = weights.t * at.hessian
    diagonal = weights.radius**-2 + 10 * eps * abs(jnp.diag(matrix))
    size = largest(matrix) + weights.t * largest(at.gradient) / weights.radius

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, _ = carry
        lower = lax.linalg.cholesky(matrix + jnp.diag(diagonal + shift))
        return jnp.maximum(10 * shift, 10 * eps * size), lower.T

    start = jnp.zeros_like(size), jnp.full_like(matrix, jnp.nan)
    return repeat(attempt, start, until=lambda c: jnp.isfinite(c[1]).all(), most=5)[1]


def newton_step(problem: Problem, x: Array, at: Expansion, weights: Weights) -> Newton:
    cone, basis = problem.cone, problem.equalities.basis
    whitened = jax.vmap(lambda ds: cone.root(at.slack, ds), 1, 1)(at.jacobian @ basis)
    curvature = _curvature_root(at, weights)
    # The Newton matrix is MᵀM for this stack M. QR factors it without squaring its condition.
    orthogonal, upper = jnp.linalg.qr(jnp.concatenate([whitened, curvature @ basis]))
    free = basis.any(axis=0)
    orthogonal, upper = orthogonal[: len(whitened)] * free, upper + jnp.diag(~free)

    unit, pull = jnp.asarray(cone.unit, x.dtype), weights.pull(x)
    forces = jnp.stack([weights.t * at.gradient + pull, pull]) @ basis
    halfway = (unit @ orthogonal)[:, None] - solve_triangular(upper, forces.T, trans="T")
    step, centring = (basis @ solve_triangular(upper, halfway)).T
    # Going through Q, not through the step, keeps the multipliers accurate however large t is.
    multipliers = cone.root_transpose(at.slack, unit - orthogonal @ halfway[:, 0]) / weights.t
    overflowed = ~jnp.isfinite(weights.t * (largest(at.hessian) + largest(at.gradient)) * x.size)
    convex = jnp.isfinite(curvature).all() | overflowed
    return Newton(step, centring, jnp.linalg.norm(halfway[:, 0]), multipliers, convex)


def step_length(problem: Problem, x: Array, at: Expansion, step: Array, weights: Weights) -> Array:
    """Backtrack until the point is interior and the barrier problem's objective has fallen."""
    cone, eps = problem.cone, jnp.finfo(x.dtype).eps
    logarithm = cone.logarithm(at.slack)
    descent, pull = at.gradient @ step, weights.pull(x) @ step
    stretch = jnp.sum((step / weights.radius) ** 2)

    def change(length: Array) -> Array:
        trial = x + length * step
        value, slope = jax.jvp(problem.f, (trial,), (step,))
        # Convexity brackets f's change by its slopes, which a large constant in f cannot blur.
        objective = jnp.clip(value - at.value, length * descent, length * slope)
        barrier = jnp.sum(logarithm - cone.logarithm(problem.g(trial)))
        total = weights.t * objective + barrier + length * pull + length**2 * stretch / 2
        return jnp.where(jnp.isfinite(value + slope), total, jnp.nan)

    inward = jnp.asarray(cone.unit, x.dtype) @ cone.root(at.slack, at.jacobian @ step)
    slope = weights.t * descent - inward + pull
    noise = eps * (weights.t * abs(at.gradient) @ abs(x) + 10 * jnp.sum(1 + abs(logarithm)))
    return backtrack(change, jnp.minimum(slope, 0), jnp.ones_like(slope), noise)
