"""`jax.jit` for tests that compile a whole solver and then run it for milliseconds."""

import jax

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function):
    return jax.jit(function, compiler_options=_OPTIONS)
