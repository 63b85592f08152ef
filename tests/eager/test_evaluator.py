"""Calls, branches and loops on NumPy, and what is handed to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from jax import lax
from numpy.testing import assert_allclose

from almjax._eager.evaluator import Evaluator

X = np.array([0.3, 1.7, 4.0])


def halve(x):
    return lax.while_loop(lambda v: v[0] > 0.5, lambda v: (v[0] / 2, v[1] + 1), (x, jnp.zeros(2)))


def scanned(x, reverse=False):
    return lax.scan(lambda s, v: (s * v + x[0], jnp.stack([s, v])), 1.0, x, reverse=reverse)


def linear_solve(x):
    return lax.custom_linear_solve(lambda v: x * v, x + 1, lambda _, b: b / x, symmetric=True)


ON_NUMPY = {
    "while": lambda x: halve(x[2]),
    "batched while": jax.vmap(halve),
    "scan": lambda x: (scanned(x), scanned(x, reverse=True)),
    "empty scan": lambda x: lax.scan(lambda s, v: (s + v, s), x[0], x[:0]),
    "switch": lambda x: [lax.switch(v.astype(int), [jnp.sin, jnp.cos, jnp.exp], x) for v in x],
    "calls": jax.grad(lambda x: jax.checkpoint(jax.nn.softplus)(jax.jit(jax.nn.relu)(x)).sum()),
    "linear solve": jax.jacrev(linear_solve),
    "platform": lambda x: lax.platform_dependent(x, cuda=jnp.sin, cpu=jnp.cos, default=jnp.exp),
    "other platform": lambda x: lax.platform_dependent(x, cuda=jnp.sin, default=jnp.exp),
    "identities": lambda x: lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))),
    "dead code": lambda x: (jnp.linalg.eigh(jnp.diag(x)), x)[1],
}


def mutable(x):
    total = jax.new_ref(x)
    total[0] += 1
    return total[...]


def noisy(x):
    step = lambda key, _: (jax.random.split(key)[0], key)
    keys = lax.scan(step, jax.random.key(x[1].astype(int)), length=2)[1]
    return x + jax.random.normal(keys[1], (3,))


WITH_XLA = {
    "no rule": lambda x: jnp.linalg.eigh(jnp.diag(x) + 1)[0] + jnp.sort(-x),
    # Whole numbers, because XLA may skip the rounding of a product in half precision.
    "other types": lambda x: (x.round().astype(jnp.bfloat16) * 3) + jnp.sqrt(-x + 0j).imag,
    "scatter with a function": lambda x: x.at[np.array([0, 0])].apply(jnp.sin),
    "random keys": noisy,
    "mutable array": jax.jit(mutable),
}


def evaluator_of(function):
    return Evaluator(jax.make_jaxpr(function)(X))


@pytest.mark.parametrize("name", ON_NUMPY | WITH_XLA)
def test_it_agrees_with_jax(name):
    function = (ON_NUMPY | WITH_XLA)[name]
    with compilations() as seen:
        found = evaluator_of(function)(X)
    assert bool(seen) == (name in WITH_XLA)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(X)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-13, strict=True)


def test_effects_happen_once_and_in_order():
    seen = []
    note = lambda k, _: jax.debug.callback(lambda v: seen.append(int(v)), k, ordered=True)
    evaluator_of(lambda x: lax.fori_loop(0, 3, note, None))(X)
    jax.effects_barrier()
    assert seen == [0, 1, 2]


def euler(x, steps):
    return lax.fori_loop(0, steps, lambda _, v: v - v / steps, x)


@pytest.mark.parametrize("known_length", [True, False])
def test_a_hot_loop_is_compiled_on_its_own(known_length):
    for steps, expected in (100, 0), (100_000, 1):
        count = lambda x, steps=steps: steps if known_length else x[0].astype(int) + steps
        evaluator = evaluator_of(lambda x, count=count: jnp.log(euler(x, count(x))))
        with compilations() as seen:
            for _ in range(2):
                assert_allclose(evaluator(X)[0], np.log(X) + steps * np.log1p(-1 / steps))
        assert len(seen) == expected
        assert evaluator.work < 5000


def test_a_short_loop_that_runs_often_is_hot_too():
    evaluator = evaluator_of(lambda x: lax.scan(lambda v, _: (euler(v, 999), None), x, length=300))
    with compilations() as seen:
        assert_allclose(evaluator(X)[0], X * (1 - 1 / 999) ** (999 * 300))
    assert len(seen) == 1
