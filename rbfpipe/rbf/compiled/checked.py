"""A pointer that knows the bounds of its array, which stands in for the raw one in the checked mode."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import models, register_model


class CheckedPointer(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"CheckedPointer({dtype})")


@register_model(CheckedPointer)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: CheckedPointer) -> None:
        members = [("first", types.CPointer(kind.dtype)), ("size", types.intp), ("at", types.intp)]
        super().__init__(manager, kind, members)


def moved(context: Any, builder: Any, kind: Any, source: Any, by: Any) -> Any:
    """Emit a pointer that lies `by` elements past a pointer, or past the start of an array."""
    pointer = cgutils.create_struct_proxy(CheckedPointer(kind.dtype))
    if isinstance(kind, CheckedPointer):
        result = pointer(context, builder, value=source)
        result.at = builder.add(result.at, by)
    else:
        array, result = context.make_array(kind)(context, builder, source), pointer(context, builder)
        result.first, result.size, result.at = array.data, array.nitems, by
    return result


def address(context: Any, builder: Any, pointer: Any, count: int) -> Any:
    """Emit the pointer's raw address, after a check that `count` elements from there lie in its array."""
    last = builder.add(pointer.at, pointer.at.type(count - 1))
    before, beyond = cgutils.is_neg_int(builder, pointer.at), builder.icmp_signed(">=", last, pointer.size)
    with cgutils.if_unlikely(builder, builder.or_(before, beyond)):
        context.call_conv.return_user_exc(builder, IndexError, ("a pointer is out of its array's bounds",))
    return builder.gep(pointer.first, [pointer.at])
