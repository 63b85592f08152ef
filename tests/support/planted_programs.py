"""Quadratic programs with a planted solution, for `admm` and `convex` alike."""

from typing import NamedTuple

import numpy as np

N, M = 6, 12


class Planted(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to Ax ≥ b."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray

    def shifted(self, offset):
        P, q, A, b, x = self
        return Planted(P, q - P @ offset, A, b + A @ offset, x + offset)

    def contradictory(self):
        """Its second row misses the opposite of the first by 1."""
        A, b = self.A.copy(), self.b.copy()
        A[1], b[1] = -A[0], 1 - b[0]
        return self._replace(A=A, b=b)


# Whether the solution has a derivative.
KINDS = {"regular": True, "singular P": True, "vertex": True, "weak": False, "not unique": False}


def planted(seed, kind="regular"):
    rng, count = np.random.default_rng(seed), N if kind == "vertex" else 3
    rank = {"singular P": 4, "vertex": 0, "not unique": 2}.get(kind, 2 * N)
    root, A, x = rng.normal(size=(N, rank)), rng.normal(size=(M, N)), rng.normal(size=N)
    active = np.arange(M) < count
    z, slack = rng.uniform(0.2, 1, (2, M)) * [active, ~active]
    z[0] *= kind != "weak"
    return Planted(root @ root.T, A.T @ z - root @ root.T @ x, A, A @ x - slack, x)


def barely_unbounded(seed, slope):
    """f falls by this share of its terms along a ray that is exact in float32."""
    rng, ray = np.random.default_rng(seed), np.array([1, -1, 2, 0, 1, -1])
    root, A = rng.integers(-2, 3, (N, N)), rng.integers(-3, 4, (M, N))
    for rows in root, A[:2]:
        rows[:, 0] -= rows @ ray
    A, P, x = A * np.where(A @ ray < 0, -1, 1)[:, None], root.T @ root, rng.integers(-8, 8, N) / 4
    q = A[:2].sum(0) / 2 - P @ x
    q = q - slope * (abs(q) @ abs(ray)) * ray / (ray @ ray)
    return Planted(*(np.float32(v) for v in (P, q, A, A @ x - (np.arange(M) >= 2), x)))
