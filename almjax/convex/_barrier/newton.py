"""Newton's method on the barrier problem

    minimise  t f(x) − Σ log sᵢ + |x − first_x|² / (2 radius²)   subject to  A x = b,

for s = g(x) + relaxation. Without the last, proximal term there is no minimiser when the solutions
form an unbounded set, as they usually do in phase I. Like the barrier, its effect on the solution
falls as 1/t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.loops import backtrack
from ..._core.norms import largest
from .._newton import curvature_root, factor
from .._problem import Expansion, Problem


class Weights(NamedTuple):
    t: Array
    first_x: Array
    radius: Array
    relaxation: Array

    def proximal_gradient(self, x: Array) -> Array:
        return (x - self.first_x) / self.radius / self.radius


class Newton(NamedTuple):
    step: Array
    centring: Array  # The part of the step that does not come from f.
    decrement: Array  # The step's length in the norm of the Newton matrix.
    multipliers: Array  # (1 − J step/s)/(t s): positive if the decrement is below 1.
    convex: Array

    def towards(self, kappa: Array) -> Array:
        """The step with a move along the central path's tangent, from t to κt."""
        return self.step - (1 - 1 / kappa) * self.centring


def newton_step(problem: Problem, x: Array, at: Expansion, weights: Weights) -> Newton:
    t, slack, proximal = weights.t, at.rows + weights.relaxation, weights.proximal_gradient(x)
    hessian = None if at.hessian is None else t * at.hessian
    size = t * largest(at.gradient) / weights.radius
    root = curvature_root(hessian, jnp.full_like(x, weights.radius**-2), size, problem)
    system = factor(lambda ds: ds / slack[:, None], at.reduced, root, problem.equalities)

    solve = lambda gradient: system.solve(system.forward(gradient), -jnp.ones_like(slack))
    halfway, y = jax.vmap(solve)(jnp.stack([t * at.gradient + proximal, proximal]))
    step, centring = jax.vmap(system.step)(halfway)
    overflowed = ~jnp.isfinite((size + (0 if hessian is None else largest(hessian))) * x.size)
    convex = jnp.isfinite(root[-1, -1]) | overflowed
    return Newton(step, centring, jnp.linalg.norm(halfway[0]), y[0] / (t * slack), convex)


def step_length(problem: Problem, x: Array, at: Expansion, step: Array, weights: Weights) -> Array:
    """Backtrack until the point is interior and the barrier problem's objective has fallen."""
    slack, eps = at.rows + weights.relaxation, jnp.finfo(x.dtype).eps
    logarithm = jnp.log(slack)
    descent, proximal = at.gradient @ step, weights.proximal_gradient(x) @ step
    stretch = jnp.sum((step / weights.radius) ** 2)

    def change(length: Array) -> Array:
        trial = x + length * step
        value, slope = jax.jvp(problem.f, (trial,), (step,))
        # Convexity brackets f's change by its slopes, which a large constant in f cannot hide.
        objective = jnp.clip(value - at.value, length * descent, length * slope)
        barrier = jnp.sum(logarithm - jnp.log(problem.g(trial) + weights.relaxation))
        total = weights.t * objective + barrier + length * proximal + length**2 * stretch / 2
        return jnp.where(jnp.isfinite(value + slope), total, jnp.nan)

    slope = weights.t * descent - jnp.sum(at.jacobian @ step / slack) + proximal
    noise = eps * (weights.t * abs(at.gradient) @ abs(x) + 10 * jnp.sum(1 + abs(logarithm)))
    return backtrack(change, jnp.minimum(slope, 0), jnp.ones_like(slope), noise)
