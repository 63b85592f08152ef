"""Models whose values are finite at a sample of zero, though JAX's chain rule gives NaN there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import almjax

T, TRUTH = np.linspace(0, 4, 9), np.array([2, 0.6])
MODELS = {
    "power": lambda p, t: (t / p[0]) ** p[1],
    "stretched exponential": lambda p, t: jnp.exp(-((p[0] * t) ** p[1])),
    "by logarithms": lambda p, t: jnp.exp(p[1] * jnp.log(t / p[0])),
    "diffusion": lambda p, t: jnp.sqrt(4 * p[0] * t) + p[1],
    "dose response": lambda p, t: 1 / (1 + (p[0] / t) ** p[1]),
    "log-logistic": lambda p, t: jax.nn.sigmoid(p[1] * (jnp.log(t) - jnp.log(p[0]))),
    "saturation": lambda p, t: p[1] / (1 + p[0] / t),
    "activation": lambda p, t: p[1] * jnp.exp(-p[0] / t),
    "bare power": lambda p, t: p[0] * t ** p[1],
    "mapped": lambda p, t: jax.vmap(lambda t: jnp.power(t / p[0], p[1]))(t),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("as_objective", [False, True])
def test_a_sample_at_zero(name, as_objective):
    model = MODELS[name]
    data = model(jnp.asarray(TRUTH), T)

    def fit(data, t):
        misfit = lambda p: model(p, t) - data
        if as_objective:
            return almjax.solve(lambda p: jnp.sum(misfit(p) ** 2), x0=[1.5, 0.8])
        return almjax.least_squares(misfit, x0=[1.5, 0.8])

    sol = fit(data, T)
    assert sol.success, sol.message
    assert_allclose(sol.x, TRUTH, rtol=1e-6)
    if as_objective or name == "diffusion":
        return
    # Where the first sample is constant, the derivative is that of the fit without it.
    expected = np.linalg.pinv(jax.jacfwd(model)(TRUTH, T[1:]))
    assert_allclose(jax.jacrev(lambda data: fit(data, T).x)(data)[:, 1:], expected, rtol=1e-5)


def test_a_slope_that_is_truly_infinite_is_not_hidden():
    sol = almjax.solve(lambda x: -jnp.sum(jnp.sqrt(T * x)) + x @ x, x0=0 * T, bounds=(0, None))
    assert sol.success
    assert_allclose(sol.x, (T / 16) ** (1 / 3), atol=1e-6)


@pytest.mark.parametrize("power", [1.0, 2.5])
def test_the_derivative_in_a_sample_at_zero(power):
    """At t = 0 the slope of x in t is -1 for each term that is linear in t."""

    def f(x, t):
        product = t * x**2
        return jnp.sum((x - 1) ** 2 + product**power + product)

    slopes = jax.jacfwd(lambda t: almjax.solve(f, None, np.full(2, 0.5), (t,)).x)(np.zeros(2))
    assert_allclose(slopes, -np.eye(2) * (1 + (power == 1)))
