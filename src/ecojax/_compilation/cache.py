"""The one cache of traced and compiled programs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")
# A model that is used in every way has about 30 entries. An executable takes up to some hundred memory mappings, of
# which Linux allows a process 65,000.
CAPACITY = 256


class _Cache:
    """The entries in order of their last use."""

    def __init__(self) -> None:
        self.entries: OrderedDict[Hashable, Any] = OrderedDict()
        self.lock = threading.RLock()

    def cache_clear(self) -> None:
        with self.lock:
            self.entries.clear()


_cache = _Cache()
register_backend_cache(_cache, "ecojax")


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gives, unless that is still kept under `key`.

    A user's function enters a key only as the program that it was traced to, never by its identity.
    """
    with _cache.lock:
        if key in _cache.entries:
            _cache.entries.move_to_end(key)
            return _cache.entries[key]
        value = _cache.entries[key] = make()
        while len(_cache.entries) > CAPACITY:
            _cache.entries.popitem(last=False)
        return value


def clear_caches() -> None:
    """Free all compiled code, JAX's own included, so that every model's equations are read afresh."""
    jax.clear_caches()
