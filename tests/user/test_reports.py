"""What a solution says of its rows, its size and its linear solver."""

import dataclasses
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import almjax
from almjax import Status


def stored(name):
    return pickle.loads(
        (Path(__file__).parents[1] / f"stored/version-1/solve-{name}.pickle").read_bytes()
    )


def failed(status, c, ineq=None):
    status = np.asarray(status, np.int32)
    faulty = {"f": np.zeros(status.shape), "c": c, "ineq": ineq}
    return dataclasses.replace(stored("single"), status=status, _faulty=faulty).message


def test_the_worst_rows_come_first_with_their_sizes():
    flow = np.full((20, 20), 1e-3)
    flow[7, 3], flow[19, 19], flow[0, 0] = 12.0, 0.25, 0
    message = failed(Status.INFEASIBLE, {"flow": flow}, [np.array(3.5), np.array([0, 2e-2])])
    assert message.endswith(
        "Violated: c['flow'][7, 3] by 12, ineq[0] by 3.5, c['flow'][19, 19] by 0.25, "
        "ineq[1][1] by 0.02, c['flow'][0, 1] by 0.001 and 396 more, none larger."
    )


def test_a_batch_gives_the_worst_of_its_members_for_each_cause():
    status = [Status.INFEASIBLE, Status.NONFINITE, Status.INFEASIBLE]
    message = failed(status, np.array([[1, 0, 0], [0, 0, np.inf], [0.5, 2, 0]]))
    assert message.endswith("Violated: c[1] by 2, c[0] by 1.\nNot finite: c[2].")


@pytest.mark.parametrize("name", ["infeasible", "batched"])
def test_the_first_release_saved_no_sizes(name):
    solution = stored(name)
    assert solution.message.endswith("Violated: ineq['disc'].")
    assert solution.linear_solver is None and solution.size == (None, None, None)
    assert all(
        leaf.shape[: solution.status.ndim] == solution.status.shape
        for leaf in jax.tree.leaves(solution)
    )


def test_the_linear_solver_and_the_size():
    chain, x0 = lambda x: x[1:] - x[:-1], np.ones(30)
    square = lambda x: x @ x
    solutions = [
        almjax.solve(square, chain, x0, linear_solver=almjax.Dense()),
        almjax.solve(square, chain, x0, linear_solver=almjax.Sparse()),
        almjax.least_squares(jnp.sin, chain, x0, linear_solver=almjax.MatrixFree()),
    ]
    assert [s.linear_solver for s in solutions] == ["Dense", "Sparse", "MatrixFree"]
    assert [s.size for s in solutions] == [(30, 29, None), (30, 29, 58 + 30), (30, 29, None)]
    assert "30 variables, 29 rows, 88 nonzeros, linear solver Sparse" in repr(solutions[1])
    assert jax.tree.structure(solutions[0]) == jax.tree.structure(solutions[1])

    batch = pickle.loads(pickle.dumps(jax.tree.map(lambda v: np.stack([v, v]), solutions[1])))
    assert batch.size.nonzeros == 88 and "linear solver Sparse" in repr(batch)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda solution: solution.size, batch)


def test_a_start_that_is_not_finite_is_blamed_and_not_the_function():
    solve = lambda x0: almjax.solve(lambda x: x["v"] @ x["v"], x0={"v": x0})
    for sol in solve(np.array([1, np.nan])), jax.vmap(solve)(np.array([[1, 1], [1, np.inf]])):
        assert "x0 is not finite: x0['v'][1]" in sol.message and "finite: f" not in sol.message


def test_an_infinite_omega_is_refused_for_being_infinite():
    solve = lambda omega: almjax.solve(lambda x: x @ x, lambda x: x - 1, [1.0], omega=omega)
    with pytest.raises(ValueError, match="omega must be finite"):
        solve(np.inf)
    assert "are finite" in jax.vmap(solve)(np.array([np.inf])).message
