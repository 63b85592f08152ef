"""A square array as the variable, which the cone holds symmetric."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from almjax import Status
from almjax.convex import Semidefinite, conic

ORDER = 8  # Enough variables for the equalities to narrow the factorisation.


@jax.jit
def correlation(cost, corner, weight):
    c = lambda X: {"diagonal": jnp.diag(X) - 1, "corner": weight * (X[0, 1] - corner)}
    return conic(lambda X: jnp.sum(cost * X), c, jnp.zeros_like(cost), cones=Semidefinite())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("weight", [1.0, 0.0])  # Without it, a row is redundant.
def test_solution_and_its_dual(seed, weight):
    cost = np.random.default_rng(seed).normal(size=(ORDER, ORDER))
    sol, X = correlation(cost, 0.5, weight), cp.Variable((ORDER, ORDER), PSD=True)
    constraints = [cp.diag(X) == 1, weight * (X[0, 1] - 0.5) == 0]
    reference = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), constraints)
    assert sol.success and sol.strictly_feasible
    assert_allclose(sol.fun, reference.solve(cp.CLARABEL), rtol=1e-7)
    assert_allclose(sol.x, sol.x.T, atol=1e-12)

    eq, ineq = sol.multipliers.eq, np.asarray(sol.multipliers.ineq)
    stationary = cost - np.diag(eq["diagonal"]) - ineq
    stationary[0, 1] -= weight * eq["corner"]
    assert_allclose(stationary, 0, atol=1e-9)
    # Off the central path, the product would be as large as the square root of the gap.
    assert_allclose(sol.x @ (ineq + ineq.T), 0, atol=1e-5)


@pytest.mark.parametrize("corner", [1.5, 1.001])
def test_impossible_correlation(corner):
    assert correlation(np.ones((ORDER, ORDER)), corner, 1.0).status == Status.INFEASIBLE
