"""From a block, as the user describes it, to the term that updates it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._results import check_objective, check_shapes, flatten
from .._user.checks import PyTree
from ._blocks import Block, Projection, Prox, Quadratic
from ._coupling import Coupling
from ._proximal import Proximal
from ._quadratic import Diagonalised, Spectrum, diagonalise
from ._smooth import Smooth
from ._term import Term


def check_block(name: str, block: Any) -> None:
    if not (isinstance(block, Prox | Projection | Quadratic) or callable(block)):
        raise TypeError(
            f"{name} must be a function, a Prox, a Projection or a Quadratic, "
            f"not {type(block).__name__}."
        )


def analyse(name: str, block: Block, x: Array, coupling: Coupling) -> Spectrum | None:
    """The work that is done once for a block."""
    if not isinstance(block, Quadratic):
        return None
    if jnp.shape(block.P) != (x.size, x.size):
        raise ValueError(f"{name}: P must have shape {x.size, x.size}, not {jnp.shape(block.P)}.")
    return diagonalise(_symmetric_part(block, x.dtype), coupling)


def _symmetric_part(block: Quadratic, dtype: Any) -> Array:
    matrix = jnp.asarray(block.P, dtype)
    return (matrix + matrix.T) / 2


def make_term(
    name: str,
    block: Block,
    spectrum: Spectrum | None,
    like: PyTree,
    coupling: Coupling,
    args: tuple[Any, ...],
) -> Term:
    """The term for a block whose variable is shaped and typed `like` this."""
    dtype = jnp.result_type(*jax.tree.leaves(like))
    x, unflatten = flatten(like, dtype)
    if isinstance(block, Quadratic):
        assert spectrum is not None
        linear = jnp.zeros_like(x) if block.q is None else flatten(block.q, dtype)[0]
        if linear.size != x.size:
            raise ValueError(f"{name}: q must have {x.size} entries, not {linear.size}.")
        return Diagonalised(_symmetric_part(block, dtype), linear, spectrum, coupling)
    if isinstance(block, Prox | Projection):

        def prox(v: Array, step: Array) -> Array:
            steps = (step,) if isinstance(block, Prox) else ()
            result = block.function(unflatten(v), *steps, *block.params)
            check_shapes(f"The result of {name}", result, like)
            return flatten(result, dtype)[0]

        return Proximal(prox, coupling)
    check_objective(name, lambda x: block(unflatten(x), *args), x)
    return Smooth(lambda x: jnp.asarray(block(unflatten(x), *args), dtype), coupling)
