"""A change of units changes nothing: bit for bit, if the factors are powers of two."""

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
def test_powers_of_two_change_no_step(options):
    for seed in range(3):
        problem, truth, ones, units = draws(seed, base=2)
        (x, plain), (same_x, scaled) = (solve_in(u, *problem, **options) for u in (ones, units))
        assert plain.success and scaled.success and plain.steps == scaled.steps
        np.testing.assert_allclose(x, same_x, rtol=1e-11)
        np.testing.assert_allclose(x, truth, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_powers_of_ten_change_only_the_rounding(seed):
    problem, _, ones, units = draws(seed, base=10)
    (x, plain), (same_x, scaled) = (solve_in(u, *problem) for u in (ones, units))
    assert plain.success and scaled.success and abs(plain.steps - scaled.steps) <= 1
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
