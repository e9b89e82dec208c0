"""Keeping the last few results of a costly function whose arguments can't be hashed."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values that were last asked for, by name. Threads share them, so nobody may change one."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._values: dict[str, Value] = {}
        self._lock = threading.Lock()

    def get(self, name: str, make: Callable[[], Value]) -> Value:
        value = self._values.get(name)
        if value is None:
            self.keep_last(self._count - 1)  # first, so that the old and the new never fill the memory together
            value = make()
        with self._lock:
            self._values.pop(name, None)
            self._values[name] = value
        self.keep_last(self._count)
        return value

    def keep_last(self, count: int) -> None:
        with self._lock:
            while len(self._values) > count:
                del self._values[next(iter(self._values))]
