import os

# Compilation dominates the tests. test_docs.py covers the default optimisation level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax

jax.config.update("jax_enable_x64", True)
