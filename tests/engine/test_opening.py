"""The opening's plain steps, what it hands to the engine, and the certificate that a batch uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from numpy.testing import assert_allclose, assert_array_equal
from problems import M_EQ, M_INEQ, c, f, g, padded, planted, quadratics, solve_all

import almjax
from almjax import Status
from almjax._core.jaxprs import equations
from almjax._engine import opening
from almjax._engine.certificate import certify
from almjax._linear.dense import Dense
from almjax._problem import Problem, Settings, Start
from almjax._transforms import batching


def posed(data, lower, dtype=float):
    data, lower = jax.tree.map(lambda v: jnp.asarray(v, dtype), (data, lower))
    model = lambda x: (f(x, data), jnp.concatenate([c(x, data), g(x, data)]))
    backend = Dense().prepare(model, jax.ShapeDtypeStruct((4,), dtype))
    omega, bounds = jnp.zeros(M_EQ + M_INEQ, dtype), (lower, jnp.full(4, jnp.inf, dtype))
    settings = Settings(jnp.asarray(1e-8 if dtype is float else 1e-5, dtype), jnp.int32(1000))
    return Problem(model, omega, M_EQ, bounds, Dense(), backend), settings


@traced
def opened(data, lower, x0):
    problem, settings = posed(data, lower)
    return opening.run(problem, Start(x0), settings)[:2]


def certifier(dtype):
    def run(data, lower, x, y):
        problem, settings = posed(data, lower, dtype)
        return certify(problem, Start(x.astype(dtype), y.astype(dtype)), settings)

    return traced(run)


CERTIFIERS, FREE = {dtype: certifier(dtype) for dtype in (float, np.float32)}, np.full(4, -np.inf)


@pytest.mark.parametrize("seed", range(10))
def test_the_opening_alone_finds_the_point_the_multipliers_and_the_exact_active_set(seed):
    data, lower, (x, lam, mu, _) = planted(seed)
    found, y = opened(data, lower, x + 0.3)
    assert_allclose(np.r_[found, y], np.r_[x, lam, mu], atol=1e-8)
    assert found[0] == lower[0] and not y[-2:].any()
    assert CERTIFIERS[float](data, lower, found, y)[1]


def test_a_pass_holds_no_loop_of_varying_length_and_no_branch():
    def run(x0):
        problem, settings = posed(*planted(0)[:2])
        return opening.run(problem, Start(x0), settings).x

    names = [eqn.primitive.name for eqn in equations(jax.make_jaxpr(run)(np.ones(4)))]
    assert names.count("while") == 1 and "cond" not in names


@pytest.mark.parametrize(
    "data",
    [
        quadratics((2, [0], 0), [(2, [0], 1)]),
        quadratics((-1, [1], 0)),
        quadratics((np.diag([1e9, 1]), [1, 1], 0)),
    ],
    ids=["infeasible", "unbounded", "badly scaled"],
)
def test_in_trouble_the_engine_gets_the_users_own_start(data):
    x, y = opened(data, FREE, np.full(4, 0.7))
    assert_array_equal(x, 0.7)
    assert not y.any()


@pytest.mark.parametrize("dtype", CERTIFIERS)
def test_the_certificate_returns_the_engines_answer(dtype):
    data, lower, (x, lam, mu, z) = planted(1)
    answer, proved = CERTIFIERS[dtype](data, lower, x, np.r_[lam, mu])
    assert proved and answer.status == Status.SUCCESS
    assert_allclose(answer.z, z, atol=1e-4)
    assert_array_equal(answer.active[0][M_EQ:], mu > 0)
    assert_allclose(answer.f, solve_all(data, x, lower).fun, rtol=1e-5)


@pytest.mark.parametrize("dtype", CERTIFIERS)
@pytest.mark.parametrize(
    ("data", "lower", "x", "y"),
    [
        (quadratics((np.diag([1, -1e-3]), [0, 0], 0)), FREE, [], []),
        (quadratics((np.ones((2, 2)), [0, 0], 0)), FREE, [1, -1], []),
        (quadratics((1, [0], 0)), FREE, [1e-3], []),
        (quadratics((1, [0], 0)), padded([0], fill=-np.inf), [], []),
        (quadratics((1, [-1], 0)), padded([0], fill=-np.inf), [], []),
        (quadratics((1, [0], 0), [(0, [1], 0), (0, [1], 1e-3)]), FREE, [], []),
        (quadratics((0, [1, 0], 0), [(2, [0, 0], -1)]), FREE, [1, 0], [0.5]),
        (quadratics((1, [np.nan], 0)), FREE, [], []),
    ],
    ids=["saddle", "valley", "nearby", "weak", "pulling", "clash", "maximum", "NaN"],
)
def test_the_certificate_proves_only_a_strict_minimum(data, lower, x, y, dtype):
    assert not CERTIFIERS[dtype](data, lower, padded(x), padded(y, M_EQ + M_INEQ))[1]


def reach(target, **options):
    tip = lambda q: jnp.stack([jnp.cos(jnp.cumsum(q)).mean(), jnp.sin(jnp.cumsum(q)).mean()])
    miss = lambda q: tip(q) - target
    return almjax.solve(lambda q: q @ q, miss, np.full(5, 0.2), bounds=(0, 0.7), **options)


def test_a_batch_in_lanes_matches_single_solves_and_gathers_those_in_trouble(monkeypatch):
    monkeypatch.setattr(batching, "_FEWEST_CPU_MEMBERS", 1)
    monkeypatch.setattr(batching, "_CPU_LANES", 4)
    headings = np.random.default_rng(0).uniform(0, 0.7, (13, 5)).cumsum(1)
    targets = np.c_[np.cos(headings).mean(1), np.sin(headings).mean(1)]
    targets[[0, 6]], targets[12] = 2, np.nan
    batch = jax.jit(jax.vmap(lambda target: reach(target, history=30)))(targets)
    assert np.flatnonzero(~batch.success).tolist() == [0, 6, 12]
    for k, target in enumerate(targets):
        alone, member = reach(target, history=30), jax.tree.map(lambda v, k=k: v[k], batch)
        assert member.status == alone.status
        if alone.success:
            assert (member.steps, member.differentiable) == (alone.steps, alone.differentiable)
            parts = lambda sol: np.r_[sol.x, sol.multipliers.eq, sol.multipliers.lower]
            assert_allclose(parts(member), parts(alone), atol=1e-9)
            assert_allclose(member.history.fun, alone.history.fun, rtol=1e-5)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_the_log_shows_each_accepted_point_once_with_the_length_that_was_taken():
    seen = []
    watch = lambda step, x, entry: seen.append((step, x, entry.step_length))
    sol = almjax.solve(rosenbrock, x0=[-1.2, 1.0], callback=watch, history=50)
    steps, points, lengths = map(np.array, zip(*seen, strict=True))
    assert sol.success and steps.tolist() == list(range(sol.steps + 1))
    assert 0 < lengths[:-1].min() < 1 and (np.diff(list(map(rosenbrock, points))) < 0).all()
    assert_allclose(sol.history.step_length[: len(seen)], lengths)
    assert sol.steps == almjax.solve(rosenbrock, x0=[-1.2, 1.0]).steps


@pytest.mark.parametrize("last", [0, 1, 5])
def test_a_stop_and_a_limit_on_steps_return_the_point_of_that_step(last):
    seen = []
    watch = lambda step, x, entry: seen.append(x) or step == last
    stopped = almjax.solve(rosenbrock, x0=[-1.2, 1.0], callback=watch)
    limited = almjax.solve(rosenbrock, x0=[-1.2, 1.0], max_steps=last)
    assert (stopped.status, limited.status) == (Status.STOPPED, Status.MAX_STEPS)
    assert stopped.steps == limited.steps == last == len(seen) - 1
    assert_allclose([stopped.x, limited.x], [seen[-1]] * 2)


def test_a_solve_that_is_continued_in_short_pieces_ends_soon():
    """If each piece began with the opening, it would enter the barrier anew and never end."""
    rng = np.random.default_rng(0)
    root, slope = rng.normal(size=(20, 20)), 5 * rng.normal(size=20)
    f = lambda x: jnp.sum((root @ x) ** 2) / 20 + slope @ x
    solve = lambda x0, **options: almjax.solve(f, x0=x0, bounds=(-1, 1), **options)
    whole, sol = solve(np.zeros(20)), solve(np.zeros(20), max_steps=2)
    for _ in range(whole.steps):
        sol = solve(sol.x, warm_start=sol, max_steps=2)
    assert whole.steps > 2 and sol.success
    assert_allclose(sol.x, whole.x, atol=1e-7)


def test_a_chosen_floor_on_omega_tilde_holds_from_the_first_step():
    floors = almjax.schedules.Adaptive(), almjax.schedules.Adaptive(start=0.1)
    usual, chosen = (reach(np.full(2, 0.6), method=almjax.MALM(s), history=30) for s in floors)
    assert usual.success and chosen.success
    assert usual.history.omega_tilde[0] < 1e-8 and np.isclose(chosen.history.omega_tilde[0], 0.1)


def test_newtons_steps_do_not_leap_to_a_worse_minimum():
    """Each angle's turn by 2π gives a pose that reaches the same target, at a far higher cost."""
    tip = lambda q: jnp.stack([jnp.cos(jnp.cumsum(q)).mean(), jnp.sin(jnp.cumsum(q)).mean()])
    solve = lambda t: almjax.solve(lambda q: q @ q, lambda q: tip(q) - t, np.full(12, 0.1))
    rng = np.random.default_rng(0)
    radius, angle = rng.uniform(0.4, 0.9, 30), rng.uniform(0.3, 1.4, 30)
    sol = jax.vmap(solve)(radius[:, None] * np.c_[np.cos(angle), np.sin(angle)])
    assert sol.success.all() and abs(sol.x).max() < 1.5
