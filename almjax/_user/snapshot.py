"""Notice that a function may compute something else than when it was traced."""

import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from .contents import VALUES, Unreadable, contents_of
from .reach import Reach, is_trusted, reach_of

_MOST_MARKS = 10_000  # Reading more costs as much as tracing again.
_BY_ANY_NAME = frozenset({"getattr", "hasattr", "vars", "dir", "__dict__", "__getattribute__"})


class Snapshot:
    """What some objects can read: closures, defaults, globals, and what those hold in turn.

    It keeps no function alive. `logs` gives, by identity, lists of which only so many entries
    count.
    """

    def __init__(self, roots: Iterable[Any], logs: dict[int, int] | None = None) -> None:
        self._logs = logs or {}
        self._marks: list[Any] | None = []
        self._lengths: dict[int, int] = {}
        self.arrays: list[np.ndarray] = []
        try:
            self._walk(list(roots), self._marks)
        except Unreadable:
            self._marks = None

    @property
    def is_complete(self) -> bool:
        """Whether everything within reach could be read."""
        return self._marks is not None

    def holds_for(self, roots: Iterable[Any]) -> bool:
        return self.is_complete and Snapshot(roots, self._logs)._marks == self._marks

    def after_running(self, roots: list[Any]) -> "Snapshot | None":
        """The state to watch from now on, or None if no state vouches for the trace.

        Functions that change what they read may do something else next time. Appending to a log
        is harmless, and so are the entries that others append later.
        """
        if not self.is_complete or Snapshot(roots, self._lengths)._marks != self._marks:
            return None
        lengths = Snapshot(roots)._lengths
        after = Snapshot(roots, {k: n for k, n in lengths.items() if n > self._lengths.get(k, n)})
        after.arrays = []
        return after if after.is_complete else None

    def _walk(self, waiting: list[Any], marks: list[Any]) -> None:
        seen: dict[int, tuple[int, Any]] = {}  # It holds each object, so that no id is reused.
        modules: list[tuple[types.ModuleType, set[str]]] = []
        reaches: list[Reach] = []
        while waiting:
            item = waiting.pop()
            kind, place = type(item), id(item)
            if kind in VALUES:
                # As text, NaN equals itself and the two zeros differ.
                marks += kind, item if item and item == item else repr(item)
            elif place in seen:
                marks.append(seen[place][0])
            else:
                seen[place] = len(seen), item
                if kind is list:
                    self._lengths[place] = len(item)
                    item = item[: self._logs[place]] if place in self._logs else item
                elif kind is np.ndarray:
                    self.arrays.append(item)
                elif kind is types.FunctionType and not is_trusted(
                    item.__globals__.get("__name__")
                ):
                    reaches.append(reach := reach_of(item.__code__))
                    if reach.goes_outside:
                        raise Unreadable
                    scope, builtins = item.__globals__, item.__builtins__
                    waiting += [scope.get(name, builtins.get(name)) for name in reach.globals]
                elif isinstance(item, types.ModuleType) and not is_trusted(item.__name__):
                    modules.append((item, set()))
                mark, contents = contents_of(item)
                marks.append(mark)
                waiting += contents
                if len(marks) + len(waiting) > _MOST_MARKS:
                    raise Unreadable
            if modules and not waiting:
                waiting += _attributes(modules, reaches)


def _attributes(
    modules: Iterable[tuple[types.ModuleType, set[str]]], reaches: list[Reach]
) -> list[Any]:
    """Those that any code names and that are still unread. A module may be handed to any code."""
    names = set().union(*(reach.names for reach in reaches))
    found: list[Any] = []
    for module, done in modules:
        attributes = vars(module)
        is_computed = "__getattr__" in attributes or type(module) is not types.ModuleType
        if is_computed or not names.isdisjoint(_BY_ANY_NAME):
            raise Unreadable
        for name in sorted((names - done) & attributes.keys()):
            found += name, attributes[name]
            done.add(name)
    return found
