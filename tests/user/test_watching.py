"""Seeing a solve: the table, the bar, the callback, the history, reprs and messages."""

import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import almjax
from almjax import Status

matplotlib.use("Agg")
X0 = {"v": np.array([-2.0, -0.5])}  # On the side of (-1, -1), one of two feasible points.


def f(x, level, weight):
    return weight * x["v"].sum()


def c(x, level, weight):
    return {"rows": jnp.array([x["v"][0] - x["v"][1], x["v"] @ x["v"] - level])}


class Recorder:
    def __init__(self):
        self.calls, self.stop_at = [], None

    def __call__(self, step, x, entry):
        self.calls.append((step, x, entry))
        return step == self.stop_at or 17  # A reply other than True does not stop.


RECORDER = Recorder()


@pytest.fixture
def recorder():
    RECORDER.__init__()
    return RECORDER


@jax.jit
def watched(level=2.0, weight=1.0):
    options = {"verbose": True, "progress": True, "callback": RECORDER, "history": 30}
    return almjax.solve(f, c, X0, (level, weight), **options)


def run(level=2.0, weight=1.0):
    return jax.block_until_ready(watched(level, weight))


def test_table_bar_callback_and_history_agree(recorder, capsys):
    sol = run()
    steps, (table, bar) = int(sol.steps), capsys.readouterr()
    summary, heading, *rows, outcome = table.splitlines()
    assert summary == "2 variables, 2 rows, linear solver Dense"
    assert heading.split()[:2] == ["step", "objective"]
    assert outcome == f"SUCCESS after {steps} steps"
    assert f"almjax SUCCESS: {steps} steps" in bar

    numbers, points, entries = zip(*recorder.calls, strict=True)
    assert list(numbers) == [int(row.split()[0]) for row in rows] == list(range(steps + 1))
    assert_array_equal([points[0]["v"], points[-1]["v"]], [X0["v"], sol.x["v"]])
    assert_array_equal([entry.fun for entry in entries], sol.history.fun[: steps + 1])
    assert_allclose([float(row.split()[1]) for row in rows], sol.history.fun[: steps + 1], 1e-7)
    assert sol.history.feasibility[steps] == sol.residuals.feasibility
    assert np.isnan(sol.history.fun[steps + 1 :]).all()


def test_true_from_the_callback_stops(recorder, capsys):
    recorder.stop_at = 2
    sol = run()
    assert (sol.status, sol.steps) == (Status.STOPPED, 2)
    assert_array_equal(sol.x["v"], recorder.calls[-1][1]["v"])
    assert capsys.readouterr().out.endswith("STOPPED after 2 steps\n")


def test_an_infeasible_solve_ends_once_and_names_its_rows(recorder, capsys):
    sol = run(level=-1.0)
    assert "Violated: c['rows'][1] by 1" in sol.message
    assert capsys.readouterr().out.count("INFEASIBLE") == 1


def test_nan_names_the_function_and_its_rows(recorder):
    assert run(level=np.nan).message.endswith("Not finite: c['rows'][1].")
    assert run(weight=np.nan).message.endswith("Not finite: f.")


def test_a_batch_is_shown_member_by_member(recorder, capsys):
    sol = jax.block_until_ready(jax.vmap(watched)(np.array([2.0, 8.0, np.nan])))
    outcomes = [line for line in capsys.readouterr().out.splitlines() if "after" in line]
    names = "SUCCESS", "SUCCESS", "NONFINITE"
    assert outcomes == [f"{k} after {n} steps" for k, n in zip(names, sol.steps, strict=True)]
    assert [call[0] for call in recorder.calls] == [k for n in sol.steps for k in range(n + 1)]
    assert sol.history.fun.shape == (3, 30)
    assert "2 SUCCESS, 1 NONFINITE" in repr(sol) and "['v']: float64[3, 2]" in repr(sol)
    assert "1 of 3" in sol.message and "c['rows'][1]" in sol.message
    with pytest.raises(ValueError, match="batch"):
        almjax.plot_history(sol)
    first = jax.tree.map(lambda v: np.asarray(v)[0], sol)
    assert "status: SUCCESS" in repr(first) and almjax.plot_history(first).lines


def test_nothing_is_in_the_program_when_off():
    program = lambda **on: (
        jax.jit(lambda: almjax.solve(jnp.sum, None, 1.0, **on).x).lower().as_text()
    )
    assert "callback" not in program()
    assert "callback" in program(verbose=True)


def test_repr(recorder):
    sol = run()
    assert f"status: SUCCESS\n    steps: {sol.steps}\n    fun: -2\n" in repr(sol)
    assert "['v']: [-1. -1.]" in repr(sol)
    assert "status=()" in repr(jax.tree.map(jnp.shape, sol))

    def inspect(sol):
        assert "status=" in repr(sol)
        with pytest.raises(TypeError, match="outside jit"):
            _ = sol.message

    jax.eval_shape(inspect, sol)


def test_plot_history(recorder, monkeypatch):
    sol = run()
    ax = almjax.plot_history(sol)
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert ax.get_yscale() == "log" and ax.get_title() == f"SUCCESS after {sol.steps} steps"
    assert_array_equal(curves["feasibility"], sol.history.feasibility[: sol.steps + 1])
    assert "barrier" not in curves
    assert almjax.plot_history(sol, ax) is ax

    with pytest.raises(ValueError, match="history="):
        almjax.plot_history(almjax.Solution(**vars(sol) | {"history": None}))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        almjax.plot_history(sol)
