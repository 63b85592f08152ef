"""The built-in proximal operators, against their definitions."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from almjax.admm import prox_l1, prox_l2, prox_nuclear, prox_scaled

from .families import clarabel


@pytest.mark.parametrize(
    "prox, h",
    [
        (lambda v, t: prox_l1(v, t, 0.7), lambda x: 0.7 * cp.sum(cp.abs(x))),
        (lambda v, t: prox_l2(v, t, 0.7), lambda x: 0.7 * cp.norm(x, "fro")),
        (lambda v, t: prox_l2(v, t, 70.0), lambda x: 70 * cp.norm(x, "fro")),
        (lambda v, t: prox_nuclear(v, t, 0.7), lambda x: 0.7 * cp.normNuc(x)),
        (
            lambda v, t: prox_scaled(v, t, lambda v, t, w: v / (1 + 2 * w * t), 3.0, 0.7),
            lambda x: 3 * 0.7 * cp.sum_squares(x / 3),
        ),
    ],
)
def test_proximal_operator_meets_its_definition(prox, h):
    v, x = np.random.default_rng(0).normal(size=(4, 3)), cp.Variable((4, 3))
    clarabel(h(x) + cp.sum_squares(x - v) / (2 * 1.3))
    assert_allclose(jax.jit(prox)(v, 1.3), x.value, atol=1e-5)


def test_proximal_operators_take_pytrees():
    v = {"a": np.array([3.0]), "b": np.array([-4.0])}
    assert prox_l1(v, 1.0, {"a": 0.0, "b": 1.0}) == {"a": 3, "b": -3}
    assert prox_l2(v, 2.5) == {"a": 1.5, "b": -2}
    assert prox_l2(np.zeros(1)) == 0


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
@pytest.mark.parametrize("values", [(3.0, 2.0, 0.5), (2.0, 2.0, 2.0), (2.0, 0.0, 0.0)])
def test_nuclear_derivative_holds_at_repeated_and_zero_singular_values(shape, values):
    rng = np.random.default_rng(0)
    u, _, vt = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
    v, change, h = (u * values) @ vt, rng.normal(size=shape), 1e-6
    ahead, behind = (nuclear_with_derivative(v + t * change, 1 + t, change)[0] for t in (h, -h))
    derivative = nuclear_with_derivative(v, 1.0, change)[1]
    assert_allclose(derivative, (ahead - behind) / (2 * h), atol=1e-7)


@jax.jit
def nuclear_with_derivative(v, step, change):
    return jax.jvp(prox_nuclear, (v, step), (change, 1.0))
