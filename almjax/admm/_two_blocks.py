"""The staged problem of `solve`, and the flat one that it poses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.layout import Layout
from .._core.record import record, static
from .._core.rounded_data import data_error
from .._inputs.staging import Staged
from ._coupling import IDENTITY, Coupling, from_function, from_matrix, multiple_of_identity
from ._groups import Groups
from ._quadratic import QuadraticTerm
from ._smooth import SmoothTerm
from ._splitting import SeparableSide, Side, Splitting
from ._staging import StagedBlock


@record
class Half:
    """A block with its operator: a scalar, a matrix or a staged function."""

    block: StagedBlock
    operator: Any
    layout: Layout

    def coupling(self) -> Coupling:
        like = jax.tree.leaves(self.layout.shapes)[0]
        if isinstance(self.operator, Staged):
            flat = lambda v: Layout.flatten(
                self.operator(self.layout.unflatten(v.astype(self.block.seen))), like.dtype
            )
            return from_function(flat, self.layout.size, like.dtype)
        operator = jnp.asarray(self.operator).astype(like.dtype)
        return (
            from_matrix(operator, like.shape) if operator.ndim else multiple_of_identity(operator)
        )

    def side(self) -> Side:
        coupling = self.coupling()
        seen = IDENTITY if coupling.is_diagonal else coupling
        return Side(self.block.term(self.layout, seen), coupling)


@record
class TwoBlocks:
    first: Half
    second: Half
    c: Array
    may_be_rounded: bool = static()

    def pose(self) -> Splitting:
        sides = self.first.side(), self.second.side()
        exact = {
            k: side.term.groups
            for k, side in enumerate(sides)
            if side.term.groups is not None and side.coupling.is_diagonal
        }
        groups = Groups.common(self.c.size, list(exact.values()))
        by_row = exact and groups.number > 1 and all(side.term.takes_any_rhos for side in sides)
        separable = SeparableSide(max(exact), groups.alone) if by_row else None
        is_curved = any(isinstance(side.term, SmoothTerm) for side in sides)
        problem = Splitting(*sides, self.c, groups.mean, separable, is_curved)
        if not self.may_be_rounded:
            return problem
        matrices = [side.term.matrix for side in sides if isinstance(side.term, QuadraticTerm)]
        matrices += [self.first.operator, self.second.operator]
        return problem._replace(error=data_error(self), matrix_error=data_error(matrices))
