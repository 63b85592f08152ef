"""A model's long formulas as single kernels, for a CPU.

XLA gives each result of a kernel a loop of its own. So for a formula with many results, such as a
Runge-Kutta step, it either stores most intermediate values or works them out many times. Here the
formula is written out entry by entry, and all of its results come from one loop over the stages.
"""

from .program import sharing_work

__all__ = ["sharing_work"]
