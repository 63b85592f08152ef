"""Derivatives of solutions, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose

from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, barrier, conic

CONES = Nonnegative(), SecondOrder(), Semidefinite(), Exponential()


def blocks(v):
    return v[:3], v[3:12].reshape(3, 3), v[12:21].reshape(3, 3), v[21:].reshape(4, 3)


def flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def project(v):
    f = lambda x: jnp.sum((x - v) ** 2) / 2
    sol = conic(f, None, jnp.zeros_like(v), cones=CONES, ineq=blocks)
    return sol.x, sol.fun, flat(sol.multipliers.ineq)


def exact_projection(v):
    """For the points of `target`, whose cones lie inside, opposite, and beside their own."""
    orthant, (inside, _, beside), matrix, exponential = blocks(v)
    norm = jnp.linalg.norm(beside[:2])
    beside = (norm + beside[2]) / 2 * jnp.append(beside[:2] / norm, 1)
    values, vectors = jnp.linalg.eigh((matrix + matrix.T) / 2)
    matrix = vectors * jnp.maximum(values, 0) @ vectors.T

    # On the curved boundary, the point is its shadow on the nearest ray (t, 1, exp t).
    ray = lambda t: jnp.stack([t, 1, jnp.exp(t)])
    slope = jax.grad(lambda t: exponential[3] @ ray(t) / jnp.linalg.norm(ray(t)))
    t = jax.lax.fori_loop(0, 8, lambda _, t: t - slope(t) / jax.grad(slope)(t), 0.0)
    curved = ray(t) * (exponential[3] @ ray(t)) / (ray(t) @ ray(t))
    exponential = exponential[0], jnp.zeros(3), exponential[2] * jnp.array([1, 0, 1]), curved
    x = flat((jnp.maximum(orthant, 0), inside, jnp.zeros(3), beside, matrix, exponential))
    return x, jnp.sum((x - v) ** 2) / 2, x - v


def target(seed):
    second_order = [0.3, 0.2, 1], [0.2, 0.1, -1], [1, -1, 0.4]
    matrix = [1, 0.5, 0], [0.2, -1, 0.3], [0, 0.6, 0.5]
    exponential = [-1, 1, 2], [1, -1, -2], [-1, -1, 1], [1, 0.2, 0.3]
    v = np.hstack([1, -1, 0.3, *second_order, *matrix, *exponential])
    return v + 0.03 * np.random.default_rng(seed).normal(size=v.shape)


def test_projection_onto_every_cone_to_second_order():
    def derivatives(projection):
        slope = lambda v, direction: jax.jvp(projection, (v,), (direction,))[1]
        return traced(lambda v, first, second: jax.jvp(lambda v: slope(v, first), (v,), (second,)))

    actual, expected = derivatives(project), derivatives(exact_projection)
    for seed in range(10):
        arguments = target(seed), *np.random.default_rng(seed).normal(size=(2, 33))
        for ours, exact in zip(actual(*arguments), expected(*arguments), strict=True):
            assert_allclose(np.hstack(ours), np.hstack(exact), rtol=1e-4, atol=1e-4)


def test_only_a_point_that_projects_on_to_no_edge_of_a_cone_is_differentiable():
    def is_differentiable(v):
        f = lambda x: jnp.sum((x - v) ** 2) / 2
        return conic(f, None, jnp.zeros_like(v), cones=CONES, ineq=blocks).differentiable

    check = traced(is_differentiable)
    assert all(check(target(seed)) for seed in range(3))
    on_boundaries = {0: [0], 3: [0.6, 0.8, 1], 12: np.diag([1, 0, -1]).ravel(), 21: [0, 1, 1]}
    for place, point in on_boundaries.items():
        v = target(0)
        v[place : place + len(point)] = point
        assert not check(v)


def test_projection_onto_every_cone_in_reverse_and_float32():
    def jacobian(projection):
        return traced(jax.jacrev(lambda v: flat(projection(v))))

    actual, expected = jacobian(project), jacobian(exact_projection)
    for v in map(target, range(3)):
        ours = actual(v.astype(np.float32))
        assert ours.dtype == np.float32
        assert_allclose(ours, expected(v), atol=5e-3)


@pytest.mark.parametrize("method", ["barrier", "conic"])
def test_curved_problem_against_finite_differences(method):
    def outputs(theta):
        cost, row, radius = theta[:4], theta[4:8], theta[8]
        f = lambda x, cost: jnp.exp(x).sum() + cost @ x
        c = lambda x, cost: jnp.stack([row @ x - 0.1, 2 * row @ x - 0.2])  # One row is redundant.
        g = lambda x, cost: (radius - x @ x, x[0] + 0.3 * radius, 5 - x[1])
        if method == "barrier":
            sol = barrier(f, c, jnp.zeros(4), (cost,), ineq=g, tol=1e-11)
        else:
            sol = conic(f, c, jnp.zeros(4), (cost,), cones=Nonnegative(), ineq=g, tol=1e-11)
        return flat((sol.x, sol.fun, sol.multipliers.eq @ jnp.array([1, 2]), sol.multipliers.ineq))

    @traced
    def both(theta):
        values, forward = jax.linearize(outputs, theta)
        (reverse,) = jax.vmap(jax.linear_transpose(forward, theta))(jnp.eye(values.size))
        return (jax.vmap(forward)(jnp.eye(9)), reverse.T), values

    theta = np.array([4, -3, 2, -1, 1, 1, 2, -1, 1.0])
    (forward, reverse), values = both(theta)
    assert (values[-3:-1] > 0.1).all()  # The ball and the first bound are active.
    differences = [(both(theta + h)[1] - both(theta - h)[1]) / 2e-4 for h in 1e-4 * np.eye(9)]
    assert_allclose(forward, differences, atol=1e-5)
    assert_allclose(reverse, differences, atol=1e-5)


@jax.jit
def simplex_gradients(points, totals, weights):
    """Of each member's own loss, and of their sum in a scale that they share."""

    def losses(points, scale):
        def member(v, total):
            f, c = lambda x: jnp.sum((x - scale * v) ** 2), lambda x: x.sum() - total
            return conic(f, c, jnp.zeros_like(v), cones=Nonnegative())

        sol = jax.vmap(member)(points, totals)
        return jnp.sum(sol.x * weights), sol.success

    return jax.grad(losses, (0, 1), has_aux=True)(points, np.float32(1))


