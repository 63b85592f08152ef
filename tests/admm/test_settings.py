"""JAX's strict settings, and the program that an accelerator would get."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from almjax import admm
from almjax.admm import Projection, Prox, Quadratic, prox_l1, prox_l2, prox_nuclear


def quadratic(M):
    box = Projection(lambda v: jnp.clip(v, -1, 1))
    return admm.solve(Quadratic(M, M[0]), box, jnp.zeros(3, M.dtype), A=M, c=1)


def large(M):
    P = jnp.eye(300, dtype=M.dtype) * M[0, 0]
    return admm.solve(Quadratic(P), Prox(prox_l1, 1), P[0])


def functions(M):
    f, rows = (lambda x: jnp.sum(jnp.cosh(x @ M))), (lambda x: M @ x)
    return admm.solve(f, Prox(prox_nuclear, 2), M, A=rows, B=np.eye(3, dtype=int))


def consensus(M):
    f = lambda x, row: jnp.cosh(row @ x)
    groups = Prox(lambda v, step: prox_l1(prox_l2(v, step), step, np.ones(1)))
    return admm.consensus(f, groups, M[0], data=M, mesh=jax.make_mesh((1,), ("blocks",)))


pytestmark = pytest.mark.usefixtures("frozen_heap")


# JAX itself reports a leak in the reverse derivative of any `shard_map` that holds a `psum`.
@pytest.mark.parametrize(
    "solve, mode",
    [(quadratic, jax.jacfwd), (functions, jax.grad), (consensus, jax.jacfwd), (large, lambda f: f)],
)
def test_strict_settings_full_precision_and_no_callback(solve, mode):
    gradient = jax.jit(jax.vmap(mode(lambda M: solve(M).x.sum())))
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        traced = gradient.trace(jax.ShapeDtypeStruct((2, 3, 3), jnp.float32))
        program = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in program
