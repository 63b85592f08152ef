import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Compilation dominates the tests. test_docs.py covers the default settings.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each worker has one core.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share a GPU.
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes many objects that stay, each with a traceback through pytest's deep stack.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """Linux aborts a process that holds 65,530 memory maps, and each compiled kernel takes some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def frozen_heap():
    """A test that collects garbage, as the check for leaks does, need not walk older objects."""
    gc.freeze()
    yield
    gc.unfreeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")


def pytest_sessionfinish():
    """pytest collects garbage several times as it ends, and need not walk all that was traced."""
    gc.freeze()
