"""The derivatives at one point, and the sizes of the terms that they are made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import largest_each, share
from .._core.problem import Linearisation, Problem
from .._linear.interface import Hessian


class Terms(NamedTuple):
    """Every size here scales with the user's units as the quantity that it measures does."""

    unit: Array
    """u, each variable's size."""
    slopes: Array
    """|∇f|."""
    reach: Array
    """maxⱼ |Jᵢⱼ| uⱼ: how far each row moves with the variables."""
    in_rows: Array
    """|J| |x|: the terms that cancel in each row."""
    pulls: Array
    """|J|ᵀ |y|."""
    bends: Array
    """|H| u."""
    in_gradient: Array
    """|H| |x|: the terms that cancel in each entry of the gradient."""
    diagonal: Array
    """|Hⱼⱼ|."""
    steepest: Array
    """How far f moves with the variables, by slope or by curvature."""
    thrust: Array
    """The same by slope alone, without the slopes that a small move of x would cancel."""
    has_objective: Array

    def typical(self, objective: Array) -> Array:
        """The curvature over one unit that a variable is likely to meet, given f's unit."""
        return objective * jnp.sqrt(jnp.maximum(self.steepest / objective, 1))


def measure(
    problem: Problem, here: Linearisation, hessian: Hessian, x: Array, y: Array, least_unit: Array
) -> Terms:
    unit = jnp.maximum(abs(x), least_unit)
    moving, size = problem.movable(unit), problem.movable(abs(x))
    slopes = abs(problem.movable(here.gradient))
    bends, in_gradient = (problem.movable(hessian.row_sums(v)) for v in (moving, size))
    steepest, thrust, slope = largest_each(
        jnp.maximum(slopes, bends) * unit,
        slopes * unit * share(slopes, slopes + in_gradient),
        slopes,
    )
    return Terms(
        unit=unit,
        slopes=slopes,
        reach=here.jacobian.row_sizes(moving),
        in_rows=here.jacobian.row_sums(abs(x)),
        pulls=here.jacobian.column_sums(abs(problem.admissible(y))),
        bends=bends,
        in_gradient=in_gradient,
        diagonal=abs(problem.movable(hessian.diagonal())),
        steepest=steepest,
        thrust=thrust,
        has_objective=slope > 0,
    )


def are_finite(here: Linearisation, terms: Terms) -> Array:
    (rows,) = largest_each(abs(here.rows) + terms.reach)
    return jnp.isfinite(abs(here.f) + terms.steepest + rows)
