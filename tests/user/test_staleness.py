"""Each call sees what a function reads at that moment, and shares only code that is the same."""

import enum
import functools
import os
import types

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, new_programs, solvers
from numpy.testing import assert_allclose

import almjax
from almjax._inputs.staging import stage
from almjax._transforms.jit import jit_numbers

X = np.ones(())


@jit_numbers
def call(function, x):
    return function(x)


def value(function, *args):
    x = jnp.ones(())
    return call(stage({"f": function}, (x,), args)["f"], x)


def attribute(holder):
    holder.a = 1.0
    return lambda x: x * holder.a, lambda v: setattr(holder, "a", v)


def item(holder, key):
    return lambda x: x * holder[key], lambda v: holder.__setitem__(key, v)


def wrapped(wrap):
    function, change = attribute(types.SimpleNamespace())
    return wrap(function), change


def with_rule(function):
    function = jax.custom_jvp(function)
    function.defjvps(lambda t, *_: t)
    return function


def masked():
    data = np.ma.masked_invalid([1.0, np.nan])
    return lambda x: (x * data.compressed()).sum(), lambda v: data.__setitem__(0, v)


def mutable(read):
    data = jax.new_ref(jnp.ones(2))
    return lambda x: read(data, x), lambda v: data.__setitem__(0, v)


def scanned(function, x):
    return jax.lax.scan(lambda x, _: (function(x), None), x, length=1)[0]


def in_place(nest, shape=(2,)):
    data = np.ones(shape)
    return lambda x: nest(lambda x: (x * data).mean(), x), data.fill


STATES = {
    "module": lambda: attribute(types.ModuleType("settings")),
    "enum": lambda: attribute(enum.Enum("Site", "NORTH").NORTH),
    "long list": lambda: item([1.0] * 50_000, 25_000),
    "Partial": lambda: wrapped(jax.tree_util.Partial),
    "custom_jvp": lambda: wrapped(with_rule),
    "masked array": masked,
    "reference": lambda: mutable(lambda data, x: x * data[0]),
    "reference in a loop": lambda: mutable(lambda data, x: scanned(lambda x: x * data[0], x)),
    "array": lambda: in_place(lambda f, x: f(x)),
    "array in a jit": lambda: in_place(lambda f, x: jax.jit(f)(x)),
    "array in a jit in a loop": lambda: in_place(lambda f, x: scanned(jax.jit(f), x)),
    "scalar array in a loop": lambda: in_place(scanned, shape=()),
}


def follows(function, change):
    for new in 1.0, 1.0, 2.0, 3.0, 1.0, 2.0:
        change(new)
        assert value(function) == new


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", STATES)
def test_a_change_is_seen(name, x64):
    with jax.enable_x64(x64):
        follows(*STATES[name]())


def test_a_change_outside_any_object_is_seen(monkeypatch):
    change = lambda v: monkeypatch.setenv("SOME_FACTOR", str(v))
    follows(lambda x: x * float(os.environ["SOME_FACTOR"]), change)
    numbers = iter([1.0, 2.0, 3.0])
    assert [value(lambda x: x * next(numbers)) for _ in range(3)] == [1, 2, 3]


def test_a_change_is_seen_while_the_user_holds_a_float32_copy():
    with jax.enable_x64(False):
        function, change = in_place(lambda f, x: f(x))
        (users_own := jax.jit(function))(X)
        follows(function, change)
        assert users_own(X) == 1


def test_a_program_is_not_shared_once_an_array_in_it_has_changed():
    nest = lambda f, x: scanned(jax.jit(f), x)
    (first, change), (second, _) = in_place(nest), in_place(nest)
    staged = lambda function: stage({"f": function}, (X,))["f"]
    jax.make_jaxpr(functools.partial(call, staged(first)))(X)
    change(5)
    assert jax.jit(functools.partial(call, staged(second)))(X) == 1


@pytest.mark.parametrize(
    ("setting", "choices"),
    [(jax.default_prng_impl, ["threefry2x32", "rbg"]), (jax.threefry_partitionable, [True, False])],
)
def test_a_setting_for_random_numbers_is_followed(setting, choices):
    noisy = lambda x: x * jax.random.normal(jax.random.key(0), (4,))
    for choice in choices:
        with setting(choice):
            assert_allclose(value(noisy), noisy(X))


def test_a_solve_reads_a_reference_and_discards_what_it_writes():
    goal, calls = jax.new_ref(jnp.ones(2)), jax.new_ref(jnp.zeros(()))

    def cost(x, shift):
        calls[...] += 1
        return jnp.sum((x - calls[...] * goal[...] - shift) ** 2)

    solve = lambda shift: almjax.solve(cost, None, np.zeros(2), (shift,)).x
    for new in 2.0, 3.0:
        goal[0] = new
        assert_allclose(solve(0.5), [new + 0.5, 1.5])
    assert_allclose(jax.jacrev(solve)(0.5), 1)
    assert calls[...] == 0


def test_a_buffer_may_be_refilled_once_the_call_returns():
    """JAX uses an aligned array's own memory, and a compiled program runs on after the call."""
    room = np.zeros(2**21 + 8)
    buffer = room[(-room.ctypes.data % 64) // 8 :][: 2**21]
    slow, found = jit_numbers(lambda v: jnp.sin(jnp.sin(v)).max() * 0 + v[-1]), []
    with compilations() as seen:
        for k in range(10):
            buffer[::-1] = k
            found.append(slow(buffer))
    assert solvers(seen) and found == list(range(10))


def with_derivatives(*values):
    """A function that is 0, and whose rules say that its derivatives are these."""
    function = jax.custom_jvp(jnp.zeros_like)
    inner = with_derivatives(*values[1:]) if values[1:] else jnp.zeros_like
    function.defjvp(lambda x, t: (function(*x), (values[0] + inner(*x)) * t[0]))
    return function


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_programs_that_differ_in_a_nested_rule_keep_their_own_derivatives(order, wrap):
    for last in 2.0, 3.0:
        staged = stage({"f": with_derivatives(*[1.0] * (order - 1), last)}, (X,))["f"]
        derivative = functools.partial(call, staged)
        for _ in range(order):
            derivative = jax.grad(derivative)
        assert wrap(derivative)(X) == last


def test_the_derivative_of_a_solve_follows_a_nested_rule():
    for curvature in 1.0, 3.0:
        bowl = with_derivatives(0.0, curvature)
        cost = lambda x, p, bowl=bowl: bowl(x) + x**2 / 2 - p * x
        solve = lambda p, cost=cost: almjax.solve(cost, None, 0.0, (p,)).x
        assert_allclose(jax.grad(solve)(0.0), 1 / (1 + curvature))


def decay(x):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, x).ys[0]


def test_the_same_code_is_shared():
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, key=jax.random.key(0))
    weights = nn.Dense(1).init(jax.random.key(0), np.ones(1))
    functions = [
        lambda x: jax.nn.softplus(jax.nn.relu(x)) + jax.scipy.special.xlogy(x, x),
        lambda x: x * jax.random.normal(jax.random.key(0)) + jnp.nan,
        lambda x: jnp.linalg.solve(x + jnp.eye(2), jnp.ones(2)),
        lambda x: nn.Dense(1).apply(weights, x[None])[0],
        lambda x: jax.jit(functools.partial(jnp.multiply, np.random.rand(3)))(x),
        net,
        decay,
    ]
    for function in functions:
        value(function)
        with new_programs() as seen:
            value(function)
        assert not seen
