"""How a solve behaves under `jit`, `vmap` and `grad`, and on each platform."""
