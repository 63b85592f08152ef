"""A compiled fit, as a function of its start and its arguments."""

import jax

import almjax


def fitter(residuals, **options):
    return jax.jit(lambda x, a: almjax.least_squares(residuals, None, x, a, **options))
