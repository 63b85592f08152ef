"""A fit posed either way: as soft rows for `solve`, or for `least_squares`."""

import jax

import almjax


def fitter(how, residuals, **options):
    if how == "solve":
        fit = lambda x, a: almjax.solve(lambda *_: 0.0, residuals, x, a, omega=1.0, **options)
    else:
        fit = lambda x, a: almjax.least_squares(residuals, None, x, a, **options)
    return jax.jit(fit)
