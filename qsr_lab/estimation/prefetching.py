"""A cache of bounded size whose entries can be built ahead of their use, in another thread."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Generic, TypeVar

from qsr_lab.right_of_way import RIGHT_OF_WAY, giving_way

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_LEAST_KEPT = 10
_LINGER_S = 0.5
"""The thread waits this long for more. One that starts as another ends may get a memory pool of its own."""


class PrefetchingCache(Generic[Key, Value]):
    """`build` gives a value and its size in bytes. The least recently used go first; ten always stay."""

    def __init__(self, build: Callable[[Key], tuple[Value, int]], most_bytes: int) -> None:
        self._build, self._most_bytes = build, most_bytes
        self._entries: OrderedDict[Key, tuple[Value, int]] = OrderedDict()
        self._changed = threading.Condition(threading.Lock())
        self._building: set[Key] = set()
        self._wanted: list[Key] = []
        self._is_prefetching = False

    @property
    def bytes(self) -> int:
        return sum(size for _, size in self._entries.values())

    def get(self, key: Key, manner: Callable[[], AbstractContextManager[None]] = nullcontext) -> Value:
        """`manner` is the context in which the entry is built, if it must be."""
        with self._changed:
            while key in self._building:
                RIGHT_OF_WAY.waive()
                self._changed.wait()
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
            self._building.add(key)
        entry = None
        try:
            with manner():
                entry = self._build(key)
            return entry[0]
        finally:
            with self._changed:
                self._building.discard(key)
                self._changed.notify_all()
                if entry is not None:
                    self._entries[key] = entry
                while len(self._entries) > _LEAST_KEPT and self.bytes > self._most_bytes:
                    self._entries.popitem(last=False)

    def prefetch(self, keys: Iterable[Key]) -> None:
        """Build these in turn, in place of any asked for earlier. Returns at once."""
        with self._changed:
            self._wanted = []
            for key in keys:
                if key in self._entries:
                    self._entries.move_to_end(key)
                elif key not in self._building:
                    self._wanted.append(key)
            if self._wanted and self._is_prefetching:
                self._changed.notify_all()
            elif self._wanted:
                self._is_prefetching = True
                # Not a daemon: Python must not shut down under a thread that is inside BLAS.
                threading.Thread(target=self._build_wanted, name="qsr-tiles", daemon=False).start()

    def _build_wanted(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._wanted, _LINGER_S):
                    self._is_prefetching = False
                    return
                key = self._wanted.pop(0)
            with suppress(Exception):  # It is raised again to whoever needs this entry.
                self.get(key, giving_way)
