"""The same code is traced once, in a cache that is bounded and holds no data of the user."""

import gc
import warnings
import weakref

import jax.numpy as jnp
import numpy as np
import pytest
from compiling import new_programs
from numpy.testing import assert_allclose

import almjax
from almjax._inputs.staging import stage
from almjax._transforms import jit, plain
from almjax._transforms.cache import Cache

X = np.ones(())


@pytest.fixture
def cache(monkeypatch):
    monkeypatch.setattr(plain, "_executables", Cache(plain._executables.most))
    return plain._executables


@jit.jit_numbers
def call(function):
    return function(X)


def power(k):
    """Each k is other code."""
    return lambda x: (x + 1) ** k


def run(function):
    return float(call(stage({"f": function}, (X,))["f"]))


def nearest(goal, level, **options):
    cost = lambda x: jnp.sum((x - goal) ** 2)
    return almjax.solve(cost, lambda x: x.sum() - level, np.zeros(2), **options), cost


def test_new_lambdas_and_a_warm_start_share_a_program(cache):
    with new_programs() as seen:
        first, _ = nearest(np.array([1.0, 2.0]), 1.5)
        assert seen
        seen.clear()
        second, _ = nearest(np.array([3.0, -1.0]), 4.25)
        third, _ = nearest(np.array([0.0, 1.0]), 3.0, warm_start=first)
        assert not seen
    assert_allclose([first.x, second.x, third.x], [[0.25, 1.25], [4.125, 0.125], [1, 2]], atol=1e-7)


def test_a_dropped_function_and_its_data_are_freed(frozen_heap):
    goal = np.array([1.0, 2.0])
    solution, cost = nearest(goal, 1.5)
    (copy,) = stage({"f": cost}, (np.zeros(2),))["f"].parameters
    references = list(map(weakref.ref, (goal, cost, copy)))
    del goal, cost, copy
    gc.collect()
    assert solution.success and [reference() for reference in references] == [None] * 3


def test_a_loop_over_many_models_in_new_lambdas_traces_each_once(cache):
    for expected in (20, 0):
        with new_programs() as seen:
            assert [run(power(k)) for k in range(2, 22)] == [2**k for k in range(2, 22)]
        assert len(seen) == expected


def test_the_cache_is_bounded_and_keeps_what_was_used_last(cache):
    cache.most = 4
    with new_programs() as seen:
        for k in range(2, 10):
            assert [run(power(k)), run(power(30))] == [2**k, 2**30]
    assert len(seen) == 9 and len(cache.entries) == 4


def looped(x):
    for _ in range(20):
        x = jnp.sin(x)
    return x


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("ineq", lambda: almjax.solve(jnp.sum, [1.0], ineq=looped)),
        ("fun", lambda: almjax.minimize(looped, [1.0], options={"maxiter": 1})),
    ],
)
def test_a_long_function_is_named_once_before_its_solver_is_traced(name, solve, cache, monkeypatch):
    monkeypatch.setattr("almjax._inputs.length._MOST_OPERATIONS", 15)
    with warnings.catch_warnings(record=True) as caught, new_programs() as seen:
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=f"^{name} traces to 20 operations.*scan"):
            solve()
        assert not seen
        warnings.simplefilter("always")
        solve()
        solve()
    assert [warning.filename for warning in caught] == [__file__]
