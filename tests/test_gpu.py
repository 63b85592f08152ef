"""A GPU agrees with the CPU, and the command that checks and times it works without one."""

import functools
import os
import subprocess
import sys
import time

import accelerator
import accelerator_checks as checks
import accelerator_problems as problems
import numpy as np
import pytest
from accelerator import Row
from compiling import traced
from numpy.testing import assert_allclose


@pytest.mark.gpu
@pytest.mark.parametrize(("name", "precision"), checks.CHECKS)
def test_a_gpu_agrees_with_the_cpu(name, precision):
    assert checks.check(name, precision) <= checks.tolerance(name, precision)


@pytest.mark.parametrize(
    "name", [name for name in checks.SOLVES | checks.CALLS if name != "solve_batch"]
)
def test_each_problem_is_solved_on_the_cpu(name):
    """`compare` refuses a reference that failed, or whose x or gradient is zero or NaN."""
    expected = checks.reference(name, "float64")
    assert checks.compare(expected, expected, 0) == 0


GOOD = checks.Outcome(np.array([1.0, 2]), np.array([0, 0]), np.array([3.0, 4]))


@pytest.mark.parametrize(
    ("found", "expected", "message"),
    [
        ({"x": [1, 2.001]}, {}, "x differs"),
        ({"x": [1, np.nan]}, {}, "x differs"),
        ({"gradient": [3.001, 4]}, {}, "gradient differs"),
        ({"gradient": [np.nan, 4]}, {"gradient": [np.nan, 4]}, "gradient differs"),
        ({"status": [0, 5]}, {}, "statuses are"),
        ({"status": [0, 5]}, {"status": np.array([0, 5])}, "reference failed"),
    ],
)
def test_the_comparison_notices(found, expected, message):
    with pytest.raises(AssertionError, match=message):
        checks.compare(GOOD._replace(**found), GOOD._replace(**expected), 1e-5)


@pytest.mark.parametrize("family", problems.FAMILIES)
def test_each_timed_family_is_solved_and_its_peer_agrees(family):
    draw, solvers = problems.FAMILIES[family]
    (data,) = draw(1)
    ours, *peers = (traced(solve)(data) for solve in solvers.values())
    assert ours.success and np.array_equal(data, draw(5)[0])
    for theirs in peers:
        assert theirs.success
        assert_allclose(np.append(theirs.x, theirs.fun), np.append(ours.x, ours.fun), atol=1e-5)


def test_the_command_at_a_tiny_size():
    words = "check least_squares, float32", "fit × 4 with gradient, almjax, float64, one", "qpax"
    command = [sys.executable, accelerator.__file__, "--tiny", "--jobs=1", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    _, check, *timings, last = done.stdout.splitlines()
    assert "agrees with the CPU" in check and last == "0 of 3 rows failed"
    assert all("100.00% solved" in line and "100.00% of gradients" in line for line in timings)


def test_a_row_that_raises_or_crashes_loses_no_other():
    rows = [
        Row("raises", functools.partial(int, "x")),
        Row("crashes", functools.partial(os._exit, 3)),
        Row("timed", functools.partial(functools.partial, str, "result")),
    ]
    raises, crashes, timed = accelerator.results(rows, seconds=300, jobs=1)
    assert raises[1] == "FAILED" and "ValueError" in raises[2]
    assert crashes[1] == "FAILED" and "status 3" in crashes[2]
    assert timed[1] == "ok" and timed[2].startswith("result")


def test_rows_are_given_up_when_time_runs_out():
    rows = [Row(name, functools.partial(time.sleep, 600)) for name in ("hangs", "waits")]
    found = list(accelerator.results(rows, seconds=5, jobs=1))
    assert [line[:2] for line in found] == [("hangs", "FAILED"), ("waits", "FAILED")]
    assert all("out of time" in line[2] for line in found)
