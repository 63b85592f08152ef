"""A change of units changes neither the verdict nor the answer, and with `x_scale` no step."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import M_EQ, M_INEQ, N, planted, values

import almjax


def solve_in(units, data, x0, lower, omega, **options):
    """The answer in the original units, and the solution."""
    of_x, of_rows = units
    scaled = lambda x, data, of_x, of_rows: of_rows * values(of_x * x, data)
    sol = almjax.solve(
        lambda *a: scaled(*a)[0],
        lambda *a: scaled(*a)[1 : 1 + M_EQ],
        x0 / of_x,
        (data, of_x, of_rows),
        omega=omega * of_rows[1 : 1 + M_EQ] ** 2 / of_rows[0],
        ineq=lambda *a: scaled(*a)[1 + M_EQ :],
        bounds=(lower / of_x, None),
        **options,
    )
    return sol.x * of_x, sol


def draws(seed, base):
    """A planted problem and two sets of units. Rows that are all zero reveal no unit."""
    rng = np.random.default_rng(seed)
    data, lower, (x, *_) = planted(seed)
    span = int(20 / np.log2(base))
    of_rows = float(base) ** rng.integers(-span, span, 1 + M_EQ + M_INEQ)
    of_rows[2 : 1 + M_EQ] = 1
    units = float(base) ** rng.integers(-span, span, N), of_rows
    omega = np.r_[1e-9 * (seed % 2), np.zeros(M_EQ - 1)]
    problem = data, x + 0.3 * rng.normal(size=N), lower, omega
    return problem, x, jax.tree.map(np.ones_like, units), units


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear_solver": almjax.Sparse()},
        {"linear_solver": almjax.MatrixFree()},
        {"method": almjax.Penalty()},
        {"method": almjax.BoundConstrained()},
        {"method": almjax.ExactPenalty()},
        {"method": almjax.LinearlyConstrained()},
        {"method": almjax.FirstOrder(optax.lbfgs())},
    ],
    ids=lambda options: type(next(iter(options.values()), almjax.MALM())).__name__,
)
def test_every_method_finds_the_answer_in_any_units(options):
    for seed in range(3):
        problem, truth, ones, units = draws(seed, base=2)
        for x, sol in (solve_in(u, *problem, **options) for u in (ones, units)):
            assert sol.success, sol.message
            np.testing.assert_allclose(x, truth, atol=1e-6)


@pytest.mark.parametrize("method", [almjax.MALM(), almjax.ExactPenalty()], ids=["MALM", "exact"])
def test_with_x_scale_the_variables_units_change_no_step(method):
    for seed in range(3):
        problem, _, ones, (of_x, _) = draws(seed, base=2)
        (x, plain), (same_x, scaled) = (
            solve_in((u, ones[1]), *problem, x_scale=1 / u, method=method) for u in (ones[0], of_x)
        )
        assert plain.success and scaled.success and plain.steps == scaled.steps
        np.testing.assert_allclose(x, same_x, rtol=1e-11)


def test_x_scale_is_traced_batched_and_may_leave_a_leaf_out():
    misfit = lambda p, rate: jnp.r_[jnp.tanh(p["farads"] / 1e-12 - rate), p["gain"] - 2]
    start = {"farads": 0.0, "gain": 0.0}

    def farads(rate, scale):
        fit = almjax.least_squares(misfit, None, start, (rate,), x_scale={"farads": scale})
        return fit.x["farads"] / 1e-12, (fit.x["gain"], fit.status)

    run = jax.jit(jax.vmap(jax.value_and_grad(farads, (0, 1), has_aux=True), (None, 0)))
    (found, (gain, status)), slopes = run(1.5, np.array([1e-12, 1e-11, -1]))
    assert list(status) == [almjax.Status.SUCCESS] * 2 + [almjax.Status.INVALID_INPUT]
    np.testing.assert_allclose(np.c_[found, gain, *slopes][:2], [[1.5, 2, 1, 0]] * 2)

    f, axes = lambda x, _: jnp.cosh(x - 1), {"x_scale": 0}
    sol = almjax.solve_batch(f, None, 0.0, (0,), x_scale=np.array([1.0, 2]), in_axes=axes)
    np.testing.assert_allclose(sol.x, 1, atol=1e-7)


@pytest.mark.parametrize("x_scale", [0.0, -1.0, np.inf, np.nan, np.ones(3), "jac"])
def test_a_bad_x_scale_is_named(x_scale):
    with pytest.raises((ValueError, TypeError), match="x_scale"):
        almjax.solve(lambda x: x @ x, x0=np.ones(2), x_scale=x_scale)


@pytest.mark.parametrize("seed", range(20))
def test_powers_of_ten_cost_few_steps(seed):
    problem, _, ones, units = draws(seed, base=10)
    (x, plain), (same_x, scaled) = (solve_in(u, *problem) for u in (ones, units))
    assert plain.success and scaled.success and scaled.steps <= plain.steps + 3
    np.testing.assert_allclose(x, same_x, atol=1e-7)


@pytest.mark.parametrize("first", [10.0, 1e3])
@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_a_fixed_initial_state_far_from_the_guess_keeps_its_unit(first, guess):
    n, dt = 6, 0.01

    def dynamics(v):
        position, speed, force = v
        pull = force - 0.02 * position
        return jnp.diff(position) - dt * speed[:-1], jnp.diff(speed) - dt * pull[:-1]

    lower, upper, x0 = np.full((3, n), -np.inf), np.full((3, n), np.inf), np.zeros((3, n))
    lower[:2, 0] = upper[:2, 0] = first, 0
    x0[1] = guess
    sol = almjax.solve(lambda v: jnp.sum(v**2), dynamics, x0, bounds=(lower, upper))

    # The point of least norm on the rows and the initial state.
    rows = lambda v: jnp.concatenate([*dynamics(v.reshape(3, n)), v[::n][:2]])
    matrix = jax.jacobian(rows)(x0.ravel())
    exact = np.linalg.lstsq(matrix, np.r_[np.zeros(2 * n - 2), first, 0])[0]
    assert sol.success and sol.steps <= 15
    np.testing.assert_allclose(sol.x.ravel(), exact, atol=1e-7 * first)
