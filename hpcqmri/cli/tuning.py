"""Settings of the whole process, which the command may change and a library may not."""

import contextlib
import ctypes
import gc
import importlib
import os
import sys
from types import ModuleType

_ALLOCATIONS_PER_SWEEP = 200_000
_UNUSED_NUMPY = ("f2py", "testing", "polynomial", "ctypeslib")
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the names of glibc's options


def tune_process() -> None:
    """Before NumPy is imported. Together these take a fifth off a light job."""
    # Importing and compiling make many lasting objects, among which Python would keep looking for cycles.
    gc.set_threshold(_ALLOCATIONS_PER_SWEEP)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads spin
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or it reads every installed package's metadata
    # A freed array's memory serves the next one, in place of pages that the system must clear.
    with contextlib.suppress(AttributeError):  # only glibc has it
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 << 20)
        set_option(_TRIM_THRESHOLD, 128 << 20)
        set_option(_ARENA_MAX, 1)  # whichever thread asks


def _imported_on_use(name: str) -> ModuleType:
    def look_up(attribute: str) -> object:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(name), attribute)

    stand_in = ModuleType(name)
    vars(stand_in)["__getattr__"] = look_up
    return stand_in


def spare_unused_imports() -> None:
    """Keep the libraries from importing what no command uses. Imports are most of a light job."""
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]  # numba would, to trace its own tests
    import numpy

    for name in _UNUSED_NUMPY:  # SciPy touches each of NumPy's attributes
        vars(numpy).setdefault(name, _imported_on_use(f"numpy.{name}"))
    if "pydicom" not in sys.modules:  # nibabel would, for header extensions
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]


class QuickExit:
    """A handler for `atexit` that ends the process before Python takes each library apart."""

    status: int | None = None

    def __call__(self) -> None:
        if self.status is not None:
            with contextlib.suppress(OSError, ValueError, AttributeError):  # Python reports output that is lost
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(self.status)
