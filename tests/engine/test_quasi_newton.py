"""Models with first derivatives only."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

HS71 = [1, 4.7429996, 3.8211500, 1.3794083]


def design(f, **options):
    rows = {"ineq": lambda x: x.prod() - 25, "bounds": (1, 5)}
    return almjax.solve(f, lambda x: x @ x - 40, [1.0, 5, 5, 1], **rows, **options)


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def slope(x):
    total = x[:3].sum()
    return np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])


def simulator(rule, points):
    """`cost` on the host. It notes the points of its calls, by function."""

    def call(function, shape, x):
        noting = lambda x: (points[function].append(tuple(np.array(x))), function(np.array(x)))[1]
        return jax.pure_callback(noting, jax.ShapeDtypeStruct(shape, x.dtype), x)

    f = rule(lambda x: call(cost, (), x))
    if rule is jax.custom_jvp:
        f.defjvp(lambda p, t: (f(p[0]), call(slope, (4,), p[0]) @ t[0]))
    else:
        adjoint = lambda x, bar: (
            jax.pure_callback(lambda x, bar: bar * slope(np.array(x)), x, x, bar),
        )
        f.defvjp(lambda x: (f(x), x), adjoint)
    return f


@pytest.mark.parametrize("rule", [jax.custom_jvp, jax.custom_vjp])
def test_a_simulator_is_called_once_at_each_point(rule):
    points = collections.defaultdict(list)
    f = simulator(rule, points)
    sol = design(lambda x: f(x) ** 2)  # Its gradient needs the simulator's value too.
    assert sol.success and not sol.differentiable and "BFGS" in repr(sol)
    assert_allclose(sol.x, HS71, rtol=1e-6)
    assert all(len(set(seen)) == len(seen) <= 20 for seen in points.values())


def test_differentiating_without_second_derivatives_raises():
    f = simulator(jax.custom_jvp, collections.defaultdict(list))
    with pytest.raises(TypeError, match="second derivatives.* of f"):
        jax.grad(lambda weight: design(lambda x: f(x) + weight * x[1]).x[1])(0.0)


def test_asked_for_it_compiles_batches_and_differentiates():
    def run(weight, hessian):
        sol = design(lambda x: cost(x) + weight * x[1], hessian=hessian)
        return sol.x[1], sol.differentiable

    both = lambda hessian: jax.vmap(jax.value_and_grad(lambda w: run(w, hessian), has_aux=True))
    weights = np.array([0.0, 0.3])
    found, exact = jax.jit(both(almjax.BFGS()))(weights), both(None)(weights)
    assert found[0][1].all()
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=1e-6)


@pytest.mark.parametrize("solver", [None, almjax.MatrixFree()])
def test_a_large_problem_keeps_a_limited_memory(solver):
    target = np.sin(np.arange(400.0))
    f, c = (lambda x: jnp.sum(jnp.cosh(x - target))), (lambda x: x[::2] + x[1::2] ** 3 / 9 - 0.5)
    solve = lambda **more: almjax.solve(f, c, np.zeros(400), bounds=(-0.8, 2), **more)
    sol = solve(hessian=almjax.BFGS(), linear_solver=solver)
    assert sol.success and sol.steps <= 60 and sol.linear_solver != "Dense"
    assert_allclose(sol.x, solve().x, atol=1e-6)


@pytest.mark.parametrize("method", [almjax.ShiftedPenalty(), almjax.ExactPenalty()])
def test_other_methods_take_it(method):
    sol = design(cost, method=method, hessian=almjax.BFGS())
    assert sol.success
    assert_allclose(sol.x, HS71, rtol=1e-6)


@pytest.mark.parametrize("start", [3.0, 30.0, 200.0])
def test_curvature_remembered_from_far_away_passes_for_no_solution(start):
    f = lambda x: jnp.cosh(x[0]) + (x[1] - 1) ** 2 + (x[2] + x[1]) ** 2
    sol = almjax.solve(f, x0=np.full(3, start), hessian=almjax.BFGS())
    assert sol.success
    assert_allclose(sol.x, [0, 1, -1], atol=1e-5)


def test_a_long_step_from_a_steep_wall_passes_for_no_solution():
    for start in np.linspace(30, 60, 13):
        sol = almjax.solve(lambda x: jnp.exp(x) - 2 * x, x0=start, hessian=almjax.BFGS())
        assert sol.success and abs(sol.x - np.log(2)) < 1e-6, start


def test_the_log_names_it(capsys):
    almjax.solve(lambda x: x @ x, x0=np.ones(2), hessian=almjax.BFGS(), verbose=True)
    assert "Hessian by BFGS" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(6))
def test_an_endless_valley_is_no_success(seed):
    x0, slope = np.random.default_rng(seed).normal(size=3), 10.0 ** -(seed % 3)
    f = lambda x: jnp.sum(jnp.diff(x) ** 2) - slope * x.sum()
    sol = almjax.solve(f, x0=x0, hessian=almjax.BFGS())
    assert sol.status in (almjax.Status.UNBOUNDED, almjax.Status.STALLED), sol


def test_a_far_minimum_is_not_unbounded():
    sol = almjax.solve(lambda x: x @ x - 2e12 * x.sum(), x0=[1.0, 2], hessian=almjax.BFGS())
    assert sol.success
    assert_allclose(sol.x, 1e12)
