"""What training through a solve needs: `Implicit`, `differentiable` and given multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import almjax
from almjax import Implicit, Multipliers, Status


def nearest(p, **options):
    return almjax.solve(lambda x: jnp.sum((x - p) ** 2) / 2, x0=jnp.ones_like(p), **options)


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ({"bounds": (0, None)}, jax.jacfwd),
        (
            {"ineq": lambda x: -x, "ineq_bounds": (None, 0), "linear_solver": almjax.Sparse()},
            jax.jacrev,
        ),
    ],
)
def test_the_smoothed_derivative_is_the_barrier_problems(options, mode):
    p = jnp.array([-1.0, -0.05, 0.0, 2.0])

    def layer(p, mu):
        x = nearest(p, derivative=Implicit(smoothing=mu), **options).x
        return x, x

    mus = np.array([1e-4, 1.0, 0.0])
    jacobians, x = jax.vmap(mode(layer, has_aux=True), (None, 0))(p, mus)
    assert_allclose(x, np.tile(np.maximum(p, 0), (3, 1)), atol=1e-7)
    smooth = [np.diag(1 + p / np.sqrt(p**2 + 4 * mu)) / 2 for mu in mus[:2]]
    assert_allclose(jacobians, [*smooth, np.diag([0, 0, 1, 1])], rtol=1e-5, atol=1e-9)


def test_smoothing_without_an_interior_gives_the_exact_derivative():
    rows = lambda x: (x.sum() - 1, 1 - x.sum())
    layer = lambda p: nearest(p, ineq=rows, derivative=Implicit(smoothing=0.1)).x
    assert_allclose(jax.jacfwd(layer)(jnp.array([2.0, 1])), np.eye(2) - 0.5, atol=1e-6)


def test_a_solve_out_of_steps_is_differentiated_only_if_asked():
    def layer(p, unconverged):
        f, asked = (lambda x: jnp.sum(jnp.exp(x) - p * x)), Implicit(unconverged=unconverged)
        sol = almjax.solve(f, x0=[0.6], max_steps=2, derivative=asked)
        return sol.x[0], sol

    for unconverged, expected in (False, np.nan), (True, 0.5):
        slope, sol = jax.grad(layer, has_aux=True)(2.0, unconverged)
        assert sol.status == Status.MAX_STEPS and not sol.differentiable
        assert_allclose(slope, expected, rtol=1e-3)
    assert np.isnan(jax.grad(layer, has_aux=True)(np.nan, True)[0])


@pytest.mark.parametrize(
    ("options", "p", "jacobian"),
    [
        ({"ineq": lambda x: (x @ x - 1, 3 - 3 * x @ x)}, [1.0, 0], [[0, 0], [0, 1]]),
        ({"ineq": lambda x: -x.sum(), "bounds": (0, None)}, [0.0, 0], [[0, 0], [0, 0]]),
        ({"ineq": lambda x: (x[0], 2 * x[0] + x[1])}, [0.0, 0], [[1, 0], [0, 1]]),
    ],
)
def test_weak_constraints_are_held_only_where_they_pin_a_direction(options, p, jacobian):
    layer = lambda p: almjax.solve(lambda x: jnp.sum((x - p) ** 2), x0=p, **options)
    found, sol = jax.jacrev(lambda p: ((s := layer(p)).x, s), has_aux=True)(np.array(p))
    assert sol.success and not sol.differentiable
    assert_allclose(found, jacobian, atol=1e-6)


def test_differentiable_is_false_at_a_kink_and_after_a_failure():
    points = jnp.array([[1.0, -1], [1, 1e-5], [1, -1e-5], [1, 0], [1, jnp.nan]])
    found = jax.vmap(lambda p: nearest(p, bounds=(0, None)).differentiable)(points)
    assert found.tolist() == [True, True, True, False, False]


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (float, {}),
        (np.float32, {}),
        (float, {"linear_solver": almjax.Sparse()}),
        (float, {"linear_solver": almjax.MatrixFree()}),
        (float, {"method": almjax.FirstOrder(optax.lbfgs())}),
    ],
)
def test_differentiable_is_false_in_a_flat_valley_along_a_constraint(dtype, options):
    solved = 0
    for seed in range(8):
        a, b, c, normal, x0 = np.random.default_rng(seed).normal(size=(5, 4)).astype(dtype)
        for weight in 0, 1:
            matrix = np.stack([a, b, weight * c])
            f = lambda x: jnp.sum((matrix @ x - 1) ** 2)  # noqa: B023
            sol = almjax.solve(f, lambda x: normal @ x - 1, x0, **options)  # noqa: B023
            assert sol.differentiable == bool(weight), (seed, weight)
            solved += sol.success
    assert solved >= 15  # In float32, rounding may keep x moving along the valley.


def test_a_fit_is_differentiable_if_the_data_determine_it():
    t = np.linspace(0, 1, 9)
    fit = lambda k: almjax.least_squares(lambda p: p[0] * t + p[1] * t**k - t**3, x0=[1.0, 1])
    assert fit(2.0).differentiable and fit(1.0).success and not fit(1.0).differentiable


def test_the_right_multipliers_solve_the_first_subproblem():
    method = almjax.ALM(almjax.schedules.Fixed(start=1.0), scale=False)
    options = {"c": lambda x: x[:2] - 2, "method": method}
    given = nearest(np.zeros(3), warm_start=Multipliers(eq=[2.0, 2.0]), **options)
    assert given.success and given.steps <= 2 < nearest(np.zeros(3), **options).steps


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="smoothing"):
        Implicit(smoothing=-1)
    with pytest.raises(TypeError, match="derivative"):
        nearest(np.ones(2), derivative=0.1)
    for wrong in Multipliers(eq=np.ones(3)), Multipliers(ineq=1.0), Multipliers(lower=np.ones(3)):
        with pytest.raises(ValueError, match="warm_start"):
            nearest(np.ones(2), c=jnp.sum, warm_start=wrong)
