"""Solves and their derivatives under JAX's strictest settings, as lowered for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from almjax.convex import Exponential, Nonnegative, SecondOrder, Semidefinite, barrier, conic

CONES = Nonnegative(), SecondOrder(), Semidefinite(), Exponential()


def by_cones(v, **options):
    g = lambda x: (x, jnp.stack([x[:3], v[:3]]), x.reshape(2, 2), jnp.stack([x[1:], v[1:]]))
    f = lambda x: jnp.sum((x - v) ** 2)
    return conic(f, lambda x: x @ v - 1, v, cones=CONES, ineq=g, **options)


def curved(v, **options):
    f, g = lambda x: jnp.exp(x) @ v, lambda x: (1 - x @ x,)
    return conic(f, None, v, cones=Nonnegative(), ineq=g, **options)


def by_barrier(v, **options):
    f, g = lambda x: jnp.exp(x) @ v, lambda x: (1 - x @ x,)
    return barrier(f, lambda x: x @ v - 1, v, ineq=g, **options)


pytestmark = pytest.mark.usefixtures("frozen_heap")


@pytest.mark.parametrize(
    "solve, dtype, rows",
    [
        (by_cones, np.float32, (4, (2, 3), (2, 2), (2, 3))),
        (curved, np.float64, ((),)),
        (by_barrier, np.float32, ((),)),
    ],
)
def test_strict_settings_full_precision_and_no_callback(solve, dtype, rows, warm_start_with):
    def loss(v, earlier):
        sol = solve(v, warm_start=earlier)
        return sol.fun + sum(leaf.sum() for leaf in jax.tree.leaves((sol.x, sol.multipliers)))

    batch = np.ones((2, 4), dtype)
    earlier = warm_start_with(tuple(np.ones(shape, dtype) for shape in rows))
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        traced = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None))).trace(batch, earlier)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in text
