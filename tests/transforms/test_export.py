"""A solver that is stored by `jax.export`, and loaded elsewhere."""

import subprocess
import sys

import jax
import jax.numpy as jnp

import almjax

LOAD = """
import sys, pathlib, jax, numpy as np, almjax
jax.config.update("jax_enable_x64", True)
solver = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes()))
radii = np.linspace(1, 2, 37)
sol = solver.call(radii)
assert type(sol) is almjax.Solution and sol.success.all() and "37 SUCCESS" in repr(sol)
assert np.allclose(sol.x[:, 0], -radii / 2**0.5) and sol.history.fun.shape == (37, 3)
assert np.allclose(sol.multipliers.eq, -(0.5**0.5) / radii)
"""


def test_a_batch_of_any_size_returns_its_whole_solution_in_a_new_process(tmp_path):
    circle = lambda r: almjax.solve(jnp.sum, lambda x: x @ x - r**2, [-2.0, 0.5], history=3)
    radii = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    path = tmp_path / "solver"
    path.write_bytes(jax.export.export(jax.jit(jax.vmap(circle)))(radii).serialize())
    subprocess.run([sys.executable, "-c", LOAD, path], check=True)
