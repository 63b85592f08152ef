"""Consensus ADMM on one device and across two processes, against CVXPY."""

import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import traced
from distributed import run_processes
from numpy.testing import assert_allclose
from optax import projections

from almjax import Status, admm

from .families import clarabel


def random_samples(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(4, 15, 5))
    return features, np.sign(features @ rng.normal(size=5) + rng.normal(size=(4, 15)))


def reference(features, labels):
    w = cp.Variable(5)
    loss = cp.sum(cp.logistic(-cp.multiply(labels.ravel(), features.reshape(-1, 5) @ w)))
    clarabel(loss + 2 * cp.norm1(w))
    return w.value


def logistic(data, units=1.0, weight=2.0, tol=None):
    loss = lambda x, data, sign: jnp.logaddexp(0, sign * data[1] * (data[0] @ x["w"])).sum()
    l1 = admm.Prox(admm.prox_l1, weight * units * np.ones(5))
    data = data[0] * units, data[1]
    return admm.consensus(loss, l1, {"w": np.zeros(5)}, (-1,), data=data, tol=tol)


@pytest.mark.parametrize("seed", range(3))
def test_logistic_regression(seed):
    data = random_samples(seed)
    sol = logistic(data)
    assert sol.differentiable and sol.y["w"].shape == sol.multipliers["w"].shape == (4, 5)
    assert_allclose(sol.x["w"], reference(*data), atol=1e-5)
    assert_allclose(sol.y["w"] - sol.x["w"], 0, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_features_in_units_of_their_own(seed):
    data, units = random_samples(seed), 10 ** np.random.default_rng([seed, 1]).uniform(-8, 8, 5)
    sol = logistic(data, units)
    assert sol.success and sol.steps < 200
    assert_allclose(sol.x["w"] * units, reference(*data), atol=1e-5)


def test_one_bad_block_fails_the_solve():
    features, labels = random_samples(0)
    features[3, 0, 0] = np.nan
    sol = logistic((features, labels))
    assert sol.status == Status.NONFINITE and np.isfinite(sol.x["w"]).all()


def test_stacked_quadratics_on_a_mesh_with_a_warm_start():
    D, b = random_samples(0)
    blocks = admm.Quadratic(D.mT @ D, -np.einsum("kij,ki->kj", D, b))
    mesh = jax.make_mesh((1,), ("blocks",))
    solve = lambda x0, **options: admm.consensus(blocks, None, x0, mesh=mesh, **options)
    sol = solve(np.zeros(5))
    assert sol.success
    assert_allclose(sol.x, np.linalg.lstsq(D.reshape(-1, 5), b.ravel())[0], atol=1e-7)
    assert solve(sol.x, warm_start=sol).steps == 10


def test_batch_of_intersections_and_its_derivative():
    def intersect(lower):
        boxes = admm.Projection(projections.projection_box, lower, lower + 1)
        sol = admm.consensus(boxes, lambda x: x @ x, jnp.zeros(2, jnp.float32))
        return sol.x.sum(), sol

    lower = np.array([[[0, 0], [0.5, 0], [0, 0.25]], [[0, 0], [2, 0], [0, 0]]], np.float32)
    gradient, sol = traced(jax.vmap(jax.grad(intersect, has_aux=True)))(lower)
    assert list(sol.status) == [Status.SUCCESS, Status.INFEASIBLE]
    assert_allclose(sol.x[0], [0.5, 0.25], atol=1e-4)
    assert_allclose(gradient, [[[0, 0], [1, 0], [0, 1]], np.full((3, 2), np.nan)], atol=1e-4)


@pytest.mark.parametrize("data", [None, (np.ones((2, 3)), np.ones((3, 3))), 1.0])
def test_data_must_be_stacked(data):
    with pytest.raises(ValueError, match="data"):
        admm.consensus(lambda x, data: x @ x, None, np.ones(3), data=data)


def test_two_processes_each_hold_half_of_the_data():
    features, labels = random_samples(0)
    outputs = run_processes(f"""
        import json
        import jax.numpy as jnp
        import numpy as np
        from almjax import admm

        mesh = jax.make_mesh((2,), ("blocks",))
        sharding = jax.NamedSharding(mesh, jax.P("blocks"))
        mine = lambda a: np.split(np.array(a), 2)[jax.process_index()]
        spread = lambda a: jax.make_array_from_process_local_data(sharding, mine(a))
        data = spread({features.tolist()}), spread({labels.tolist()})
        loss = lambda w, data, s: jnp.logaddexp(0, -s * data[1] * (data[0] @ w)).sum()

        @jax.jit
        def with_derivatives(data):
            def solve(weight, s):
                l1 = admm.Prox(admm.prox_l1, weight)
                sol = admm.consensus(loss, l1, np.zeros(5), (s,), data=data, mesh=mesh)
                return sol.x.sum() + sol.y.sum() + (sol.multipliers**2).sum(), sol

            _, forward, sol = jax.linearize(solve, 2.0, 1.0, has_aux=True)
            return sol, forward(1.0, 3.0), jax.linear_transpose(forward, 2.0, 1.0)(1.0)

        with jax.set_mesh(mesh):
            sol, forward, gradient = with_derivatives(data)
        assert "SUCCESS" in repr(sol) and sol.message.startswith("Solved")
        assert [shard.data.shape for shard in sol.y.addressable_shards] == [(2, 5)]
        print(json.dumps([np.asarray(v).tolist() for v in (sol.x, forward, *gradient)]))
    """)
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert first == second
    x, forward, *gradient = first
    assert_allclose(x, reference(features, labels), atol=1e-5)

    def total(weight, s):
        sol = logistic((s * features, labels), weight=weight, tol=1e-13)
        return sol.x["w"].sum() + sol.y["w"].sum() + (sol.multipliers["w"] ** 2).sum()

    differences = [(total(2 + a, 1 + b) - total(2 - a, 1 - b)) / 2e-6 for a, b in 1e-6 * np.eye(2)]
    assert_allclose(gradient, differences, rtol=1e-5)
    assert_allclose(forward, differences[0] + 3 * differences[1], rtol=1e-5)
