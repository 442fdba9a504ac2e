"""Numba's cache of compiled code, made to survive read-only installs, full disks and power cuts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `numba.njit(cache=True)`. A damaged cache is rebuilt; with none, each run compiles anew."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = njit(cache=True, **options)(function)
        except (RuntimeError, OSError):  # Numba found no folder that it can write to.
            return njit(**options)(function)
        # Numba has no public hook for this. Should it rename the attribute, only the forgiveness is lost.
        if hasattr(compiled, "_cache"):
            compiled._cache = _ForgivingCache(compiled._cache)
        return compiled

    return decorate


class _ForgivingCache:
    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *key: Any) -> Any:
        try:
            return self._cache.load_overload(*key)
        except Exception:  # A cut file can fail in any way.
            with suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*entry)
