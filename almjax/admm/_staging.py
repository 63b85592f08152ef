"""From a block, as the user describes it, to staged code, and from that to a term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import PyTree, check_objective, check_real, check_shapes
from .._core.layout import Layout
from .._core.precision import Precision
from .._core.record import record, static
from .._core.rounded_data import data_error, may_be_rounded
from .._core.trees import is_numeric
from .._inputs.staging import Staged, stage
from .._inputs.variables import FixedLeaves
from ._blocks import Block, Projection, Prox, Quadratic
from ._coupling import Coupling
from ._groups import Groups
from ._proximal import ProximalTerm
from ._quadratic import QuadraticTerm
from ._separable import find_groups
from ._smooth import SmoothTerm
from ._term import Term


def check_block(name: str, block: Any) -> None:
    if not (isinstance(block, Prox | Projection | Quadratic) or callable(block)):
        raise TypeError(
            f"{name} must be a function, a Prox, a Projection or a Quadratic, "
            f"not {type(block).__name__}."
        )


@record
class _Call:
    """Any kind of block, as one function of x, a step and the arrays that are one block's own."""

    rest: FixedLeaves
    """The block and its data, without those arrays."""

    def __call__(self, x: PyTree, step: Array, own: list[Array], *args: Any) -> Any:
        block, *data = self.rest.rejoin(own)
        if isinstance(block, Quadratic):
            return block.P, block.q
        if isinstance(block, Prox):
            return block.function(x, step, *block.params)
        if isinstance(block, Projection):
            return block.function(x, *block.params)
        return block(x, *data, *args)


@record
class StagedBlock:
    function: Staged
    kind: type = static()
    """Of the term that it makes."""
    seen: np.dtype = static()
    """The dtype in which the function takes x and the step."""
    may_be_rounded: bool = static(False)

    def term(
        self, layout: Layout, coupling: Coupling, own: Any = (), groups: Groups | None = None
    ) -> Term:
        """`groups` may be those of an earlier term from this block."""
        dtype = jax.tree.leaves(layout.shapes)[0].dtype
        zero, like = jnp.zeros((), dtype), jnp.zeros(layout.size, dtype)
        call = lambda x, step: self.function(
            layout.unflatten(x.astype(self.seen)), step.astype(self.seen), own
        )
        flat = lambda x, step: layout.flatten(call(x, step), dtype)
        if self.kind is ProximalTerm:
            return ProximalTerm(flat, groups or find_groups(flat, like), coupling)
        if self.kind is SmoothTerm:
            return SmoothTerm(lambda x: flat(x, zero)[0], layout.size, coupling)
        matrix, linear = call(like, zero)
        error = data_error((self.function.parameters, own)) if self.may_be_rounded else 0.0
        matrix = matrix.astype(dtype)
        linear = like if linear is None else layout.flatten(linear, dtype)
        return QuadraticTerm((matrix + matrix.T) / 2, linear, coupling, error)


def stage_block(
    name: str, block: Block, like: PyTree, args: tuple[Any, ...], precision: Precision
) -> StagedBlock:
    """`like` holds the shapes of its variable, all in the dtype that the functions see."""
    leaves, structure = jax.tree.flatten((block,))
    return _stage(
        name,
        block,
        FixedLeaves(leaves, (True,) * len(leaves), structure),
        [],
        like,
        args,
        precision,
    )


def stage_blocks(
    block: Block, data: PyTree, like: PyTree, args: tuple[Any, ...], precision: Precision
) -> tuple[StagedBlock, list[Array]]:
    """One of many blocks f, and the arrays whose leading axis runs over them all."""
    leaves, structure = jax.tree.flatten((block,) if data is None else (block, data))
    first = 0 if data is None else len(jax.tree.leaves(block))
    shared = [k < first or not (is_numeric(v) and jnp.ndim(v)) for k, v in enumerate(leaves)]
    stacked = [v for v, is_shared in zip(leaves, shared, strict=True) if not is_shared]
    counts = set(map(len, stacked))
    if len(counts) != 1 or 0 in counts:
        name, found = "f" if data is None else "data", [v.shape for v in stacked]
        raise ValueError(f"{name} must hold arrays with one leading axis of blocks, not {found}.")
    kept = [v for v, is_shared in zip(leaves, shared, strict=True) if is_shared]
    one = [jax.ShapeDtypeStruct(v.shape[1:], precision.of_data(v.dtype)) for v in stacked]
    rest = FixedLeaves(kept, tuple(shared), structure)
    return _stage("f", block, rest, one, like, args, precision), stacked


def _stage(
    name: str,
    block: Block,
    rest: FixedLeaves,
    own: list[Any],
    like: PyTree,
    args: tuple[Any, ...],
    precision: Precision,
) -> StagedBlock:
    step = jax.ShapeDtypeStruct((), jax.tree.leaves(like)[0].dtype)
    is_smooth = not isinstance(block, Prox | Projection | Quadratic)
    args = args if is_smooth else ()
    function = stage({name: _Call(rest)}, (like, step, own), args, precision=precision)[name]
    if is_smooth:
        check_objective(name, function.output)
        return StagedBlock(function, SmoothTerm, step.dtype)
    check_real(name, function.output)
    if isinstance(block, Quadratic):
        matrix, linear = function.output
        _check_quadratic(name, matrix, linear, Layout(like).size)
        rounded = may_be_rounded(precision, (function.parameters, own))
        return StagedBlock(function, QuadraticTerm, step.dtype, rounded)
    check_shapes(f"The result of {name}", function.output, like)
    return StagedBlock(function, ProximalTerm, step.dtype)


def _check_quadratic(name: str, matrix: Any, linear: PyTree, size: int) -> None:
    if (shape := getattr(matrix, "shape", None)) != (size, size):
        raise ValueError(f"{name}: P must have shape {size, size}, not {shape}.")
    if linear is not None and Layout(linear).size != size:
        raise ValueError(f"{name}: q must have {size} entries, not {Layout(linear).size}.")
