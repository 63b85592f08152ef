"""`vmap`: members in turn, and in lanes."""

import chex
import jax
import numpy as np
import pytest
from problems import c, f, g, planted, quadratics, solve_all, stack

import almjax
from almjax import Status
from almjax._transforms import batching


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


def test_lanes_give_the_same_answers(batch, monkeypatch):
    """Four lanes for six members, so that some wait and others are interrupted."""
    looped = jax.vmap(solve)(*batch)
    monkeypatch.setattr(batching, "by_platform", lambda v, _, default, **__: default(*v))
    monkeypatch.setattr(batching, "_ACCELERATOR_LANES", 4)
    sol = jax.jit(jax.vmap(solve))(*batch)
    chex.assert_trees_all_equal((sol.status, sol.steps[:4]), (looped.status, looped.steps[:4]))
    chex.assert_trees_all_close(sol.x[:4], looped.x[:4], atol=1e-10)


def test_a_large_batch_and_its_gradient_run_in_lanes():
    def nearest(point):
        return almjax.solve(lambda x: (x - point) @ (x - point), lambda x: x @ x - 1, point).x

    points = np.random.default_rng(0).normal(size=(520, 3))
    loss = lambda points: (lambda x: (x[:, 0].sum(), x))(jax.vmap(nearest)(points))
    lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(points)
    assert "tensor<3x3x64xf64>" in lowered.as_text()
    slopes, x = lowered.compile()(points)
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    np.testing.assert_allclose(x, points / radius, atol=1e-8)
    np.testing.assert_allclose(slopes, (np.eye(3)[0] - x * x[:, :1]) / radius, atol=1e-6)


def test_lowers_for_cuda_without_host_callbacks(batch):
    loss = lambda *batch: jax.vmap(solve)(*batch).x.sum()
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        *batch
    ).mlir_module()
    assert "stablehlo.while" in text and "tensor<4x4x6xf64>" in text
    assert "python_cpu_callback" not in text and "gpu_callback" not in text
