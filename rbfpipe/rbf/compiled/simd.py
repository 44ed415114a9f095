"""A vector of eight float64 lanes for compiled code.

Patches are a few dozen points wide. At that size a compiler's own vectoriser spends its time in loop
prologues, or gives up, so the hot loops state their vectors. LLVM maps one to whatever the processor has:
one AVX-512 register, two of AVX2 or four of NEON.

`flat`, `load`, `store`, `fetch` and `splat` take a pointer, or a C-contiguous array as if it were flat.
They check nothing, unless `jit.CHECK_BOUNDS` is set.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from rbfpipe.rbf.compiled import checked
from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import CHECK_BOUNDS

# Annotations for a vector and for a pointer, types that exist only inside compiled code.
Vec = Any
Pointer = Any

_POINTER: Any = checked.CheckedPointer if CHECK_BOUNDS else types.CPointer
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_TWO_52 = 0x4330000000000000  # the bits of 2⁵², whose last place is worth 1
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_ONE = 0x3FF0000000000000


class _VecType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vec")


_vec = _VecType()


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _spread(builder: Any, value: Any) -> Any:
    """`value` in every lane, unless it is a vector already."""
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int = 1) -> Any:
    """Emit the address of element `args[1]` of `args[0]`, from which `count` elements will be used."""
    kind, start = signature.args[0], args[0]
    if CHECK_BOUNDS:
        return checked.address(context, builder, checked.moved(context, builder, kind, start, args[1]), count)
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.gep(start, [args[1]])


def _define_operator(python: Callable[..., Any], instruction: str) -> None:
    @type_callable(python)
    def typing(context: Any) -> Any:
        return lambda a, b: _vec if _vec in (a, b) and {a, b} <= {_vec, types.float64} else None

    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, arg) for arg in args), flags=("contract",))

    for pair in ((_VecType, _VecType), (_VecType, types.Float), (types.Float, _VecType)):
        lower_builtin(python, *pair)(lowering)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(context, builder, signature, args)` into a function for compiled code.

    A parameter given as None takes the caller's own type. `result` may be a function of the first one's.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            returned = result if isinstance(result, types.Type) else result(given[0])
            return returned(*(want or have for want, have in zip(parameters, given, strict=True))), emit

        # Numba reads the number of parameters from the typing function.
        typings = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
        return intrinsic(typings[len(parameters) - 1])

    return define


@_primitive(_vec, types.float64)
def full(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """full(x): x in every lane."""
    return _spread(builder, args[0])


@_primitive(lambda source: _POINTER(source.dtype), None, types.intp)
def flat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """flat(array, at): a pointer to that element."""
    if CHECK_BOUNDS:
        return checked.moved(context, builder, signature.args[0], *args)._getvalue()
    return _address(context, builder, signature, args)


@_primitive(_vec, None, types.intp)
def load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """load(array, at): eight consecutive elements."""
    pointer = builder.bitcast(_address(context, builder, signature, args, LANES), _DOUBLES.as_pointer())
    return builder.load(pointer, align=8)


@_primitive(types.void, None, types.intp, _vec)
def store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """store(array, at, vector): write eight consecutive elements."""
    pointer = builder.bitcast(_address(context, builder, signature, args, LANES), _DOUBLES.as_pointer())
    builder.store(args[2], pointer, align=8)
    return context.get_dummy_value()


@_primitive(lambda source: source.dtype, None, types.intp)
def fetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """fetch(array, at): one element, without the test for a negative index."""
    return builder.load(_address(context, builder, signature, args))


@_primitive(_vec, None, types.intp)
def splat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """splat(array, at): one element in every lane."""
    return _spread(builder, builder.load(_address(context, builder, signature, args)))


@_primitive(types.void, None, types.intp, None)
def _assign(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """_assign(pointer, at, x): write one element."""
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, signature, args))
    return context.get_dummy_value()


if CHECK_BOUNDS:  # pointer[at], which Numba defines for raw pointers only

    @overload(operator.getitem)
    def _get(pointer, at):  # type: ignore[no-untyped-def]
        return (lambda pointer, at: fetch(pointer, at)) if isinstance(pointer, _POINTER) else None

    @overload(operator.setitem)
    def _set(pointer, at, x):  # type: ignore[no-untyped-def]
        return (lambda pointer, at, x: _assign(pointer, at, x)) if isinstance(pointer, _POINTER) else None


@_primitive(types.float64, _vec, types.intp)
def lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """lane(vector, k): the k-th lane."""
    return builder.extract_element(*args)


def _llvm_function(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), args
        )

    return _primitive(_vec, _vec)(emit)


sqrt = _llvm_function("sqrt")
absolute = _llvm_function("fabs")


@_primitive(_vec, _vec, _vec)
def larger(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """larger(a, b): the lane-wise maximum."""
    return builder.select(builder.fcmp_ordered(">", *args), *args)


@_primitive(types.float64, _vec)
def largest(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """largest(vector): the maximum of its lanes."""
    lanes = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
    while len(lanes) > 1:
        a, b, *rest = lanes
        lanes = [*rest, builder.select(builder.fcmp_ordered(">", a, b), a, b)]
    return lanes[0]


@_primitive(types.UniTuple(_vec, 2), _vec)
def split(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """split(x): m in [√½, √2) and a whole number e with x = m · 2^e, for x ≥ 0."""
    bits = builder.add(builder.bitcast(args[0], _INTEGERS), _integers(_ONE - _ROOT_HALF))
    mantissa = builder.add(builder.and_(bits, _integers(2**52 - 1)), _integers(_ROOT_HALF))
    biased = builder.bitcast(builder.or_(builder.lshr(bits, _integers(52)), _integers(_TWO_52)), _DOUBLES)
    exponent = builder.fsub(biased, ir.Constant(_DOUBLES, [2.0**52 + 1023] * LANES))
    return context.make_tuple(builder, signature.return_type, [builder.bitcast(mantissa, _DOUBLES), exponent])


@_primitive(_vec, _vec)
def shift_to_exponent(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """shift_to_exponent(2⁵² + 1023 + k): 2^k."""
    return builder.bitcast(builder.shl(builder.bitcast(args[0], _INTEGERS), _integers(52)), _DOUBLES)
