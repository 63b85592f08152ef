"""Problems that several files use. Equal shapes share one compiled solver."""

import cvxpy as cp
import jax
import numpy as np
from compiling import traced
from numpy.testing import assert_allclose
from optax import projections

from almjax import admm


def clarabel(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem


def assert_fails(sol, status):
    assert sol.status == status, sol
    assert all(np.isfinite(v).all() for v in jax.tree.leaves((sol.x, sol.y, sol.multipliers)))


def random_lasso(seed):
    rng = np.random.default_rng(seed)
    D = rng.normal(size=(30, 20))
    b = D @ (rng.normal(size=20) * (rng.random(20) < 0.3)) + 0.1 * rng.normal(size=30)
    return D, b, 0.05 * abs(D.T @ b).max()


def lasso_reference(D, b, weight):
    x = cp.Variable(D.shape[1])
    clarabel(cp.sum_squares(D @ x - b) / 2 + weight * cp.norm1(x))
    return x.value


def _l1(weight, like):
    return admm.Prox(admm.prox_l1, weight * np.ones(20, like.dtype))


def lasso(D, b, weight, x0=None, **options):
    x0 = np.zeros(20, D.dtype) if x0 is None else x0
    return admm.solve(admm.Quadratic(D.T @ D, -D.T @ b), _l1(weight, D), x0, **options)


class Samples:
    def __init__(self, D, b):
        self.D, self.b = D, b


def least_squares(x, samples):
    return ((samples.D @ x - samples.b) ** 2).sum() / 2


def smooth_lasso(D, b, weight):
    return admm.solve(least_squares, _l1(weight, D), np.zeros(20), (Samples(D, b),))


def random_qp(seed, rank=4):
    """Its last two rows are the same equality."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(rank, 6)), rng.normal(size=(12, 6))
    lower, upper = -rng.random(12), rng.random(12)
    A[-1], lower[-2:], upper[-2:] = A[-2], 0, 0
    return root.T @ root, rng.normal(size=6), A, lower, upper


def qp_reference(P, q, A, lower, upper):
    x = cp.Variable(len(q))
    clarabel(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [lower <= A @ x, A @ x <= upper])
    return x.value


def qp(P, q, A, lower, upper, x0=None, **options):
    x0 = np.zeros(len(q), q.dtype) if x0 is None else x0
    box = admm.Projection(projections.projection_box, lower, upper)
    return admm.solve(admm.Quadratic(P, q), box, x0, A=A, **options)


def in_other_units(problem, seed, digits):
    """The same program with a unit for each variable, each row and f; and the variables' units."""
    (P, q, A, lower, upper), rng = problem, np.random.default_rng([seed, 1])
    x, rows, f = (10 ** rng.uniform(-digits, digits, shape) for shape in (len(q), len(A), ()))
    return (f * P * np.outer(x, x), f * q * x, A * np.outer(rows, x), rows * lower, rows * upper), x


def in_both_modes(solve):
    """(data, change, weights) ↦ the solution, the change in (x, y, λ), and the gradient."""

    def outputs(*data):
        sol = solve(*data)
        return (sol.x, sol.y, sol.multipliers), sol

    @traced
    def derivatives(data, change, weights):
        _, forward, sol = jax.linearize(outputs, *data, has_aux=True)
        return sol, forward(*change), jax.linear_transpose(forward, *data)(weights)

    return derivatives


def assert_derivatives(derivatives, solution, data, accuracy=1e-6):
    """Compare both modes with differences of `solution`, as each number changes in proportion."""
    rng, h = np.random.default_rng(7), 1e-6
    change = jax.tree.map(lambda v: v * rng.normal(size=v.shape), data)
    moved = lambda t: jax.device_get(solution(*jax.tree.map(lambda v, d: v + t * d, data, change)))
    expected = jax.tree.map(lambda a, b: (a - b) / (2 * h), moved(h), moved(-h))
    # Each output is judged by its own size, so that the largest units do not hide the others.
    sizes = jax.tree.map(lambda v, d: abs(v) + abs(d), moved(0), expected)
    sizes = jax.tree.map(lambda v: np.where(v > 0, v, v.max() or 1), sizes)
    weights = jax.tree.map(lambda v: rng.normal(size=v.shape) / v, sizes)
    sol, forward, gradient = jax.device_get(derivatives(data, change, weights))
    flat = lambda tree: np.concatenate([np.ravel(v) for v in jax.tree.leaves(tree)])
    assert sol.success
    assert_allclose(flat(forward) / flat(sizes), flat(expected) / flat(sizes), atol=accuracy)
    terms = flat(weights) * flat(expected)
    assert_allclose(flat(gradient) @ flat(change), terms.sum(), atol=accuracy * abs(terms).sum())
