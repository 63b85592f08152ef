"""The callbacks of `minimize`, and the handles by which they and those of `solve` are passed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, OptimizeResult

import almjax
from almjax import Status


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def run(callback, method=None, **options):
    rows = NonlinearConstraint(lambda x: [x @ x, x[0] + x[1] ** 3], [-np.inf, 1], [1.5, 1])
    problem = {"constraints": rows, "bounds": [(-2, 0.75), (-2, 2)], "options": options}
    return almjax.minimize(rosenbrock, [-1.2, 1], method=method, callback=callback, **problem)


def test_a_callback_of_x_runs_after_each_step(capsys):
    path = []
    result = almjax.minimize(rosenbrock, [-1.2, 1], callback=path.append, options={"disp": True})
    assert len(path) == result.nit and (path[-1] == result.x).all()
    assert type(path[0]) is np.ndarray and path[0].dtype == np.float64 and path[0][0] != -1.2
    assert f"SUCCESS after {result.nit} steps" in capsys.readouterr().out


def test_the_state_describes_each_iterate():
    states = []
    result = run(lambda xk, state: states.append((xk, state)), "trust-constr")
    assert result.success
    assert [state.niter for _, state in states] == list(range(1, result.nit + 1))
    for x, state in states:
        assert isinstance(state, OptimizeResult) and state.nit == state.niter
        assert_array_equal(x, state.x)
        rows, jacobian = [x @ x, x[0] + x[1] ** 3], np.array([2 * x, [1, 3 * x[1] ** 2]])
        with jax.enable_x64(True):
            gradient = np.array(jax.grad(rosenbrock)(x))
        assert_allclose([state.fun, *state.grad], [rosenbrock(x), *gradient], atol=1e-10)
        assert_allclose(state.constr, [rows])
        lagrangian = gradient + state.v[0] @ jacobian + state.v[1]
        assert_allclose(state.lagrangian_grad, lagrangian, atol=1e-9)
        assert state.optimality == pytest.approx(abs(lagrangian).max(), abs=1e-9)
        assert state.constr_violation == pytest.approx(max(rows[0] - 1.5, abs(rows[1] - 1)))
    assert_allclose(states[-1][1].v, result.v, atol=1e-7)
    assert result.optimality < 1e-6 and abs(result.v[0][1]) > 0.1


def test_a_distant_bound_hides_no_slope():
    seen = []
    watch = lambda xk, state: seen.append(state.optimality) or True
    result = almjax.minimize(
        lambda x: jnp.cosh(10 * x[0] - 5), [0.9], bounds=[(0, 1)], callback=watch
    )
    assert abs(result.grad[0]) > 1 and seen == [result.optimality] and result.optimality > 0.1


def stop():
    raise StopIteration


class Monitor:
    def __call__(self, intermediate_result):
        return intermediate_result.nit == 2 and stop()

    def with_state(self, xk, state):
        return state.nit == 2


def on_second_call(action):
    calls = []
    return lambda xk, *more: calls.append(xk) or (len(calls) == 2 and action())


@pytest.mark.parametrize(
    ("callback", "method"),
    [
        (Monitor(), "SLSQP"),
        (Monitor().with_state, None),
        (lambda *, intermediate_result: intermediate_result.nit == 2 and stop(), None),
        (lambda intermediate_result: intermediate_result.nit == 2, "Trust-Constr"),
        (lambda xk, state=None: np.bool_(state.nit == 2), "trust-constr"),
        (lambda *both: int(both[1].nit == 2), "trust-constr"),
        (functools.partial(lambda last, xk, state: state.nit == last, 2), "trust-constr"),
        (on_second_call(stop), "SLSQP"),
        (on_second_call(stop), "trust-constr"),
    ],
)
def test_each_way_to_stop(callback, method):
    result = run(callback, method)
    assert (result.success, result.status, result.nit) == (False, Status.STOPPED, 2)
    assert "callback" in result.message


@pytest.mark.parametrize("callback", [lambda xk: True, lambda intermediate_result: True])
def test_slsqp_ignores_the_reply(callback):
    assert run(callback, "SLSQP").success


def test_a_stop_at_the_last_step_is_no_success():
    last = run(lambda xk, state: False).nit
    result = run(lambda xk, state: state.nit == last and stop())
    assert not result.success and result.message.startswith("`callback` raised `StopIteration`")


def test_a_callback_may_spoil_what_it_is_given_and_may_use_jax():
    def meddle(xk, state):
        assert jnp.asarray(xk).dtype == np.float64
        assert float(rosenbrock(jnp.asarray(xk))) == pytest.approx(state.fun, rel=1e-12)
        xk[:] = state.x[:] = state.v[0][:] = np.nan

    assert_array_equal(run(meddle).x, run(lambda xk, state: None).x)


def solve(callback):
    return almjax.solve(rosenbrock, [-1.2, 1], callback=callback)


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt(), SystemExit(3)])
@pytest.mark.parametrize("caller", [run, solve])
def test_the_callbacks_own_exception_is_passed_on(caller, error):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise error

    with pytest.raises(type(error)) as caught:
        caller(fail)
    assert caught.value is error and caught.traceback[-1].name == "fail" and len(calls) == 1
    assert caller(lambda *arguments: None).success


def test_a_callback_may_solve_with_another_callback():
    inner, outer = [], []

    def nest(step, x, entry):
        outer.append(step)
        solve(lambda step, x, entry: inner.append(step) or step == 1)
        return step == 2

    assert solve(nest).status == Status.STOPPED
    assert (outer, inner) == ([0, 1, 2], [0, 1] * 3)


def test_under_jit_the_callback_outlives_the_call_that_traced_it():
    steps = []
    compiled = jax.jit(lambda: solve(lambda step, x, entry: steps.append(step) or step == 1).status)
    assert compiled() == Status.STOPPED
    assert compiled() == Status.STOPPED
    assert steps == [0, 1, 0, 1]
