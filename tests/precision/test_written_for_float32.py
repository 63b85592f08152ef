"""Models that were written for float32 mean the same in a solve that computes in float64."""

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import almjax

KNOTS, START = np.linspace(-5, 5, 30, dtype=np.float32), np.full(3, 0.1, np.float32)


def cubic_root(a):
    newton = lambda f, y: lax.fori_loop(0, 20, lambda _, y: y - f(y) / (3 * y**2 + 1), y)
    return lax.custom_root(
        lambda y: y**3 + y - a, 0 * a, newton, lambda g, b: b / g(jnp.ones_like(b))
    )


def decayed(x):
    term = diffrax.ODETerm(lambda t, y, _: -y)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.25, x).ys[0]


def linen(x):
    layer = nn.Dense(3)
    with jax.ensure_compile_time_eval(), jax.enable_x64(False):
        weights = layer.init(jax.random.key(0), START)
    return layer.apply(weights, x)


sinh = jax.custom_vjp(jnp.sinh)
sinh.defvjp(lambda x: (jnp.sinh(x), x), lambda x, g: (g * jnp.cosh(x),))
MODELS = {
    "interp": lambda x: jnp.interp(x, KNOTS, 2 * KNOTS),
    "custom_root": cubic_root,
    "custom_vjp": sinh,
    "checkpoint": jax.checkpoint(jnp.sin),
    "scatter": lambda x: jnp.zeros(5, jnp.float32).at[np.array([0, 0, 2])].add(x),
    "linear solve": lambda x: jnp.linalg.solve(np.eye(3) + 1 + jnp.diag(x**2), x),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x), 3),
    "random draws": lambda x: x - jax.random.normal(jax.random.key(0), (3,)),
    "diffrax": decayed,
    "linen": linen,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("float32_carry", [False, True])
def test_the_minimiser_and_its_derivative(name, float32_carry):
    def f(x, t):
        value = jnp.sum(MODELS[name](x) ** 2) / 4 + jnp.sum((x - t) ** 2)
        summed = lambda: lax.scan(lambda c, _: (c + value, None), np.float32(0), length=1)[0]
        return summed() if float32_carry else value

    def solve(t):
        sol = almjax.solve(f, None, START, (t,))
        return sol.x, sol

    slope, sol = jax.jit(jax.jacrev(solve, has_aux=True))(1.0)
    assert sol.success and "precision" not in repr(sol)
    gradient = jax.jit(lambda x, t: jax.grad(f)(x, t))
    assert_allclose(gradient(sol.x, 1.0), 0, atol=1e-5)
    assert_allclose(gradient(sol.x + 1e-2 * slope, 1.01), 0, atol=2e-4)


def test_numpys_integers_as_arguments_of_a_model_with_draws():
    key = jax.random.key(0)
    f = lambda x, order: jnp.sum((x[order] - jax.random.normal(key, (3,))) ** 2)
    sol = almjax.solve(f, None, START, (np.array([2, 1, 0]),))
    assert_allclose(sol.x[::-1], jax.random.normal(key, (3,)), rtol=1e-6)


def test_an_equinox_model_as_x():
    inputs = jax.random.normal(jax.random.key(0), (8, 2))
    teacher, student = (eqx.nn.Linear(2, 1, key=jax.random.key(k)) for k in (1, 2))
    misfit = lambda model, teacher: jax.vmap(model)(inputs) - jax.vmap(teacher)(inputs)
    fit = lambda teacher: almjax.least_squares(misfit, None, student, (teacher,)).x
    assert eqx.tree_equal(fit(teacher), teacher, rtol=1e-6)
    assert_allclose(jax.grad(lambda teacher: fit(teacher).weight.sum())(teacher).weight, 1, 1e-6)


def on_the_host(x):
    """exp, by a routine that takes only float32."""
    return jax.pure_callback(
        np.exp,
        jax.ShapeDtypeStruct((3,), jnp.float32),
        x.astype(jnp.float32),
        vmap_method="sequential",
    )


def test_a_model_that_needs_float32_gets_it_and_says_so():
    exp = jax.custom_jvp(on_the_host)
    exp.defjvp(lambda x, dx: (exp(*x), exp(*x) * dx[0]))
    f = lambda x: jnp.sum(exp(x) - 2 * x)
    sol = almjax.solve(f, x0=START)
    assert sol.success and "precision: float32" in repr(sol)
    assert_allclose(sol.x, np.log(2), rtol=1e-4)
    with pytest.raises(ValueError, match="^precision is float64, but f "):
        almjax.solve(f, x0=START, precision=jnp.float64)
