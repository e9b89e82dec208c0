"""Settings of the whole process, which the command may change and a library may not."""

import contextlib
import ctypes
import gc
import importlib
import os
import sys

_ALLOCATIONS_PER_SWEEP = 200_000
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the names of glibc's options


def tune_process() -> None:
    """Before NumPy is imported. Together these take a fifth off a light job."""
    # Importing and compiling make many lasting objects, among which Python would keep looking for cycles.
    gc.set_threshold(_ALLOCATIONS_PER_SWEEP)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads spin
    # A freed array's memory serves the next one, in place of pages that the system must clear.
    with contextlib.suppress(AttributeError):  # only glibc has it
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 32 << 20)
        set_option(_TRIM_THRESHOLD, 128 << 20)
        set_option(_ARENA_MAX, 1)  # whichever thread asks


def import_nibabel_without_pydicom() -> None:
    """nibabel imports pydicom for header extensions that aren't read here, which takes a tenth of a second."""
    if "pydicom" in sys.modules:
        return
    sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("nibabel")
    finally:
        del sys.modules["pydicom"]
