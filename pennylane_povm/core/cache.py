"""The one cache: what was used longest ago goes first."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

_LOCK = Lock()  # held only for moments, so all caches share it and can be pickled


class Cache(Generic[Value]):
    """Holds up to `most` values; or with `size`, values whose sizes sum to that, and the newest."""

    def __init__(self, most: int, size: Callable[[Value], int] | None = None) -> None:
        self._most, self._size = most, size
        self._values: dict[Hashable, Value] = {}

    def __len__(self) -> int:
        return len(self._values)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value under this key, which is made if there is none."""
        with _LOCK:
            found = self._values.get(key, self)
        value: Any = make() if found is self else found
        self.put(key, value)
        return value

    def put(self, key: Hashable, value: Value) -> None:
        """Keep a value as the newest."""
        with _LOCK:
            values = self._values
            values.pop(key, None)
            values[key] = value
            while len(values) > 1 and self._most < (
                sum(map(self._size, values.values())) if self._size else len(values)
            ):
                del values[next(iter(values))]

    def pop(self, key: Hashable) -> Value | None:
        """Take the value out, if there is one."""
        with _LOCK:
            return self._values.pop(key, None)
