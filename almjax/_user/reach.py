"""What a piece of Python code can read, as far as its instructions tell."""

import dis
import functools
import itertools
import types
from typing import NamedTuple

# Libraries whose results depend on their arguments alone. Their own globals are not watched.
_TRUSTED = frozenset(
    {"almjax", "chex", "jax", "jaxlib", "ml_dtypes", "numpy", "optax", "scipy"}
    | {"diffrax", "equinox", "flax", "jaxtyping", "lineax", "optimistix"}
    | {"abc", "argparse", "builtins", "collections", "contextlib", "copy", "dataclasses", "enum"}
    | {"cmath", "fractions", "functools", "itertools", "math", "numbers", "operator", "types"}
    | {
        "inspect",
        "typing",
        "warnings",
        "_abc",
        "_collections",
        "_functools",
        "_operator",
        "_warnings",
    }
)
# The ways out of them: to files, to code in strings, and to NumPy's global generator.
_OUTSIDE = frozenset(
    {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "random", "rvs"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "loadmat", "load_npz", "io"}
)


class Reach(NamedTuple):
    globals: tuple[str, ...]
    names: frozenset[str]
    """Of globals and attributes."""
    goes_outside: bool
    """Whether it may read what no object within its reach holds."""


@functools.lru_cache(1024)
def is_trusted(module: str | None) -> bool:
    return str(module).partition(".")[0] in _TRUSTED


def is_way_out(function: object) -> bool:
    """Whether a library's function or module reads the outside, whatever its alias."""
    name = getattr(function, "__name__", "")
    return name in _OUTSIDE or name.startswith(("numpy.random", "scipy.io"))


@functools.lru_cache(4096)
def reach_of(code: types.CodeType) -> Reach:
    """Of the code, and of the functions defined in it."""
    inner = [reach_of(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    loaded = {name for reach in inner for name in reach.globals}
    outside = any(reach.goes_outside for reach in inner)
    for last, step in itertools.pairwise(dis.get_instructions(code)):
        if step.opname == "IMPORT_NAME":
            outside |= not is_trusted(step.argval) or not _OUTSIDE.isdisjoint(
                step.argval.split(".")
            )
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            loaded.add(step.argval)
        elif step.opcode in dis.hasname and step.argval in _OUTSIDE:
            outside |= last.argval != "jax"  # `jax.random` is pure.
    names = frozenset(code.co_names).union(*(reach.names for reach in inner))
    return Reach(tuple(sorted(loaded)), names, outside)
