"""All numba options, and how kernels are compiled or loaded."""

import contextlib
import fcntl
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from hpcqmri.compiled.entries import Entries
from hpcqmri.compiled.sources import source_digest
from hpcqmri.core.user_cache import own_folder

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("hpcqmri")

# Not fastmath=True, which would let the compiler delete the checks for NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
int64: Callable[[int], int] = numba.int64  # a literal argument would compile a helper once more, for that value


class _HelperCompiler(Compiler):
    """A helper is optimised as part of each kernel, so doing that for it alone too only takes time."""

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().compile_extra(function)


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
        pipeline_class=_HelperCompiler,
    )(function)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load a compiled kernel.

    Numba would first import all that it can compile, which takes longer than a light job's fit.
    """
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    dispatcher = numba.njit(**_OPTIONS, no_cfunc_wrapper=True)(function)
    folder = own_folder(f"kernels/{source_digest(function.__code__.co_filename)}")
    if folder is None:
        return dispatcher
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher.enable_caching()
    except (RuntimeError, OSError):  # numba can't write its test file
        return dispatcher
    finally:
        numba.config.CACHE_DIR = users_setting
    entries = Entries(folder, f"{function.__module__}.{function.__name__}")
    dispatcher._cache._cache_file = entries
    dispatcher._cache.load_overload = functools.partial(_load, dispatcher._cache)
    compile_or_load = dispatcher.compile

    def one_process_at_a_time(signature: Any) -> Any:
        # So that of the processes that start together, one compiles and the others load.
        with global_compiler_lock, contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                lock = stack.enter_context((folder / f"{function.__module__}.{function.__name__}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_or_load(signature)

    dispatcher.compile = one_process_at_a_time
    return dispatcher


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, compilation: Any) -> None:
        if not self.said and str(compilation.data["dispatcher"].py_func.__module__).startswith("hpcqmri"):
            self.said = True
            log.info("Compiling kernels for this machine; later runs take them from the cache.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
