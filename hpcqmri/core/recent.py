"""Keeping the last few results of a costly function whose arguments can't be hashed."""

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values that were last asked for, by name. Threads share them."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._values: dict[str, Value] = {}

    def get(self, name: str, make: Callable[[], Value]) -> Value:
        """Return the value of this name, which is made unless it is still held."""
        value = self._values.get(name)
        if value is None:
            self.keep_last(self._count - 1)  # first, so that the old and the new never fill the memory together
            value = make()
        self._values.pop(name, None)
        self._values[name] = value
        self.keep_last(self._count)
        return value

    def keep_last(self, count: int) -> None:
        """Forget all but the newest `count` values."""
        # No lock, as a finalizer may call this at any moment. A race costs only a value that is made twice.
        newest_first = list(reversed(self._values.copy()))
        for name in newest_first[count:]:
            self._values.pop(name, None)
