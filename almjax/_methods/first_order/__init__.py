"""MALM with an Optax optimizer for its subproblems."""

from .method import FirstOrder

__all__ = ["FirstOrder"]
