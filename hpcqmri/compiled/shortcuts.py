"""Steps of numba's compiler that our kernels can do without. A first run waits for all the others.

They rest on numba's private names. Where one of those is gone, plain numba serves, and only starts more slowly.
"""

from __future__ import annotations

import copy
import functools
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

from hpcqmri.compiled.aliases import Context, Signature

if TYPE_CHECKING:
    from numba.core.caching import FunctionCache
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.compiler_machinery import PassManager

_LIBRARY_NAMES = ("_codegen", "_final_module", "_optimize_final_module", "_finalize_final_module")
_CODEGEN_NAMES = ("_data_layout", "_tm")
# For `with`, closures, literal arguments, exceptions and array expressions.
_IDLE_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "RewriteDynamicRaises",
    "NopythonRewrites",
}


class _VectorLibrary(JITCodeLibrary):
    """Code whose vectors are written out. Unrolling and copying its loops would take long, and gain nothing."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_VectorLibrary):
    """A helper is only ever part of a kernel, so it needs neither optimising nor machine code of its own."""

    @property
    def codegen(self) -> Codegen:
        without_environment = copy.copy(self._codegen)
        without_environment.set_env = lambda _name, _environment: None
        return without_environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class VectorCompiler(Compiler):
    """numba's compiler without the idle passes, and with light optimisation, for `vector_kernel`."""

    library_type: type[_VectorLibrary] = _VectorLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        """Compile a function into our kind of library."""
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[PassManager]:
        """Return numba's pipeline, less the idle passes."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, title) for step, title in pipeline.passes if step.__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(VectorCompiler):
    """The same for `helper`, whose code is optimised only as a part of the kernels that call it."""

    library_type = _HelperLibrary


def _has_all(owner: object, names: tuple[str, ...]) -> bool:
    return all(hasattr(owner, name) for name in names)


@functools.cache
def _can_prune() -> bool:
    codegen = cpu_target.target_context.codegen()
    library = JITCodeLibrary(codegen, "probe")
    return _has_all(library, _LIBRARY_NAMES) and _has_all(codegen, _CODEGEN_NAMES)


def pruned_or_plain(compiler: type[VectorCompiler]) -> type[Compiler]:
    """Return one of our compilers, or numba's own if ours can't work with this numba."""
    return compiler if _can_prune() else Compiler


def load_kernels_directly(cache: FunctionCache) -> None:
    """Let a kernel's cache load it without numba's preparations, if this numba allows that.

    Numba would first import all that it can compile, and compile its runtime, which takes longer than a light job's
    fit. A kernel has its own copy of the runtime, and needs only the addresses of the parts that are written in C.
    """
    try:
        addresses = importlib.import_module("numba.core.runtime._nrt_python").c_helpers
        load = cache._load_overload
    except (ImportError, AttributeError):
        return

    def load_kernel(signature: Signature, context: Context) -> CompileResult | None:
        for name, address in addresses.items():
            symbol = name if name.startswith("_") else f"NRT_{name}"
            binding.add_symbol(symbol, address)
        return load(signature, context)

    cache.load_overload = load_kernel
