"""The patterns of a model's Jacobian and Hessian, valid at every point.

Each is read off the program that computes a product, J v or H v: an entry can be nonzero only
if that element of the result can depend on that element of v. Everything else that the program
takes is unknown, apart from its constants. Working on the derivative's program, and not the
model's, means that custom derivative rules count and that linear terms leave no trace in H.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.internals import eval_context, without_dead_code
from .._core.jaxprs import constants_as_arguments, equations
from . import patterns, products
from .interpreter import run
from .patterns import Pattern
from .products import Model
from .values import Value, given


def jacobian_pattern(model: Model, x: Any) -> Pattern:
    """Raises `TooDense` if the pattern, or one on the way to it, is too full to hold."""
    reverse_only = products.is_reverse_only(model, x)
    return _dependence(lambda v, x: products.jacobian_times(model, x, reverse_only)(v), x, x)


def hessian_pattern(model: Model, x: Any) -> Pattern:
    """Symmetric, and valid for all multipliers. Raises `TooDense` like `jacobian_pattern`."""
    reverse_only = products.is_reverse_only(model, x)
    product = lambda v, x, y: products.hessian_times(model, x, y, reverse_only)(v)
    pattern = _dependence(product, x, x, jax.eval_shape(model, x)[1])
    return Pattern(pattern + pattern.T)


def _dependence(function: Callable[..., jax.Array], v: Any, *others: Any) -> Pattern:
    """Which elements of `function(v, *others)` may depend on which elements of v."""
    traced = jax.make_jaxpr(function)(v, *others)
    shape = traced.out_avals[0].size, v.size
    if any(eqn.primitive.name in ("get", "swap", "addupdate") for eqn in equations(traced)):
        # Mutable arrays pass values outside the data flow.
        patterns.allow(shape[0] * shape[1], *shape)
        return Pattern(np.ones(shape, bool))

    # Dead code goes first: it may be dense where the result is not.
    live, _ = without_dead_code(constants_as_arguments(traced), keep_inputs=True)
    arguments = [given(c, var.aval) for c, var in zip(traced.consts, live.invars, strict=False)]
    arguments += [Value(v.shape, pattern=patterns.identity(v.size))]
    arguments += [Value(other.shape) for other in others]
    with eval_context():
        (result,) = run(live, arguments)
    return patterns.empty(*shape) if result.pattern is None else result.pattern.sorted_indices()
