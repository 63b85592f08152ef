"""`FirstOrder` against closed forms and against Newton's method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from compiling import traced
from numpy.testing import assert_allclose

import almjax
from almjax import FirstOrder, Status, schedules

LBFGS = FirstOrder(optax.lbfgs())
FREE = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])

# Problems in two variables with two rows, chosen by an index so that they compile once.
PLANAR = {
    "circle": (jnp.sum, lambda x, _: [x @ x - 2, 0.0]),
    "circles": (
        lambda x: -x.sum(),
        lambda x, gap: [(x[0] + s * gap) ** 2 + x[1] ** 2 - 2 for s in (1, -1)],
    ),
    "concave": (lambda x: x[1] ** 2 - 5e3 * x[0] ** 2, lambda x, _: [x[0] - 1, 0.0]),
    "valley": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, lambda x, _: [0.0, 0.0]),
    "entropy": (lambda x: x @ jnp.log(x), lambda x, total: [x.sum() - total, 0.0]),
    "parallel": (lambda x: x @ x, lambda x, gap: [x[0] - gap, x[0] + gap]),
    "unbounded": (lambda x: -(x[1] ** 2), lambda x, _: [0.0, 0.0]),
    "ridge": (lambda x: -(x[1] ** 2), lambda x, _: [x[0], 0.0]),
}


@jax.jit
def _planar(index, x0, parameter, omega, bounds, max_steps):
    objectives, rows = zip(*PLANAR.values(), strict=True)
    f = lambda x: jax.lax.switch(index, objectives, x)
    c = lambda x: jax.lax.switch(
        index, [lambda x, c=c: jnp.array(c(x, parameter)) for c in rows], x
    )
    return almjax.solve(
        f, c, x0, omega=omega, bounds=tuple(bounds), method=LBFGS, max_steps=max_steps
    )


def planar(name, x0, parameter=0.0, omega=0.0, bounds=FREE, max_steps=10_000):
    index = list(PLANAR).index(name)
    return _planar(index, np.array(x0, float), parameter, omega, np.array(bounds, float), max_steps)


@pytest.mark.parametrize(
    "name, x0, parameter, omega, x",
    [
        ("circle", [-2, 0.5], 0.0, 0.0, [-1, -1]),
        ("circle", [1, 1], 0.0, 0.0, [-1, -1]),  # Starts at the maximum.
        ("circle", [300, -100], 0.0, 0.0, [-1, -1]),
        ("circles", [2, 1], 0.0, 1e-2, [1.00062442, 1.00062442]),
        ("circles", [2, 1], 0.0, 1e-10, [1, 1]),
        ("circles", [2, 1], 1e-2, 1e-2, [0.95986075, 1.03969798]),
        ("circles", [2, 1], 1e-4, 1e-6, [0.95933200, 1.03907764]),
        ("circles", [2, 1], 1e-2, 1e-10, [1.25e-7, 1.41417821]),
        ("concave", [0, 1], 0.0, 0.0, [1, 0]),  # The first subproblems are unbounded.
        ("valley", [-1.2, 1], 0.0, 0.0, [1, 1]),
        ("entropy", [3, 0.5], 0.02, 0.0, [0.01, 0.01]),  # NaN lies close by.
    ],
)
def test_known_solutions(name, x0, parameter, omega, x):
    sol = planar(name, x0, parameter, omega)
    assert sol.success, sol
    assert_allclose(sol.x, x, atol=1e-6)


def test_no_success_while_residuals_below_tol_still_move_x():
    sol = planar("circles", [2, 1], 1e-6, 1e-10)
    assert not sol.success or np.allclose(sol.x, [0.95933195, 1.03907758], atol=1e-5)
    assert planar("circles", [2, 1], 1e-2, 1e-2).success


@pytest.mark.parametrize(
    "status, name, options",
    [
        (Status.INFEASIBLE, "parallel", {"parameter": 1.0}),
        (Status.INFEASIBLE, "circle", {"bounds": [[2, 2], [5, 5]]}),
        (Status.UNBOUNDED, "unbounded", {}),
        (Status.NONFINITE, "entropy", {"bounds": [[-2, -2], [-1, -1]]}),
        (Status.MAX_STEPS, "valley", {"max_steps": 3}),
        (Status.INVALID_INPUT, "circle", {"omega": -1.0}),
    ],
)
def test_failures(status, name, options):
    sol = planar(name, [3, 2], **options)
    assert sol.status == status, sol
    assert np.isfinite(sol.x).all()
    assert sol.steps == 3 or status != Status.MAX_STEPS


def test_a_problem_unbounded_along_a_constraint_does_not_succeed():
    assert planar("ridge", [3, 2]).status in (Status.UNBOUNDED, Status.STALLED, Status.MAX_STEPS)


def random_program(seed, method, warm_start=None, x0=None):
    """Strictly convex, with hard and soft rows of both kinds, bounds and a fixed variable."""
    keys = jax.random.split(jax.random.key(seed), 4)
    shapes = (30, 30), (6, 30), (10, 30), (30,)
    root, a, b, target = map(jax.random.normal, keys, shapes)
    return almjax.solve(
        lambda x: jnp.sum((root @ x) ** 2) / 30 + jnp.sum((x - 2 * target) ** 2) / 10,
        lambda x: {"hard": a[:3] @ x - 0.1, "soft": a[3:] @ x - 1},
        jnp.zeros(30) if x0 is None else x0,
        omega={"hard": 0.0, "soft": 1e-3},
        ineq=lambda x: b @ x + 0.5 - x @ x / 20,
        ineq_omega=jnp.zeros(10).at[:3].set(0.1),
        bounds=(jnp.full(30, -0.3).at[0].set(0.4), 0.4),
        method=method,
        warm_start=warm_start,
    )


def test_a_batch_of_random_programs_agrees_with_newton():
    batch = lambda method: jax.vmap(functools.partial(random_program, method=method))
    sol, newton = jax.jit(batch(LBFGS))(np.arange(20)), traced(batch(almjax.MALM()))(np.arange(20))
    assert sol.success.all() and newton.success.all()
    assert_allclose(sol.x, newton.x, atol=1e-5)
    for ours, theirs in zip(
        *map(jax.tree.leaves, (sol.multipliers, newton.multipliers)), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-5)


def test_warm_start_history_callback_and_bounds():
    visited, steps = [], []

    def f(x):
        jax.debug.callback(lambda x: visited.append(np.array(x)), x)
        return jnp.sum((x - jnp.array([3.0, -2.0, 1.0])) ** 2)

    @jax.jit
    def solve(x0, warm_start):
        return almjax.solve(
            f,
            lambda x: x.sum() - 1.5,
            x0,
            bounds=(0.0, 1.0),
            method=LBFGS,
            warm_start=warm_start,
            history=200,
            callback=lambda step, x, entry: steps.append(int(step)) or len(steps) == 4,
        )

    x0 = jnp.array([5.0, 5.0, -5.0])
    blank = jax.eval_shape(solve, x0, None)
    stopped = solve(x0, jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), blank))
    assert stopped.status == Status.STOPPED and stopped.steps == 3

    sol = solve(stopped.x, stopped)
    assert sol.success
    assert_allclose(sol.x, [1, 0, 0.5], atol=1e-7)
    assert_allclose([sol.multipliers.eq, sol.multipliers.upper[0]], [-1, 3], atol=1e-6)
    assert steps[4:] == list(range(sol.steps + 1))
    assert np.isfinite(sol.history.fun).sum() == sol.steps + 1
    assert sol.history.fun[sol.steps] == sol.fun

    assert solve(sol.x, sol).steps < sol.steps / 2
    assert np.min(visited) >= 0 and np.max(visited) <= 1


@pytest.mark.parametrize(
    "method, dtype",
    [
        (FirstOrder(optax.adam(optax.exponential_decay(0.05, 1000, 0.3))), jnp.float64),
        (FirstOrder(optax.sgd(0.02, momentum=0.9), schedules.Fixed(1.0)), jnp.float64),
        (FirstOrder(optax.lbfgs(), schedules.ToleranceDriven()), jnp.float32),
    ],
    ids=["adam", "momentum", "float32"],
)
def test_optimizers_schedules_and_precisions(method, dtype):
    f, g = lambda x: x["a"] + x["b"].sum(), lambda x: 3 - x["a"] ** 2 - x["b"] @ x["b"]
    x0 = {"a": jnp.array(-2, dtype), "b": jnp.array([0.5, 1], dtype)}
    sol = traced(lambda x0: almjax.solve(f, None, x0, ineq=g, method=method))(x0)
    assert sol.success and sol.x["b"].dtype == dtype
    assert_allclose([sol.x["a"], *sol.x["b"], sol.multipliers.ineq], [-1, -1, -1, 0.5], atol=1e-4)


def test_derivative_of_a_projection():
    def projection(p):
        f = lambda x: jnp.sum((x - p) ** 2)
        return almjax.solve(f, None, jnp.zeros(3), ineq=lambda x: 1 - x @ x, method=LBFGS).x

    p = jnp.array([1.0, 2.0, -2.0])
    expected = jax.jacobian(lambda p: p / jnp.linalg.norm(p))(p)
    assert_allclose(traced(jax.jacrev(projection))(p), expected, atol=1e-6)


def test_a_problem_whose_jacobian_would_fill_40_gigabytes():
    points = np.random.default_rng(0).normal(size=(50_000, 2))
    f, c = lambda x: jnp.sum((x - points) ** 2), lambda x: x.sum(axis=1) - 1
    sol = jax.jit(lambda x0: almjax.solve(f, c, x0, method=LBFGS))(np.zeros_like(points))
    assert sol.success
    assert_allclose(sol.x, points - c(points)[:, None] / 2, atol=1e-7)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="optimizer"):
        FirstOrder(optax.lbfgs)
    with pytest.raises(TypeError, match="schedule"):
        FirstOrder(optax.lbfgs(), "fixed")


def test_a_descent_that_diverges_returns_the_lowest_point_that_it_met():
    f = lambda x: (x - 1) ** 2
    sol = almjax.solve(f, x0=1.5, method=almjax.FirstOrder(optax.sgd(1.5)))
    assert sol.status == almjax.Status.STALLED
    assert_allclose(sol.x, 1.5, atol=1e-2)
