"""Requests that cannot be met get an error that says why, and the others get no warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import almjax
from almjax import convex

LONG = np.linspace(0, 1, 100_000)
TOO_LARGE = {
    "covariance": lambda: almjax.least_squares(
        lambda x: (x - LONG, jnp.diff(x)), x0=LONG, covariance=True
    ),
    "history": lambda: almjax.solve(lambda x: x @ x, x0=np.ones(2), history=10**10),
    "x0": lambda: convex.conic(lambda x: x @ x, None, LONG, cones=convex.Nonnegative()),
    "examples": lambda: almjax.optax_malm(lambda w: w, examples=10**11).init(jnp.ones(4)),
}


@pytest.mark.parametrize("argument", TOO_LARGE)
def test_an_array_that_cannot_fit(argument):
    with pytest.raises(ValueError, match=f"^{argument} needs .* GiB"):
        jax.eval_shape(TOO_LARGE[argument])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_model_may_read_its_index_in_a_vmap(wrap):
    fit = lambda p: almjax.solve(lambda x: (x - p - lax.axis_index("member")) ** 2, x0=0.0).x
    assert_allclose(jax.vmap(wrap(fit), axis_name="member")(np.ones(3)), [1, 2, 3])


def test_a_model_may_not_couple_the_members():
    fit = lambda p: almjax.solve(lambda x: lax.psum((x - p) ** 2, "member"), x0=0.0).x
    with pytest.raises(TypeError, match="axis 'member' of a vmap"):
        jax.vmap(fit, axis_name="member")(np.ones(3))


def test_a_nested_solve_is_not_taken_for_a_python_loop():
    inner = lambda p: almjax.solve(lambda y: (y - p) ** 2 + y**4, x0=0.0, bounds=(-5, 5)).x
    with warnings.catch_warnings(action="error"):
        sol = almjax.solve(lambda p: (inner(p) - 0.5) ** 2, x0=0.0)
    assert_allclose(sol.x, 0.75, rtol=1e-6)


def test_a_broken_second_derivative_is_not_taken_for_a_missing_one():
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvp(lambda primals, tangents: {}["typo"])
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda primals, tangents: (square(*primals), slope(*primals) * tangents[0]))
    with pytest.raises(KeyError, match="typo"):
        almjax.solve(square, x0=1.0)
