"""A plain call answers on NumPy as it would compiled, and is compiled when that pays."""

import concurrent.futures

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations, new_programs, solvers
from numpy.testing import assert_allclose

import almjax
from almjax._transforms.jit import jit_numbers

P = np.array([0.6, 0.5, -0.4])


def distance(x, p):
    return jnp.sum(jnp.cosh(x - p))


def total(x, p):
    return x.sum() - 1


SOLVES = {
    "solve": lambda p: almjax.solve(distance, total, P, (p,), bounds=(0, None), history=3),
    "least_squares": lambda p: almjax.least_squares(lambda x: jnp.exp(x) - 2 - p, None, P),
    "admm": lambda p: almjax.admm.solve(
        almjax.admm.Quadratic(np.eye(3), p), almjax.admm.Prox(almjax.admm.prox_l1, 0.45), P
    ),
    "convex": lambda p: almjax.convex.conic(
        distance, total, P, (p,), cones=almjax.convex.Nonnegative()
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_and_its_gradient_are_the_same_both_ways(name):
    def loss(p):
        solution = SOLVES[name](p)
        return solution.x @ np.array([1.0, -2, 3]), solution

    with compilations() as seen:
        alone, (gradient, _) = SOLVES[name](P), jax.grad(loss, has_aux=True)(P)
    assert not solvers(seen)
    compiled_gradient, compiled = jax.jit(jax.grad(loss, has_aux=True))(P)
    assert alone.success and alone.steps == compiled.steps
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(alone))
    assert jax.tree.map(jax.typeof, alone) == jax.tree.map(jax.typeof, compiled)
    assert abs(gradient).max() > 0.1
    assert_allclose([alone.x, gradient], [compiled.x, compiled_gradient], atol=1e-9)


def test_minimize_compiles_no_solver():
    with compilations() as seen:
        assert_allclose(almjax.minimize(distance, [0, 0, 0], (P,)).x, P)
    assert not solvers(seen)


def model(x, weights, count):
    hidden = jnp.tanh(weights @ x) * count
    return {"y": hidden * x[0], "shared": jnp.exp(weights), "sign": (x > 0).sum(), "root": x**0.5}


TRANSFORMATIONS = {
    "jvp": lambda f, x, w: jax.jvp(lambda x: f(x, w, 2)["y"], (x,), (x,)),
    "jacfwd": lambda f, x, w: jax.jacfwd(lambda x, w: f(x, w, 2)["y"], (0, 1))(x, w),
    "jacrev": lambda f, x, w: jax.jacrev(lambda w: f(x, w, 2)["y"])(w),
    "hessian": lambda f, x, w: jax.hessian(lambda x: f(x, w, 2)["y"].sum())(x),
    "reverse twice": lambda f, x, w: jax.jacrev(jax.jacrev(lambda x: f(x, w, 2)["y"]))(x),
    "vmap": lambda f, x, w: jax.vmap(f, (1, None, 0))(w, w, np.arange(3)),
    "vmap, shared result": lambda f, x, w: jax.vmap(lambda x: f(x, w, 2)["shared"], 0, None)(w),
    "vmap of grad": lambda f, x, w: jax.vmap(jax.grad(lambda x: f(x, w, 2)["y"][0]))(w),
    "grad of vmap": lambda f, x, w: jax.grad(
        lambda w: jax.vmap(lambda x: f(x, w, 2)["y"])(w).sum()
    )(w),
    "pull back under jit": lambda f, x, w: jax.jit(jax.vjp(lambda x: f(x, w, 2)["y"], x)[1])(x),
    "checkpoint": lambda f, x, w: jax.grad(jax.checkpoint(lambda x: f(x, w, 2)["y"][0]))(x),
    "named axis": lambda f, x, w: jax.vmap(
        lambda x: jax.lax.psum(f(x, w, 2)["y"], "k"), axis_name="k"
    )(w),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_gives_what_it_does_on_the_function_itself(name):
    x, weights = np.array([0.5, 0.1, 2.0]), np.arange(9.0).reshape(3, 3) / 9
    run, plain = TRANSFORMATIONS[name], jit_numbers(model)
    found = run(plain, x, weights)
    chex.assert_trees_all_close(found, run(model, x, weights), rtol=1e-12)
    with new_programs() as seen:
        run(plain, x + 1, weights)
    assert not seen


def test_a_result_that_is_not_used_adds_no_nan_to_a_gradient():
    """The root has an infinite slope at 0."""
    loss = lambda x: jit_numbers(model)(x, np.eye(2), 1)["y"][1]
    assert_allclose(jax.grad(loss)(np.array([2.0, 0.0])), [0, 2])


def stepping(x):
    return jax.lax.fori_loop(0, 300, lambda _, v: jnp.cos(v), x)


def first_compiled_call(calls):
    function = jit_numbers(lambda x: stepping(x))
    with compilations() as seen:
        for k in range(calls):
            assert_allclose(function(np.float64(k)), 0.7390851332151607)
            if seen:
                return k
    return None


def test_a_repeated_call_is_compiled_at_the_same_call_every_time():
    assert 10 < first_compiled_call(200) == first_compiled_call(200)


def test_a_large_problem_is_compiled_from_the_start():
    with compilations() as seen:
        jit_numbers(lambda x: jnp.cos(x) + 1)(np.zeros(2_000_000))
    assert solvers(seen) == len(seen) == 1


def test_disable_jit_keeps_a_solve_uncompiled():
    looping = lambda x: jnp.sum((x - stepping(x[0])) ** 2)
    with jax.disable_jit():
        assert first_compiled_call(200) is None
        with compilations() as seen:
            jit_numbers(lambda x: jnp.cos(x) + 1)(np.zeros(2_000_000))
            assert_allclose(almjax.solve(looping, [1.0, 2.0]).x, 0.7390851332151607)
    assert not seen


def test_threads_may_share_a_program():
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: almjax.solve(distance, None, P, (P + k,)).x, range(8)))
    assert_allclose(found, P + np.arange(8)[:, None], atol=1e-8)
