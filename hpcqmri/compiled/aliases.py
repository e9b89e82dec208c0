"""Names for what passes through numba and LLVM, which have no type stubs. To mypy, each of the untyped ones is `Any`.

An intrinsic is a function that kernels call, and that writes its own LLVM code. numba calls it with the *types* of its
arguments. It returns a signature, and a function that will generate the code from the arguments' LLVM *values*.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

NumbaType: TypeAlias = Any  # such as `types.float64`, an array's type, or a `Bundle`
Signature: TypeAlias = Any  # the numba types of a function's result and arguments
Context: TypeAlias = Any  # numba's typing context, or its target context, which knows how values lie in memory
Dispatcher: TypeAlias = Any  # what `numba.njit` makes of a function

LlvmValues = Sequence[ir.Value]
CodeGenerator = Callable[[Context, ir.IRBuilder, Signature, LlvmValues], ir.Value | None]
TypedIntrinsic = tuple[Signature, CodeGenerator]
Intrinsic = Callable[..., Any]  # as a kernel sees it; it can't be called from Python
