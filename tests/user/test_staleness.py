"""A function is traced again whenever what it reads may have changed, and otherwise is not."""

import argparse
import collections
import dataclasses
import enum
import functools
import math
import os
import subprocess
import sys
import types
import typing

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from almjax._user import staging
from almjax._user.staging import stage

X = np.ones(())


def value(function, *args):
    return float(stage({"f": function}, (X,), args)["f"](X))


@pytest.fixture
def traced(monkeypatch):
    names, trace = [], staging._trace
    monkeypatch.setattr(staging, "_trace", lambda *a: names.append(a[1]) or trace(*a))
    return names


def attribute(holder):
    holder.a = 1.0
    return lambda x: x * holder.a, lambda v: setattr(holder, "a", v)


def item(holder, key):
    return lambda x: x * holder[key], lambda v: holder.__setitem__(key, v)


def method_of(kind, holder):
    instance = kind()
    return lambda x: x * instance.a, attribute(holder)[1]


def base_class():
    base = type("Base", (), {})
    return method_of(type("Derived", (base,), {}), base)


def by_descriptor(wrap):
    holder = types.SimpleNamespace()
    return method_of(type("Reader", (), wrap(lambda *_: holder.a)), holder)


def module_through(read):
    module = types.ModuleType("settings")
    module.inner = types.ModuleType("settings.inner")
    return lambda x: x * read(module), attribute(module.inner)[1]


def imported(monkeypatch):
    monkeypatch.setitem(sys.modules, "some_settings", module := types.ModuleType("some_settings"))

    def function(x):
        import some_settings

        return x * some_settings.a

    return function, attribute(module)[1]


def a_set():
    members = {1.0}
    return lambda x: x * max(members), members.add


def a_file(path):
    np.savetxt(path, [1.0])
    name = str(path)
    return lambda x: x * np.loadtxt(name), lambda v: np.savetxt(name, [v])


def cached():
    holder = types.SimpleNamespace(a=1.0)
    read = functools.cache(lambda: holder.a)
    return lambda x: x * read(), lambda v: (setattr(holder, "a", v), read.cache_clear())


def memo():
    kept = []

    def function(x):
        if not kept:
            kept.append(1.0)
        return x * kept[0]

    return function, lambda v: kept.__setitem__(0, v)


def wrapped(wrap):
    function, change = attribute(types.SimpleNamespace())
    return wrap(function), change


def as_module(function):
    class Model(eqx.Module):
        def __call__(self, x):
            return function(x)

    return Model()


def with_rule(function):
    function = jax.custom_jvp(function)
    function.defjvps(lambda t, *_: t)
    return function


def as_ufunc(function):
    ufunc = np.frompyfunc(function, 1, 1)
    return lambda x: x * ufunc(1.0)


def bound_getter():
    table = {"a": 1.0}
    get = table.get
    return lambda x: x * get("a"), lambda v: table.update(a=v)


def environment(monkeypatch):
    monkeypatch.setenv("SOME_FACTOR", "1")
    change = lambda v: monkeypatch.setenv("SOME_FACTOR", str(v))
    return lambda x: x * float(os.environ["SOME_FACTOR"]), change


STATES = {
    "module": lambda: attribute(types.ModuleType("settings")),
    "submodule in a helper": lambda: module_through(lambda m: m.inner.a),
    "module by getattr": lambda: module_through(lambda m, k="a": getattr(m.inner, k)),
    "argparse": lambda: attribute(argparse.Namespace()),
    "slots": lambda: attribute(type("Slots", (), {"__slots__": ("a", "unset")})()),
    "function attribute": lambda: attribute(lambda: None),
    "attribute of a list": lambda: attribute(type("Rows", (list,), {})()),
    "base class": base_class,
    "property": lambda: by_descriptor(lambda get: {"a": property(get)}),
    "__getattr__": lambda: by_descriptor(lambda get: {"__getattr__": get}),
    "deque": lambda: item(collections.deque([1.0]), 0),
    "UserDict": lambda: item(collections.UserDict(a=1.0), "a"),
    "bytearray": lambda: item(bytearray([1]), 0),
    "object array": lambda: item(np.array([1.0, None]), 0),
    "sparse matrix": lambda: item(scipy.sparse.csr_array(np.eye(2)), (0, 0)),
    "long list": lambda: item([1.0] * 5000, 2500),
    "very long list": lambda: item([1.0] * 50_000, 25_000),
    "long dict": lambda: item(dict.fromkeys(range(3000), 1.0), 2999),
    "set": a_set,
    "bound getter": bound_getter,
    "lru_cache": cached,
    "list that it fills": memo,
    "Partial": lambda: wrapped(jax.tree_util.Partial),
    "pytree's method": lambda: wrapped(as_module),
    "custom_jvp": lambda: wrapped(with_rule),
    "ufunc": lambda: wrapped(as_ufunc),
}


