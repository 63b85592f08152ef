"""Solutions and training states that releases saved still open whole, and resume."""

import json
import pickle
import runpy
import types
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import almjax
from almjax import Status

HERE = Path(__file__).parent
problems = types.SimpleNamespace(**runpy.run_path(str(HERE / "write.py")))


@pytest.fixture(params=sorted(HERE.glob("version-*")), ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def load(folder):
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.fixture
def seen(folder):
    return json.loads((folder / "seen.json").read_text())


@pytest.mark.parametrize(
    ("name", "kind", "statuses", "words"),
    [
        ("solve-single", almjax.Solution, "SUCCESS", ["Solved"]),
        ("solve-unfinished", almjax.Solution, "MAX_STEPS", ["max_steps"]),
        ("solve-infeasible", almjax.Solution, "INFEASIBLE", ["Infeasible", "ineq['disc']"]),
        ("solve-batched", almjax.Solution, "SUCCESS INFEASIBLE", ["2 of 3", "ineq['disc']"]),
        ("admm-single", almjax.admm.Solution, "SUCCESS", ["Solved"]),
        ("admm-unfinished", almjax.admm.Solution, "MAX_STEPS", ["max_steps"]),
        ("convex-single", almjax.convex.Solution, "SUCCESS", ["Solved"]),
    ],
)
def test_a_solution_opens_whole(name, kind, statuses, words, load, seen):
    opened = load(name)
    for solution in (opened, jax.jit(lambda s: s)(opened), pickle.loads(pickle.dumps(opened))):
        assert type(solution) is kind
        for field, values in seen[name].items():
            assert_equal(problems.numbers(getattr(solution, field)), values, err_msg=field)
        assert all(word in solution.message for word in words), solution.message
        assert all(status in repr(solution) for status in statuses.split())
        # Whatever has been added since can be read too.
        for attribute in {*dir(kind), *kind.__annotations__}:
            if not attribute.startswith("_"):
                getattr(solution, attribute)


def test_the_parts_of_a_solution_keep_their_names(load):
    solution = load("solve-single")
    y = solution.multipliers
    found = [y.eq["tie"], y.eq["pin"][0], y.ineq["disc"], y.lower["v"][2], y.upper["s"]]
    assert_allclose([*found, solution.aux["sum"]], [0.7, 0.7, 1, 1, 0, 0.5], atol=1e-6)
    assert solution.residuals.feasibility < 1e-8 and solution.history.step_length.shape == (4,)
    assert_allclose(load("convex-single").multipliers.ineq, [0, 2.2, 4], atol=1e-5)


@pytest.mark.parametrize("name", ["solve-single", "solve-unfinished", "solve-infeasible"])
def test_a_solution_resumes(name, load):
    earlier = load(name)
    solution = problems.solve(1.44, earlier.x, warm_start=earlier)
    assert solution.success, solution.message
    assert_allclose(solution.x["v"], [1.2, 0.5, -1], atol=1e-6)


def test_a_batch_resumes(load):
    earlier, levels = load("solve-batched"), np.array([1.21, 1.44, -1.0])
    resume = lambda level, earlier: problems.solve(level, earlier.x, warm_start=earlier)
    solution = jax.vmap(resume)(levels, earlier)
    assert solution.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE]
    assert_allclose(solution.x["v"][:2, 0], [1.1, 1.2], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "solve", "x"),
    [
        ("admm-single", problems.admm, [2, 0, -1]),
        ("admm-unfinished", problems.admm, [2, 0, -1]),
        ("convex-single", problems.convex, [1, 0, 0]),
    ],
)
def test_the_other_families_resume(name, solve, x, load):
    earlier = load(name)
    solution = solve(earlier.x, warm_start=earlier)
    assert solution.success, solution.message
    assert_allclose(solution.x, x, atol=1e-5)


@pytest.mark.parametrize("kind", problems.TRAINING)
def test_training_goes_on_as_it_would_have(kind, folder, load, seen):
    optimizer, w = problems.optimizer(kind), jnp.zeros(2, jnp.float32)
    fresh, update = (w, optimizer.init(w)), jax.jit(optimizer.update)
    checkpoint = (folder / f"training-{kind}.msgpack").read_bytes()
    by_flax = flax.serialization.from_bytes(fresh, checkpoint)
    for saved in (load(f"training-{kind}"), by_flax):
        assert_equal(problems.numbers(saved), seen[kind]["saved"])
        if "injected" in kind:
            state = saved[1][0].inner_state
        else:
            state = saved[1][0]
            assert jax.tree.structure(saved) == jax.tree.structure(fresh)
        assert state.steps == 10 and state.omega_tilde == 0.5 and "violation=" in repr(state)

        first = problems.train(optimizer.update, *saved, [10])  # Outside `jit`, on what was read.
        resumed = problems.train(update, *first, range(11, 20))
        for found, wanted in zip(jax.tree.leaves(resumed), seen[kind]["resumed"], strict=True):
            assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)
