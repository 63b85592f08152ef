"""The four cones, and their product over flat vectors."""

from .exponential import Exponential
from .nonnegative import Nonnegative
from .product import Product
from .second_order import SecondOrder
from .semidefinite import Semidefinite

__all__ = ["Exponential", "Nonnegative", "Product", "SecondOrder", "Semidefinite"]
