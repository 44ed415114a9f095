"""A pointer that knows the bounds of its array, for use in place of a raw one when bounds are checked.

The functions here run during compilation. They *emit* the LLVM instructions that will do what they describe.
"""

from typing import Any

from numba.core import cgutils, types
from numba.extending import models, register_model


class CheckedPointer(types.Type):
    """Numba's type for a checked pointer to elements of `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"CheckedPointer({dtype})")


@register_model(CheckedPointer)
class _Model(models.StructModel):
    """How a checked pointer is stored."""

    def __init__(self, manager: Any, kind: CheckedPointer) -> None:
        members = [
            ("first", types.CPointer(kind.dtype)),  # the address of the array's first element
            ("size", types.intp),  # the number of elements in the array
            ("at", types.intp),  # the element that is pointed at
        ]
        super().__init__(manager, kind, members)


def moved(context: Any, builder: Any, kind: Any, source: Any, by: Any) -> Any:
    """Emit a pointer that lies `by` elements past `source`, which is a pointer or an array of type `kind`."""
    pointer = cgutils.create_struct_proxy(CheckedPointer(kind.dtype))
    if isinstance(kind, CheckedPointer):
        result = pointer(context, builder, value=source)
        result.at = builder.add(result.at, by)
    else:
        array = context.make_array(kind)(context, builder, source)
        result = pointer(context, builder)
        result.first = array.data
        result.size = array.nitems
        result.at = by
    return result


def address(context: Any, builder: Any, pointer: Any, count: int) -> Any:
    """Emit the pointer's raw address, after a check that `count` elements from there lie in its array."""
    last = builder.add(pointer.at, pointer.at.type(count - 1))
    starts_before = cgutils.is_neg_int(builder, pointer.at)
    ends_beyond = builder.icmp_signed(">=", last, pointer.size)
    with cgutils.if_unlikely(builder, builder.or_(starts_before, ends_beyond)):
        context.call_conv.return_user_exc(builder, IndexError, ("a pointer is out of its array's bounds",))
    return builder.gep(pointer.first, [pointer.at])
