"""Settings of the whole process, which our own commands, jobs and children may change, and a library may not."""

import contextlib
import ctypes
import gc
import os

_ALLOCATIONS_PER_SWEEP = 200_000
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the names of glibc's options


def tune_process() -> None:
    """Tune the collector and the allocator, best before NumPy is imported. That takes a fifth off a light job."""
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
