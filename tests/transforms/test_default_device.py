"""Plain calls when an accelerator is the default device. A second CPU device stands in for it."""

import os
import subprocess
import sys

import jax
from numpy.testing import assert_allclose

import almjax
from almjax._core import devices

SOURCE = """
import warnings
import jax, jax.numpy as jnp, numpy as np, almjax
from numpy.testing import assert_allclose
from almjax._core import devices
from almjax._transforms.executable import Executable
from almjax._transforms.jit import jit_numbers

cpu, gpu = jax.devices()
devices._is_cpu = lambda device: device == cpu
jax.config.update("jax_default_device", gpu)

compiled, runs, run_compiled = [], [], Executable._run_compiled


def note_compilation(event, *_, fun_name="", **__):
    if "backend_compile" in event:
        compiled.append((fun_name, jax.config.jax_default_device))


def note_run(self, *arrays):
    results = run_compiled(self, *arrays)
    runs.append((len(results), *results[0].devices()))
    return results


def programs():
    found = {device for _, device in runs}
    runs.clear()
    return found


jax.monitoring.register_event_duration_secs_listener(note_compilation)
Executable._run_compiled = note_run

# A small solve and its gradient compile nothing for the accelerator, and return arrays on it.
target, key = jax.device_put(np.float32([1, 2])), jax.random.key(0)
f = lambda x, target, key: (jnp.sum(jnp.cosh(x - target)), jax.random.split(key))
solve = lambda target: almjax.solve(f, None, np.zeros(2), (target, key), has_aux=True)
compiled.clear()
sol = solve(target)
assert all(device == cpu for _, device in compiled) and not programs()
assert all(leaf.devices() == {gpu} for leaf in jax.tree.leaves(sol)) and not sol.x.committed
assert_allclose(sol.x, target)
assert_allclose(jax.grad(lambda target: solve(target).x[1])(target), [0, 1], atol=1e-6)
assert not programs()

# A small program that is called often is compiled for the CPU.
often = jit_numbers(lambda x: jnp.cos(x[0]) + x)
results = [often(target) for _ in range(10_000)]
assert programs() == {cpu} and results[-1].devices() == {gpu} and not results[-1].committed
assert_allclose(results[-1], results[0], rtol=1e-6)

# A large program is compiled for the accelerator.
assert jit_numbers(lambda x: jnp.cos(x))(np.zeros(2_000_000)).devices() == {gpu}
assert programs() == {gpu}

# So is a small one that calls a kernel of the user's.
from jax.experimental import pallas

def double(x, out):
    out[...] = 2 * x[...]

like = jax.ShapeDtypeStruct((2,), np.float32)
kernel = jit_numbers(lambda x: pallas.pallas_call(double, like, interpret=True)(x))
assert_allclose(kernel(target), [2, 4])
assert programs() == {gpu}

# `minimize` compiles nothing for the accelerator on a small model, whose data lie there.
compiled.clear()
assert_allclose(almjax.minimize(lambda x, t: jnp.sum(jnp.cosh(x - t)), [0, 0], (target,)).x, [1, 2])
assert all(device == cpu for _, device in compiled) and not programs(), compiled

# A function in NumPy keeps the solver on the CPU, however large the rest of the model is. The
# solver's program is the one with many results.
data = jax.device_put(np.linspace(0, 2, 3_000_000), gpu)
row = {"type": "eq", "fun": lambda x: float(np.asarray(x)[1]) - 3}
fun = lambda x, data: jnp.mean(jnp.cosh(x[0] - data)) + x[1] ** 2
with warnings.catch_warnings(action="ignore"):
    result = almjax.minimize(fun, [0, 0], (data,), constraints=row)
assert_allclose(result.x, [1, 3], atol=1e-5)
assert max(runs, key=lambda run: run[0])[1] == cpu and jnp.zeros(1).devices() == {gpu}
"""


def test_without_a_cpu_the_default_device_serves_as_the_host(monkeypatch):
    def only_the_default(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(devices, "_is_cpu", lambda device: False)
    monkeypatch.setattr(jax, "local_devices", only_the_default)
    assert_allclose(almjax.solve(lambda x: (x - 2) ** 2, x0=0.0).x, 2)


def test_small_plain_calls_stay_on_the_cpu():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SOURCE], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
