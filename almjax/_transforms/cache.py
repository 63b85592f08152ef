"""A cache that stays bounded."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Drops what was used least recently. Unlike `lru_cache`, it holds on to no `make`."""

    def __init__(self, most: int) -> None:
        self.most, self._lock = most, threading.Lock()
        self.entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (found := self.entries.get(key)) is not None:
                self.entries.move_to_end(key)
                return found
        made = make()  # Outside the lock, as it may take seconds and come here again.
        with self._lock:
            self.entries[key] = made
            while len(self.entries) > self.most:
                self.entries.popitem(last=False)
        return made
