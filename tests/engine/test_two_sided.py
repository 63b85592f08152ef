"""Rows with `ineq_bounds`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import Status

# One row each: at its lower limit, at an upper one, fixed, free, inside, and at the upper of two.
LOWER = np.array([1.0, -np.inf, 0.5, -np.inf, -1, -1])
UPPER = np.array([2.0, -1, 0.5, np.inf, 1, 1])
TARGET = np.array([0.0, 3, 0, 7, 0.25, 4])
NEAREST = np.clip(TARGET, LOWER, UPPER)


def project(limits=(LOWER, UPPER), origin=0.0, **options):
    f, rows = (lambda x: jnp.sum((x - TARGET) ** 2) / 2), (lambda x: x + origin)
    return almjax.solve(f, x0=np.zeros(6), ineq=rows, ineq_bounds=limits, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": almjax.BoundConstrained()},
        {"method": almjax.ShiftedPenalty()},
        {"method": almjax.ExactPenalty()},
        {"method": almjax.LinearlyConstrained()},
        {"method": almjax.FirstOrder(optax.lbfgs())},
        {"hessian": almjax.BFGS()},
    ],
    ids=lambda options: type(next(iter(options.values()), almjax.MALM())).__name__,
)
def test_each_row_has_one_signed_multiplier(options):
    sol = project(**options)
    assert sol.success and sol.differentiable and sol.size.rows == 6
    assert_allclose([sol.x, sol.multipliers.ineq], [NEAREST, NEAREST - TARGET], atol=1e-6)


def test_limits_far_from_zero_cost_no_accuracy():
    sol = project((LOWER + 1e9, UPPER + 1e9), origin=1e9)
    assert sol.success
    assert_allclose(sol.x, NEAREST, atol=2e-6)


def test_soft_rows_are_penalised_beyond_either_limit():
    assert_allclose(project(ineq_omega=1.0).x, (TARGET + NEAREST) / 2, atol=1e-7)


def test_the_solution_follows_its_active_limits():
    lower, upper = jax.jacrev(lambda limits: project(limits).x)((LOWER, UPPER))
    assert_allclose(lower, np.diag([1, 0, 1, 0, 0, 0]), atol=1e-7)
    assert_allclose(upper, np.diag([0, 1, 0, 0, 0, 1]), atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_curved_rows_give_what_two_inequalities_each_give(seed):
    """The rows outnumber the variables, so the first active sets fail and the barrier runs."""
    rng = np.random.default_rng(seed)
    normals, target = rng.normal(size=(9, 4)), 5 * rng.normal(size=4)
    lower, upper = -rng.uniform(0.1, 1, 9), rng.uniform(0.1, 1, 9)
    f, g = (lambda x: jnp.sum((x - target) ** 2)), (lambda x: jnp.sinh(normals @ x / 2))
    one = almjax.solve(f, x0=np.ones(4), ineq=g, ineq_bounds=(lower, upper))
    two = almjax.solve(f, x0=np.ones(4), ineq=lambda x: (g(x) - lower, upper - g(x)))
    assert one.success and two.success
    assert_allclose(one.x, two.x, atol=1e-7)
    assert_allclose(one.multipliers.ineq, np.subtract(*two.multipliers.ineq), atol=1e-5)


def test_limits_out_of_reach_are_infeasible():
    sol = project(bounds=(2, 3))
    assert sol.status == Status.INFEASIBLE and "ineq[1] by 3" in sol.message


def test_crossed_limits_raise_or_if_traced_give_a_status():
    with pytest.raises(ValueError, match=r"ineq_bounds are crossed.*ineq\[0\]"):
        project((LOWER, np.minimum(UPPER, 0.75)))
    status = jax.vmap(lambda shift: project((LOWER, UPPER - shift)).status)(np.array([0, 1.0]))
    assert status.tolist() == [Status.SUCCESS, Status.INVALID_INPUT]
    with pytest.raises(ValueError, match="ineq_bounds"):
        project((np.zeros(5), None))
    with pytest.raises(ValueError, match="ineq_bounds"):
        almjax.solve(jnp.sum, x0=[1.0], ineq_bounds=(0, 1))


def test_a_fit_takes_them_too():
    fit = lambda limits: almjax.least_squares(
        lambda p: p[0] - TARGET, x0=[0.0], ineq=jnp.sum, ineq_bounds=limits, covariance=True
    )
    free, held = fit((-9, 9)), fit((-9, 1))
    assert_allclose([free.x[0], free.covariance[0, 0]], [TARGET.mean(), TARGET.var(ddof=1) / 6])
    assert_allclose([held.x[0], held.covariance[0, 0]], [1, 0], atol=1e-8)
