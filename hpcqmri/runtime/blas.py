"""One BLAS thread for each task, which avoids oversubscription and keeps sums in one order for any workers."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is the whole process's, so runs that overlap share it, and only the last to end restores BLAS."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limits = contextlib.ExitStack()
        self._controller: ThreadpoolController | None = None
        self._modules = 0

    def _apply(self) -> None:
        # The search for libraries is slow, and only an import can have loaded another.
        if self._controller is None or len(sys.modules) != self._modules:
            self._modules = len(sys.modules)
            self._controller = ThreadpoolController()
        elif self._holders:
            return
        self._limits.enter_context(self._controller.limit(limits=1))

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._apply()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limits.close()


one_blas_thread = _Limit().held