def follows(function, change):
    assert [value(function), value(function)] == [1, 1]
    for new in (2, 3):
        change(new)
        assert value(function) == new


@pytest.mark.parametrize("name", STATES)
def test_a_change_is_seen(name):
    follows(*STATES[name]())


def test_a_change_outside_any_object_is_seen(monkeypatch, tmp_path):
    follows(*imported(monkeypatch))
    follows(*environment(monkeypatch))
    follows(*a_file(tmp_path / "factor.txt"))


def test_a_function_that_changes_what_it_reads_is_traced_each_time():
    queue, numbers = [3.0, 2.0, 1.0], iter([1.0, 2.0, 3.0])
    for function in (lambda x: x * queue.pop(), lambda x: x * next(numbers)):
        assert [value(function) for _ in range(3)] == [1, 2, 3]


class Colour(enum.IntEnum):
    RED = 1


class Pair(typing.NamedTuple):
    a: float


@dataclasses.dataclass(frozen=True)
class Settings:
    a: float = 1.0

    @property
    def b(self):
        return abs(self.a)


def decay(x):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, x).ys[0]


def unchanging():
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, key=jax.random.key(0))
    dense, module = nn.Dense(1), types.ModuleType("settings")
    weights, module.a = dense.init(jax.random.key(0), np.ones(1)), 1.0
    data = Colour.RED, Pair(1.0), Settings(), argparse.Namespace(a=1.0), np.ones(3), jnp.ones(3)
    log, sine, soft = [], jax.jit(jnp.sin), jax.vmap(jax.grad(jax.nn.softplus))
    return {
        "library": jnp.sum,
        "libraries": lambda x: jnp.sin(x) * math.pi * np.sum(np.arange(len("ab"))),
        "data": lambda x: x * data[0].value * data[1].a * data[2].b * data[3].a * data[4][0],
        "module": lambda x: x * module.a,
        "transformed": lambda x: sine(x) + soft(x[None])[0],
        "random": lambda x: x * jax.random.normal(jax.random.key(0)),
        "log": lambda x: log.append(x) or x,
        "partial": functools.partial(jnp.multiply, 2.0),
        "equinox": lambda x: net(x),
        "equinox as f": net,
        "flax": lambda x: dense.apply(weights, x[None])[0],
        "diffrax": decay,
    }


def test_what_has_not_changed_is_not_traced_again(traced):
    functions = unchanging()
    for _ in range(3):  # A library may fill a cache of its own in the first.
        traced.clear()
        for name, function in functions.items():
            stage({name: function}, (X,))
    assert traced == []


IN_PLACE = """
import jax, jax.numpy as jnp, numpy as np
from almjax._transforms.jit import jit_numbers
from almjax._user.staging import stage

data, x = np.ones(2), jnp.ones(2)
holder = {holder}
closing = lambda x: x @ holder[0]
users_own = jax.jit(closing)
users_own(x)
for new in (1, 2, 3):
    data[:] = new
    call = jit_numbers(lambda f, x: f(x))
    assert call(stage({{"f": jnp.dot}}, (x,), (data,))["f"], x) == 2 * new
    assert call(stage({{"f": closing}}, (x,))["f"], x) == 2 * new
"""


@pytest.mark.parametrize("holder", ["[data]", "[data, iter([])]"])
def test_a_numpy_array_changed_in_place_in_float32(holder):
    """In a new process, as the cure lasts."""
    subprocess.run([sys.executable, "-c", IN_PLACE.format(holder=holder)], check=True)
