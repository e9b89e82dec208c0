"""Steps of numba's compiler that our kernels can do without. A first run waits for all the others."""

import copy
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import _nrt_python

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

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_VectorLibrary):
    """A helper is only ever part of a kernel, so it needs neither optimising nor machine code of its own."""

    @property
    def codegen(self) -> Any:
        without_environment = copy.copy(self._codegen)
        without_environment.set_env = lambda _name, _environment: None
        return without_environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class VectorCompiler(Compiler):
    library_type: type[_VectorLibrary] = _VectorLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(VectorCompiler):
    library_type = _HelperLibrary


def load_kernel(cache: Any, signature: Any, context: Any) -> Any:
    """Load a compiled kernel, or return None.

    Numba would first import all that it can compile, and compile its runtime, which takes longer than a light job's
    fit. A kernel has its own copy of the runtime, and needs only the addresses of the parts that are written in C.
    """
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    return cache._load_overload(signature, context)
