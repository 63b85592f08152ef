"""How much memory a program needs on an accelerator, counted from its equations."""

import weakref
from typing import Any

from jax.extend import core

from .._core.jaxprs import last_uses, opened
from .._core.platforms import accelerator_version

_peaks: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def peak_bytes(program: Any) -> int:
    """Return the most bytes that the arrays which a program computes take up at one time.

    The equations are taken in order, and none is fused with another. Arguments and constants do
    not count, since the members of a batch may share them.
    """
    if (jaxpr := opened(program)) not in _peaks:
        spent, live = last_uses(jaxpr), {}
        read = {var for variables in spent.values() for var in variables}
        peak = total = 0
        for place, eqn in enumerate(jaxpr.eqns):
            live.update({var: _bytes(var.aval) for var in eqn.outvars if var in read})
            total += sum(live.get(var, 0) for var in eqn.outvars)
            peak = max(peak, total + _within(eqn))
            total -= sum(live.pop(var, 0) for var in spent.get(place, ()))
        _peaks[jaxpr] = peak
    return _peaks[jaxpr]


def _within(eqn: Any) -> int:
    """Return the peak of the programs that an equation runs, one after another."""
    version = accelerator_version(eqn)
    inner = core.jaxprs_in_params(eqn.params) if version is None else [version]
    return max(map(peak_bytes, inner), default=0)


def _bytes(aval: Any) -> int:
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
