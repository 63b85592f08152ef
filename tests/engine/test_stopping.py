"""Success means the answer, at any magnitude, and a good start is kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import N, planted, quadratics, solve_all
from scipy.optimize import least_squares

import almjax


def square_root(square, x0, dtype):
    return almjax.solve(lambda x, _: 0.0, lambda x, a: x * x - a, dtype(x0), (dtype(square),))


@pytest.mark.parametrize(
    "square, x0, dtype",
    [(*case, np.float64) for case in [(1e-14, 5e-7), (1e-12, 1), (1e-18, 1e-4), (1e16, 1)]]
    + [(*case, np.float32) for case in [(1e-14, 5e-7), (1e-8, 1), (1e-18, 1e-4), (1e10, 1)]],
)
def test_a_root_of_any_size_and_none_of_a_negative(square, x0, dtype):
    sol = square_root(square, x0, dtype)
    assert sol.success, sol.message
    assert_allclose(abs(sol.x), square**0.5, rtol=1e-4)
    assert not square_root(-square, x0, dtype).success


@pytest.mark.parametrize("square", [-1e-8, -1e-14, -1e-20])
def test_a_minimum_just_above_zero_is_no_root(square):
    assert not square_root(square, 1, np.float64).success


@pytest.mark.parametrize("walls", ["bounds", "ineq"])
def test_a_narrow_peak_far_from_zero_with_harmless_walls(walls):
    def misfit(p, t, truth):
        line = lambda p: p[0] / (1 + ((t - p[1]) / p[2]) ** 2)
        return line(p) - line(truth)

    options = {"bounds": (0, None)} if walls == "bounds" else {"ineq": lambda p, *_: p}
    for centre, width in [(650, 0.1), (6.5e-7, 1e-10), (4e9, 50)]:
        t, truth = centre + width * np.linspace(-6, 6, 41), np.array([2, centre + width / 2, width])
        sol = almjax.least_squares(misfit, None, [1.5, centre, 1.3 * width], (t, truth), **options)
        assert sol.success and sol.steps <= 12
        assert_allclose((sol.x - truth) / np.array([1, width, width]), 0, atol=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1, 1e9])
def test_a_fit_with_residuals_of_any_size_is_as_good_as_scipys(size):
    t = np.linspace(0, 4, 20)
    data = 3 * np.exp(-t) + np.random.default_rng(0).normal(0, 0.05, 20)
    misfit = lambda p, size: size * (p[0] * jnp.exp(p[1] * t) - data)
    truth = least_squares(misfit, [3, -1], args=(1,), xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    steep = [1e5, -0.3]
    for sol in (
        almjax.least_squares(misfit, None, steep, (float(size),)),
        almjax.solve(lambda *_: 0.0, misfit, steep, (float(size),), omega=1.0),
    ):
        assert sol.success, sol.message
        assert_allclose(sol.x, truth, rtol=1e-6)


@pytest.mark.parametrize("trace", [1e-6, 1e-10, 1e-14])
def test_the_multiplier_of_a_trace_beside_its_bound(trace):
    entropy = lambda n, _: jnp.sum(n * jnp.log(n))
    amounts = np.array([trace, 2])
    sol = almjax.solve(entropy, lambda n, b: n - b, [1.0, 1.0], (amounts,), bounds=(0, None))
    assert sol.success, sol.message
    assert_allclose(sol.multipliers.eq, np.log(amounts) + 1, rtol=1e-5)
    assert not sol.multipliers.lower.any()


@pytest.mark.parametrize("seed", range(10))
def test_a_start_at_the_answer_stays(seed):
    data, lower, (x, *_) = planted(seed)
    sol = solve_all(data, x, lower)
    assert sol.success and sol.steps <= 2
    assert_allclose(sol.x, x, atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_no_success_is_worse_than_a_feasible_start(seed):
    rng = np.random.default_rng(seed)
    A, x0 = rng.normal(size=(N, N)), rng.uniform(-0.4, 0.4, N)
    a = rng.normal(size=N)
    data = quadratics((A + A.T, a, 0), ineq=[(-2, np.zeros(N), 2)])
    sol = solve_all(data, x0, lower=-np.ones(N), upper=np.ones(N))
    assert sol.success and sol.fun <= x0 @ A @ x0 + a @ x0


def test_a_wrong_pattern_gives_no_wrong_success():
    c = lambda x: x[1:] - x[:-1] - 0.2 * x[0] - 1
    band = np.eye(5, 6, dtype=bool) | np.eye(5, 6, 1, dtype=bool)
    sol = almjax.solve(lambda x: x @ x, c, np.zeros(6), linear_solver=almjax.Sparse(band))
    J = np.eye(5, 6, 1) - np.eye(5, 6) - 0.2 * np.eye(6)[0]
    assert not sol.success or np.allclose(sol.x, np.linalg.pinv(J).sum(axis=1), atol=1e-6)
    right = almjax.solve(lambda x: x @ x, c, np.zeros(6), linear_solver=almjax.Sparse(J != 0))
    assert right.success and np.allclose(right.x, np.linalg.pinv(J).sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("omega", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("start", [1.0, 1e-2])
def test_a_schedule_that_leaves_clashing_rows_alone_is_no_success(omega, start):
    """The answer leaves (1, 1), but with ω̃ ≫ ω the steps from there change nothing."""
    circles = lambda x: (x[0] + np.array([1e-6, -1e-6])) ** 2 + x[1] ** 2 - 2
    method = almjax.MALM(almjax.schedules.Fixed(start))
    sol = almjax.solve(lambda x: -x.sum(), circles, [2.0, 1.0], omega=omega, method=method)
    assert not sol.success or sol.x[1] - sol.x[0] > 1e-4
    default = almjax.solve(lambda x: -x.sum(), circles, [2.0, 1.0], omega=omega)
    assert default.success and default.x[1] - default.x[0] > 1e-4


def test_every_success_meets_the_tolerance():
    """In float32 these steps are rounding, and wander on and off a weakly active row."""

    def solve(H, A, centre, start):
        q, b = A[1] - H @ centre, A @ centre - np.array([0, 0, 1, 1, 1])
        f = lambda x: x @ H @ x / 2 + q @ x
        return almjax.solve(f, None, centre + start, ineq=lambda x: A @ x - b)

    rng = np.random.default_rng(0)
    normal = lambda *shape: rng.normal(size=(1000, *shape))
    Q = np.linalg.qr(normal(6, 6))[0]
    data = Q * np.geomspace(1, 1e-5, 6) @ Q.mT, normal(5, 6), normal(6), normal(6)
    with jax.enable_x64(False):
        sol = jax.device_get(jax.jit(lambda data: jax.lax.map(lambda d: solve(*d), data))(data))
    error = np.max(jax.tree.leaves(sol.residuals), axis=0)
    assert sol.success.mean() > 0.97 and error[sol.success].max() <= 1e-5
