"""The primal-dual barrier, with Mehrotra's predictor to choose μ."""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.norms import ROUNDING, norm, sum_each
from .. import constants as k
from ..box import inward
from ..iterate import Iterate, Plan, Step
from ..scaling import magnitudes
from .interface import Move


def start(it: Iterate, error: Array) -> Move:
    """A centred point inside the bounds: the nearer to this one, the smaller its `error`."""
    box, units, here = it.box, it.units, it.here
    root = jnp.where(it.converged | it.bounds.wants_barrier, 1, jnp.sqrt(jnp.clip(error, 1e-6, 1)))
    # The gap, which is μ times the number of bounds, should not dwarf all that f can gain.
    gain = jnp.maximum(units.objective, abs(here.f_gradient) @ units.x)
    mu = k.PUSH * root * root * jnp.minimum(units.objective, 10 * gain / box.size)
    width = box.edges[1] - box.edges[0]
    harmless = it.over_v(jnp.sqrt(mu / here.curvature), units.rows)
    push = jnp.minimum(k.PUSH * root * jnp.minimum(it.v_units, width), harmless)
    push = jnp.minimum(jnp.maximum(push, 4 * it.v_rounding), width / 4)
    v = jnp.clip(it.v, box.edges[0] + push, box.edges[1] - push)
    multipliers = jnp.where(box.exists, mu / box.gaps(v), 0)
    y = it.with_slack_multipliers(here.y, (multipliers[0] - multipliers[1])[it.n :])
    crossover = jnp.minimum(mu / 50, it.bounds.crossover)
    return Move(v, y, it.bounds._replace(multipliers=multipliers, mu=mu, crossover=crossover))


def penalty_unit(it: Iterate, pinned: Array, sigma: Array) -> Array:
    """Σ stiffens the variables near their bounds. In the others, curvature may fade with μ."""
    eps, units, mu = it.problem.eps, it.units, it.bounds.mu
    fade = jnp.where(mu > 0, jnp.clip(100 * mu / units.objective, eps**0.25, 1), 1)
    stiffness = fade * units.objective / units.x / units.x
    # A δ that is large beside the Hessian would make a minimum look like a saddle. On the way
    # only the multipliers' part counts: that of f would leave too small a δ along an endless ray.
    curvature = it.here.hessian.row_sums(it.problem.movable(units.x))
    curvature = jnp.where(it.converged, curvature, jnp.minimum(curvature, it.here.terms.dual))
    stiffness = sigma[: it.n] + jnp.maximum(stiffness, curvature / units.x)
    give = jnp.where(pinned[: it.n], 0, lax.rsqrt(stiffness))
    reach = it.here.jacobian.row_sizes(give)
    return jnp.clip(reach**2, eps * units.penalty, units.penalty / fade)


def aim(it: Iterate, predictor: Step) -> Plan:
    """Choose μ, and the corrector's products, from a step that aimed at μ = 0."""
    box, gaps, z, objective = it.box, it.gaps, it.bounds.multipliers, it.units.objective
    d_gaps, dx = inward(predictor.dv), predictor.dv[: it.n]
    dz = -z - z * d_gaps / gaps
    primal, dual = box.longest(-d_gaps / gaps), box.longest(-dz / z)
    after = jnp.where(box.exists, (gaps + primal * d_gaps) * (z + dual * dz), 0)
    gap, predicted = sum_each(gaps * z, after)
    # The gap is not closed faster than a nonlinear problem is solved.
    gain = abs(dx @ (it.here.hessian.times(dx) + predictor.shift * it.metric * dx))
    mean = gap / box.size
    mu = mean * jnp.clip(jnp.maximum((predicted / gap) ** 3, gain / gap), k.LEAST_SIGMA, 1)
    mu = jnp.maximum(mu, recentring(it, primal, mean))
    # A gap cannot close below the rounding of its own variable.
    least = it.problem.eps * jnp.maximum(it.problem.eps * objective, ROUNDING / 10 * norm(z * it.v))
    mu = jnp.maximum(mu, least)
    return predictor.plan._replace(mu=mu, products=mu - d_gaps * dz * primal * dual)


def recentring(it: Iterate, length: Array, mean: Array) -> Array:
    """A larger μ if bounds block the predictor, which frees a point that is jammed against them."""
    raised = jnp.clip(k.BLOCKED / length, 1, 10) * jnp.maximum(mean, it.bounds.mu)
    return jnp.where(length < k.BLOCKED, jnp.minimum(raised, 100 * it.units.objective), 0)


def gradient(it: Iterate, mu: Array, products: Array) -> Array:
    """Return the gradient of the barrier terms, if the `products` are all μ."""
    return mu * _damping_slope(it) - it.box.net(products / it.gaps)


def change(it: Iterate, mu: Array, v: Array) -> Array:
    """Return the change in each variable's barrier terms from `it.v` to v."""
    logs = jnp.where(it.box.exists, jnp.log1p(inward(v - it.v) / it.gaps), 0)
    return mu * (_damping_slope(it) * (v - it.v) - logs[0] - logs[1])


def _damping_slope(it: Iterate) -> Array:
    """Return Ipopt's linear term, without which the barrier pushes x along a ray of solutions."""
    one_sided = 1.0 * it.box.exists[0] - it.box.exists[1]
    scale = jnp.minimum(it.units.x, magnitudes(it.problem, it.origin.x))
    return k.BARRIER_DAMPING * one_sided / it.over_v(scale, it.units.rows)


def kept_share(it: Iterate, mu: Array) -> Array:
    """The share of each gap and multiplier that a step must leave."""
    return jnp.clip(mu / it.units.objective, it.problem.eps**0.5, 0.01)


def update(it: Iterate, step: Step, v: Array) -> tuple[Array, Array]:
    """The bounds' multipliers at v, and the bounds whose gaps shrink faster than those do."""
    box, z, plan = it.box, it.bounds.multipliers, step.plan
    closing = -inward(step.dv) / it.gaps
    dz = box.exists * (plan.products / it.gaps - z + z * closing)
    moved, centre = z + box.longest(-dz / z, kept_share(it, plan.mu)) * dz, plan.mu / box.gaps(v)
    multipliers = jnp.where(box.exists, jnp.clip(moved, centre / 1e10, centre * 1e10), 0)
    return multipliers, box.exists & (closing > -dz / z) & (closing > 0.3)
