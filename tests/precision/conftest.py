import jax
import pytest


@pytest.fixture(autouse=True)
def _as_jax_starts():
    """These tests are about a user who changes no setting. Callbacks read the global one."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
