"""`args` and `x0` that are split over devices."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
import almjax

mesh = jax.make_mesh((2,), ("data",), (AxisType[sys.argv[1]],))
place = lambda v: jax.device_put(np.float32(v), NamedSharding(mesh, PartitionSpec("data")))
cost = lambda x, data: jnp.sum((data.reshape(2, 4) - x[:, None]) ** 2) + data[0]
total = lambda x, data: x[0] + x[1] - 9
solve = lambda x0, data: almjax.solve(cost, total, x0, (data,), bounds=(x0 - 9, None)).x
x0, data = place([1, 1]), place(range(8))

np.testing.assert_allclose(solve(x0, data), [2.5, 6.5], atol=1e-3)
with jax.set_mesh(mesh):
    slope = jax.jit(jax.grad(lambda data: solve(x0, data) @ np.float32([1, 0])))(data)
    plain = jax.grad(lambda data: solve(x0, data) @ np.float32([1, 0]))(data)
np.testing.assert_allclose([slope, plain], [[1 / 8] * 4 + [-1 / 8] * 4] * 2, atol=1e-3)
"""


@pytest.mark.parametrize("axes", ["Explicit", "Auto"])
def test_a_solve_and_its_gradient_on_two_devices(axes):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    command = [sys.executable, "-c", SCRIPT, axes]
    subprocess.run(command, check=True, env=os.environ | {"XLA_FLAGS": flags})
