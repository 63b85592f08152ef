"""Which linear solver ran, and on what kind of problem."""

from typing import Any, NamedTuple

import numpy as np

# A solution stores a position in this tuple, so names are only ever appended.
_SOLVERS = None, "Dense", "Sparse", "MatrixFree"


class Size(NamedTuple):
    """None stands for what is not known."""

    variables: int | None
    rows: int | None
    nonzeros: int | None


class Summary(NamedTuple):
    linear_solver: str | None = None
    size: Size = Size(None, None, None)
    has_kinks: bool = False
    uses_bfgs: bool = False
    bits: int = 0
    """Those of the arithmetic: 32 or 64. It is 0 in a solution stored before they were."""

    def packed(self) -> np.ndarray:
        """As numbers, so that solutions from different solvers are pytrees of one structure."""
        flags = self.bits + self.uses_bfgs  # The even number leaves the last bit free.
        numbers = _SOLVERS.index(self.linear_solver), *self.size, self.has_kinks, flags
        return np.array([-1 if v is None else v for v in numbers], np.int32)

    @classmethod
    def unpacked(cls, packed: Any) -> "Summary":
        """That of the first member of a batch. All members share it."""
        members = np.asarray(packed).reshape(-1, 6)
        if not members.size:
            return cls()
        solver, *size, has_kinks, flags = map(int, members[0])
        return cls(
            _SOLVERS[solver],
            Size(*(None if v < 0 else v for v in size)),
            bool(has_kinks),
            bool(flags % 2),
            flags - flags % 2,
        )

    def __str__(self) -> str:
        counts = (
            f"{count:,} {noun[:-1] if count == 1 else noun}"
            for noun, count in self.size._asdict().items()
            if count is not None
        )
        hessian = ["Hessian by BFGS"] * self.uses_bfgs
        return ", ".join([*counts, f"linear solver {self.linear_solver}", *hessian])
