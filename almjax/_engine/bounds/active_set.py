"""Steps that hold a set of bounds active, and the primal-dual revision of that set."""

import jax.numpy as jnp
from jax import Array

from .. import constants as k
from ..box import either, inward
from ..iterate import Iterate, Plan, Step


def best_slacks(it: Iterate) -> Array:
    """v with each slack at the value of its row, or on its bound."""
    return it.box.clip(it.over_v(it.here.x, it.here.shifted_rows))


def first_guess(it: Iterate) -> Array:
    """The inequalities that fail, and the constraints whose multipliers exceed their gaps.

    A bound's multiplier is only the slope, so its gap must be far smaller. It need not be 0: a warm
    start may come from inside the barrier.
    """
    here, units = it.here, it.units
    of_bounds = k.CROSSOVER * here.gradient * units.x / units.objective
    held = inward(it.over_v(of_bounds, here.y / units.multipliers)) > it.gaps / it.v_units
    failing = it.box.gaps(it.over_v(here.x, here.shifted_rows)) < 0
    return it.box.exists & (held | failing)


def unbalanced(it: Iterate, active: Array) -> Array:
    """The gradient, without the parts that press against an active bound."""
    return jnp.where(either(active & (inward(it.gradient) > 0)) | it.box.fixed, 0, it.gradient)


def move_to_bounds(it: Iterate, plan: Plan) -> Array:
    return it.box.onto(plan.on_set & plan.active, it.v) - it.v


def misjudged(it: Iterate, step: Step) -> Array:
    """The active bounds whose multipliers the step makes negative, and the others it crosses."""
    here, dx = it.here, step.dv[: it.n]
    bend = here.hessian.times(dx) + step.shift * it.metric * dx
    change = it.over_v(bend - here.jacobian.transpose_times(step.dy), step.dy)
    wrong_sign = inward(step.gradient + change) < -it.over_v(it.optimality.gradient_rounding)
    crossed = it.gaps + inward(step.dv) < -it.v_rounding
    return it.box.exists & jnp.where(step.plan.active, wrong_sign, crossed)


def reaches_bound(it: Iterate, plan: Plan) -> Array:
    """Whether the step takes a variable to a bound that it is not yet on."""
    return (plan.on_set & plan.active & (it.gaps > 0))[:, : it.n].any()