def simplex_case(margin):
    """Points whose projections have a bound that is active, and one inactive, by this margin."""
    rng = np.random.default_rng(0)
    points = np.tile([0.6, 0.4 - margin, margin, -margin, -1], (50, 1)) + rng.normal(size=(50, 1))
    weights, free = rng.normal(size=(50, 5)), np.arange(5) < (3 if margin else 4)
    expected = free * (weights - weights[:, free].mean(axis=1, keepdims=True))
    return points.astype(np.float32), np.ones(50, np.float32), weights.astype(np.float32), expected


@pytest.mark.parametrize("margin", [0.2, 0.005, 0.0])  # A weakly active bound counts as inactive.
def test_nearly_active_bounds_in_float32(margin):
    points, totals, weights, expected = simplex_case(margin)
    (gradients, _), success = simplex_gradients(points, totals, weights)
    assert success.all()
    assert_allclose(gradients, expected, atol=1e-3)


def test_a_failed_member_has_no_derivative():
    points, totals, weights, expected = simplex_case(0.2)
    totals[0], points[1], totals[2] = -1, np.nan, np.inf
    (gradients, shared), success = simplex_gradients(points, totals, weights)
    assert not success[:3].any() and np.isnan(gradients[:3]).all()
    assert_allclose(gradients[3:], expected[3:], atol=1e-3)
    assert np.isnan(shared)


def test_equal_bounds_hold_and_move_their_variable():
    def clipped(theta):
        f, g = lambda x: jnp.sum((x - theta[0]) ** 2), lambda x: (x - theta[1], theta[1:] - x)
        return conic(f, None, jnp.zeros(2), cones=Nonnegative(), ineq=g).x

    jacobian = traced(jax.jacfwd(clipped))
    for pull, second in (-1.0, [0, 1, 0]), (0.7, [1, 0, 0]), (3.0, [0, 0, 1]):
        assert_allclose(jacobian(np.array([pull, 0.5, 2.0])), [[0, 1, 0], second], atol=1e-6)


@traced
def changes_in_a_box(P, q, dq):
    """The change in x, and the gradient of dqᵀx in q, which is the same."""

    def solution(q):
        f, g = lambda x: x @ P @ x / 2 + q @ x, lambda x: (9 - x, 9 + x)
        sol = conic(f, None, jnp.zeros_like(q), cones=Nonnegative(), ineq=g)
        return sol.x, sol.success

    _, forward, success = jax.linearize(solution, q, has_aux=True)
    return jnp.stack([forward(dq), *jax.linear_transpose(forward, q)(dq)]), success


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least", [1e-3, 1e-8, 0])
def test_a_derivative_that_rounding_hides_is_nan(seed, least):
    """Without curvature along one direction, only what does not depend on it has a derivative."""
    rng = np.random.default_rng(seed)
    U, x = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=4)
    P = U * [1, 1, 1, least] @ U.T
    firm, success = changes_in_a_box(*map(np.float32, (P, -P @ x, U[:, 0])))
    assert success
    assert_allclose(firm @ P, -np.stack([U[:, 0]] * 2), atol=1e-4)
    soft, _ = changes_in_a_box(*map(np.float32, (P, -P @ x, U[:, 3])))
    expected = -U[:, 3] / least if least > 1e-6 else np.full(4, np.nan)
    assert_allclose(soft, [expected] * 2, atol=1)
