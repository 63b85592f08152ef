"""Notice that a function may compute something else than when it was traced."""

import enum
import functools
import sys
import types
import zlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._transforms.jit import ByIdentity

_VALUES = frozenset({type(None), bool, int, float, complex, str, bytes, range})
_LIBRARIES = frozenset(
    {"almjax", "chex", "jax", "jaxlib", "numpy", "optax", *sys.stdlib_module_names} - {"types"}
)
_MOST_OBJECTS = 2000  # Walked for one snapshot. The rest count by identity, as under `jax.jit`.


def is_value(leaf: Any) -> bool:
    """Whether a leaf is immutable, and equal only to leaves that act alike."""
    return type(leaf) in _VALUES or isinstance(leaf, (enum.Enum, np.dtype))


def is_function(leaf: Any) -> bool:
    """Whether a leaf is code, as opposed to an object with a state that its methods may read."""
    if isinstance(leaf, (types.FunctionType, functools.partial, type, types.ModuleType)):
        return True
    return callable(leaf) and type(leaf).__module__.partition(".")[0] in ("jax", "jaxlib")


class Snapshot:
    """What some functions can read: closures, defaults, globals, and what those hold in turn.

    It keeps no function alive. `before` is one from before they ran: a list that they have
    lengthened since is their log, and no input.
    """

    def __init__(self, functions: Iterable[Any], before: "Snapshot | None" = None) -> None:
        self._logs: set[int] = set()
        self._lengths: dict[int, int] = {}
        self._marks = self._walk(functions, before._lengths if before else {})

    def holds_for(self, functions: Iterable[Any]) -> bool:
        return self._walk(functions, {}) == self._marks

    def _walk(self, functions: Iterable[Any], lengths: dict[int, int]) -> list[Any]:
        marks: list[Any] = []
        seen, waiting = set(self._logs), list(functions)
        while waiting:
            item = waiting.pop()
            kind, place = type(item), id(item)
            if kind is list:
                self._lengths.setdefault(place, len(item))
                if len(item) > lengths.get(place, len(item)):
                    self._logs.add(place)
                    seen.add(place)
            if kind in _VALUES:
                marks += kind, item if item == item else "nan"
            elif kind is types.ModuleType or place in seen or len(seen) > _MOST_OBJECTS:
                marks.append(place)
            else:
                seen.add(place)
                mark, contents = _inspect(item)
                marks.append(mark)
                waiting += contents
        return marks


def _inspect(item: Any) -> tuple[Any, Iterable[Any]]:
    """What identifies an object, and the objects that it holds."""
    if isinstance(item, types.FunctionType):
        cells = []
        for cell in item.__closure__ or ():
            try:  # noqa: SIM105 (this runs at every call of `solve`)
                cells.append(cell.cell_contents)
            except ValueError:  # Not assigned yet.
                pass
        cells += item.__defaults__ or ()
        cells += (item.__kwdefaults__ or {}).values()
        if not _is_library(item.__module__):
            cells += map(item.__globals__.get, _names(item.__code__))
        return id(item.__code__), cells
    if isinstance(item, (np.ndarray, np.generic)):
        content = 0 if item.dtype.hasobject else zlib.crc32(np.ravel(item, "K").view(np.uint8))
        return (item.shape, item.dtype, item.strides, content), ()
    if isinstance(item, jax.Array):
        return id(item) if isinstance(item, jax.core.Tracer) else ByIdentity(item), ()
    if isinstance(item, (tuple, list)):
        return len(item), item[:_MOST_OBJECTS]
    if isinstance(item, dict):
        return len(item), [*item, *item.values()][:_MOST_OBJECTS]
    if isinstance(item, functools.partial):
        return None, (item.func, item.args, item.keywords)
    if isinstance(item, types.MethodType):
        return None, (item.__func__, item.__self__)
    owner = item if isinstance(item, type) else type(item)
    if _is_library(owner.__module__):
        return id(item), ()
    attributes = getattr(item, "__dict__", {})
    public = [value for name, value in attributes.items() if not name.startswith("__")]
    return id(item), [*public, attributes.get("__call__"), owner]


@functools.lru_cache(1024)
def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals that the code, or a function defined in it, may read."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))
