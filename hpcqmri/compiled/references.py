"""Named tuples of arrays, handed to helpers by reference.

Numba spells out seven words for each array at every call. Inlining removes them, but they add a sixth to the time
that NNLS takes to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: ir.IRBuilder, reference: _Reference, pointer: ir.Value, name: str) -> ir.Value:
    place = reference.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    return impl_ret_borrowed(context, builder, reference.target[place], value)


def _by_reference(_context: Any, fields: Any) -> Any:
    """Return what stands for a named tuple, as long as the kernel runs. The tuple must be one of its arguments."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> ir.Value:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(fields)(fields), generate


by_reference = intrinsic(_by_reference)
