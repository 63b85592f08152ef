"""Run a traced program on NumPy, so that a plain call need not wait for the compiler."""
