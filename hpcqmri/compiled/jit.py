"""All numba options, and how kernels are compiled or loaded."""

import contextlib
import fcntl
import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from hpcqmri.compiled.aliases import Dispatcher, Signature
from hpcqmri.compiled.entries import Entries
from hpcqmri.compiled.shortcuts import HelperCompiler, VectorCompiler, load_kernels_directly, pruned_or_plain
from hpcqmri.compiled.sources import source_digest
from hpcqmri.core.user_cache import own_folder

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("hpcqmri")

# Not fastmath=True, which would let the compiler delete the checks for NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
int64: Callable[[int], int] = numba.int64  # a literal argument would compile a helper once more, for that value


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It borrows its arrays, so it must not allocate any.

    It is inlined, as a call would copy seven words for every array in its arguments.
    """
    return numba.njit(
        **_OPTIONS,
        _nrt=False,
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=pruned_or_plain(HelperCompiler),
    )(function)


def _enable_cache(dispatcher: Dispatcher, folder: Path, name: str) -> None:
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher.enable_caching()
    except (RuntimeError, OSError):  # numba can't write its test file
        return
    finally:
        numba.config.CACHE_DIR = users_setting
    dispatcher._cache._cache_file = Entries(folder, name)
    load_kernels_directly(dispatcher._cache)


def kernel(function: Function) -> Function:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    return _cached(numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function))


def vector_kernel(function: Function) -> Function:
    """Make a kernel that writes out its own vectors, and allocates no array. It compiles sooner than a `kernel`."""
    compiler = pruned_or_plain(VectorCompiler)
    return _cached(numba.njit(**_OPTIONS, no_cfunc_wrapper=True, _nrt=False, pipeline_class=compiler)(function))


def _cached(dispatcher: Dispatcher) -> Dispatcher:
    """Give a kernel a cache on disk, whose folder is made only when the kernel is first called."""
    function = dispatcher.py_func
    compile_or_load = dispatcher.compile
    name = f"{function.__module__}.{function.__name__}"
    digest = source_digest(function.__code__.co_filename)  # now, while the files are those that were imported

    @functools.cache
    def cache_folder() -> Path | None:
        folder = own_folder(f"kernels/{digest}")
        if folder:
            _enable_cache(dispatcher, folder, name)
        return folder

    def one_process_at_a_time(signature: Signature) -> object:
        # So that of the processes that start together, one compiles and the others load.
        with global_compiler_lock, contextlib.ExitStack() as stack:
            folder = cache_folder()
            if folder:
                with contextlib.suppress(OSError):
                    lock_file = stack.enter_context((folder / f"{name}.lock").open("a"))
                    fcntl.flock(lock_file, fcntl.LOCK_EX)
            return compile_or_load(signature)

    dispatcher.compile = one_process_at_a_time
    return dispatcher


class _CompileNotice(event.Listener):
    """Tells the user, once, why the first run is slow."""

    said = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.said and str(compilation.data["dispatcher"].py_func.__module__).startswith("hpcqmri"):
            self.said = True
            log.info("Compiling kernels for this machine; later runs take them from the cache.")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
