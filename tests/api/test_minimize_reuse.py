"""`minimize` among other calls: in a loop, and beside the user's float32 code."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import almjax


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def in_a_loop(call, values):
    """No call after the first traces a solver."""
    call(values[0])
    with new_programs() as seen:
        for value in values[1:]:
            call(value)
    assert not seen


def test_new_lambdas_and_new_numbers_share_a_solver():
    def call(k):
        goal, seen = np.full(3, 10.0 * k), []
        result = almjax.minimize(
            lambda x, n: n * jnp.sum((x - goal) ** 2),
            np.full(3, k),
            args=(k,),
            bounds=[(-k, None)] * 3,
            constraints=[
                {"type": "eq", "fun": lambda x: x[0] - k / 2},
                NonlinearConstraint(lambda x: k * x[1], -1, k**2),
                LinearConstraint([0, 0, k], ub=1),
            ],
            tol=1e-9 / k,
            callback=lambda intermediate_result: seen.append(intermediate_result.x),
            options={"maxiter": 100 * k},
        )
        assert_allclose([result.x, seen[-1]], [[k / 2, k, 1 / k]] * 2, atol=1e-7)

    in_a_loop(call, [2, 3, 1, 2])


@dataclasses.dataclass
class Fit:
    data: np.ndarray

    def loss(self, x):
        return jnp.sum((x - self.data) ** 2)

    __call__ = loss


def test_objects_that_change_share_a_solver_and_are_never_stale():
    fit, table = Fit(np.zeros(2)), {"data": [np.zeros(2)]}
    forms = [
        (fit.loss, ()),
        (fit, ()),
        (lambda x: fit.loss(x), ()),
        (lambda x, fit: fit.loss(x), (fit,)),
        (lambda x, table: Fit(table["data"][0]).loss(x), (table,)),
        (lambda x, table: Fit(np.abs(table["data"][0])).loss(x), (table,)),
    ]

    def call(value):
        if value % 2:
            fit.data, table["data"][0] = np.full((2, 2), float(value))
        else:
            fit.data[:] = table["data"][0][:] = value
        for fun, args in forms:
            assert_allclose(almjax.minimize(fun, [0, 0], args).x, value, atol=1e-7)

    in_a_loop(call, [1, 2, 3, 4])


def test_a_new_callback_for_solve_shares_the_solver_and_is_freed():
    def call(last):
        steps = []
        callback = lambda step, x, entry: steps.append(step) or step == last
        solution = almjax.solve(lambda x: jnp.cosh(x).sum(), [9.0], callback=callback)
        assert steps == list(range(last + 1)) and solution.status == almjax.Status.STOPPED
        callback = weakref.ref(callback)
        assert callback() is None

    in_a_loop(call, [1, 2, 0])


def test_dropped_functions_and_their_data_are_freed(frozen_heap):
    def used_once():
        data, argument, log = np.ones(2), np.ones(2), np.zeros(2)
        fun = lambda x: jnp.sum((x - data) ** 2)
        row = lambda x, a: x @ a
        callback = lambda xk: np.copyto(log, xk)
        constraint = {"type": "eq", "fun": row, "args": (argument,)}
        assert almjax.minimize(fun, [1, 2], constraints=constraint, callback=callback).success
        return list(map(weakref.ref, (data, argument, log, fun, row, callback)))

    references = used_once()
    gc.collect()
    assert [reference() for reference in references] == [None] * 6


def cost_of_every_kind(data):
    """A function that is least at `data`, which it reads in each kind of nested program."""
    square = lambda x: jnp.sum((x - data) ** 2)
    forward, backward = jax.custom_jvp(square), jax.custom_vjp(square)
    forward.defjvp(lambda x, dx: (forward(*x), 2 * (x[0] - data) @ dx[0]))
    backward.defvjp(lambda x: (backward(x), x), lambda x, u: (2 * u * (x - data),))
    scanned = lambda x: jax.lax.scan(lambda s, v: (s + v * square(x), None), 0.0, data)[0]
    parts = square, jax.jit(square), jax.checkpoint(square), forward, backward, scanned
    return lambda x: sum(part(x) for part in parts)


@pytest.mark.parametrize("float32_first", [False, True])
def test_one_numpy_array_serves_in_both_precisions(float32_first):
    data = np.array([0.1, 0.7])
    cost = cost_of_every_kind(data)
    gradient = jax.jit(jax.grad(cost))

    def in_float32():
        for found in (jax.grad(cost)(jnp.zeros(2)), gradient(jnp.zeros(2))):
            assert found.dtype == np.float32
            assert_allclose(found, -2 * 5.8 * data, rtol=1e-6)
        solution = almjax.solve(cost, [0.0, 0.0])
        assert solution.x.dtype == np.float32
        assert_allclose(solution.x, data, atol=1e-4)

    if float32_first:
        in_float32()
    assert_allclose(almjax.minimize(cost, [0, 0], tol=1e-13).x, data, rtol=1e-11)
    in_float32()


def test_jax_still_takes_each_numpy_array_once_and_never_an_earlier_one():
    assert almjax.minimize(Fit(np.ones(2)), [0, 0]).success
    traces = []
    for value in range(20):  # Each array takes the address of one that was freed.
        data = np.full(2, float(value))
        traces.append(jax.make_jaxpr(lambda x, data=data: x * data + data)(jnp.zeros(2)))
        assert_allclose(traces[-1].consts, [[value, value]])
        del data
