"""The user's functions and their derivatives at one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.norms import norm
from .._linear.interface import Hessian, Jacobian
from .._problem import Problem


class Terms(NamedTuple):
    """The sizes of the terms that cancel in each optimality condition. They set its rounding."""

    rows: Array
    """|c| + |J| |x|."""
    gradient: Array
    """|∇f| + |H| |x|."""
    dual: Array
    """|J|ᵀ |y|."""


class Evaluation(NamedTuple):
    problem: Problem
    x: Array
    y: Array
    f: Array
    rows: Array
    f_gradient: Array
    gradient: Array
    """The Lagrangian's, ∇f − Jᵀy."""
    jacobian: Jacobian
    hessian: Hessian
    curvature: Array
    """The size of the Hessian's diagonal."""
    terms: Terms
    finite: Array

    @property
    def shifted_rows(self) -> Array:
        """c + ωy, which at a solution is 0, or for an inequality within its limits."""
        return self.rows + self.problem.omega * self.y

    @property
    def objective(self) -> Array:
        """f with the soft rows' penalty."""
        return self.f + self.problem.penalty(self.rows).sum()

    @property
    def margins(self) -> Array:
        return self.problem.margins(self.rows)


def evaluate(problem: Problem, x: Array, y: Array, estimate: Hessian | None = None) -> Evaluation:
    """The Hessian is the backend's, unless an `estimate` of it is given."""
    first, hessian = problem.expand(x, y) if estimate is None else (problem.linearise(x), estimate)
    f, rows, f_gradient, jacobian = first
    gradient = problem.gradient_at(x, y, first)
    terms = Terms(
        abs(rows) + jacobian.row_sums(abs(x)),
        abs(f_gradient) + hessian.row_sums(problem.movable(abs(x))),
        jacobian.column_sums(abs(y)),
    )
    sizes = norm(problem.movable(terms.gradient + terms.dual)) + norm(terms.rows)
    curvature, finite = abs(problem.movable(hessian.diagonal())), jnp.isfinite(f + sizes)
    return Evaluation(
        problem, x, y, f, rows, f_gradient, gradient, jacobian, hessian, curvature, terms, finite
    )
