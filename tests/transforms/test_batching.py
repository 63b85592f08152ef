"""`vmap`: the CPU's loop, the accelerators' lock step, and the single kernel."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import c, f, g, planted, quadratics, solve_all, stack

import almjax
from almjax import Status
from almjax._transforms import batching as _batching
from almjax._transforms import kernel as _kernel


def solve(data, x0, lower):
    return almjax.solve(f, c, x0, (data,), ineq=g, bounds=(lower, None))


@pytest.fixture(scope="module")
def batch():
    members = [(data, x + 0.3, lower) for data, lower, (x, *_) in map(planted, range(4))]
    free = np.zeros(4), np.full(4, -np.inf)
    members += [(quadratics((1, [0], 0), [(2, [0], lift)]), *free) for lift in (1, np.nan)]
    return stack(members)


def test_nested_batches_match_single_solves(batch):
    sol = jax.jit(jax.vmap(jax.vmap(solve)))(
        *jax.tree.map(lambda v: v.reshape(2, 3, *v.shape[1:]), batch)
    )
    assert sol.status.ravel().tolist() == [Status.SUCCESS] * 4 + [
        Status.INFEASIBLE,
        Status.NONFINITE,
    ]
    for k in range(4):
        alone = solve_all(*jax.tree.map(lambda v, k=k: np.array(v[k]), batch))
        np.testing.assert_allclose(sol.x[divmod(k, 3)], alone.x, atol=1e-12)
        assert sol.steps[divmod(k, 3)] == alone.steps


def test_lock_step_gives_the_same_answers(batch, monkeypatch):
    looped = jax.vmap(solve)(*batch)
    monkeypatch.setattr(_batching, "by_platform", lambda _, args, default, cpu: default(*args))
    fresh = lambda x, data: f(x, data)
    together = jax.jit(
        jax.vmap(
            lambda data, x0, lower: almjax.solve(
                fresh, c, x0, (data,), ineq=g, bounds=(lower, None)
            )
        )
    ).lower(*batch)
    assert "small_call" not in together.as_text()
    sol = together.compile()(*batch)
    chex.assert_trees_all_equal((sol.status, sol.steps[:4]), (looped.status, looped.steps[:4]))
    chex.assert_trees_all_close(sol.x[:4], looped.x[:4], atol=1e-10)


def test_lowers_for_cuda_without_host_callbacks(batch):
    loss = lambda *batch: jax.vmap(solve)(*batch).x.sum()
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        *batch
    ).mlir_module()
    assert "stablehlo.while" in text and "tensor<6x4x4xf64>" in text
    assert (
        "python_cpu_callback" not in text
        and "gpu_callback" not in text
        and "small_call" not in text
    )


INDICES = np.array([1, 3, 1, 99])
OPERATIONS = {
    "product": (9, lambda A: A @ A.T + A @ A[0]),
    "long product": (70, lambda A: A @ A.T + jnp.einsum("aij,ajk->ik", A[None], A[None])),
    "long reductions": (
        70,
        lambda A: A + A.sum(0) + A.max() + A.min(1) + (A > 0).all() + A.prod(0),
    ),
    "scatter": (5, lambda A: A.at[INDICES].add(A[:4]).at[INDICES[:2], 2].set(7.0)),
    "clipped scatter": (5, lambda A: A.at[INDICES].add(1.0, mode="clip") + A[INDICES[:2]].sum()),
    "branches": (5, lambda A: lax.cond(A[0, 0] > 0.5, jnp.cumsum, jnp.ravel, A).reshape(5, 5)),
    "library call": (5, lambda A: jnp.sort(A) + jnp.linalg.inv(A)),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_one_kernel_computes_the_same(name):
    size, operation = OPERATIONS[name]
    A = np.random.default_rng(0).uniform(size=(size, size))
    loop = lambda A, unread, empty: lax.fori_loop(0, 2, lambda _, A: operation(A) / size, A)
    arguments = A, A, A[:0]
    fused = jax.jit(lambda *args: _kernel.fuse(loop, *args)).lower(*arguments)
    assert ("small_call" in fused.as_text()) == (_kernel._CHECKED_XLA and name != "library call")
    np.testing.assert_allclose(fused.compile()(*arguments), jax.jit(loop)(*arguments), rtol=1e-10)
