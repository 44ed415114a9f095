"""A vector of eight float64 lanes for compiled code.

Patches are a few dozen points wide. At that size a compiler's own vectoriser spends its time in loop
prologues, or gives up, so the hot loops state their vectors. LLVM maps one to whatever the processor has:
one AVX-512 register, two of AVX2 or four of NEON.

`flat`, `load`, `store`, `fetch` and `splat` take a pointer, or a C-contiguous array as if it were flat.
They check nothing, unless `jit.CHECK_BOUNDS` is set.

The functions under `@_primitive` run during compilation, and *emit* LLVM instructions. The docstring of each
begins with the way in which compiled code calls it. Vectors also have +, −, * and /, with one another and
with floats. They have no unary minus, so −x is written `0.0 - x`.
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

# The bits of a float64 are  [ sign | 11 bits of exponent, plus the bias | 52 bits of mantissa ].
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD  # √½
_BITS_OF_TWO_52 = 0x4330000000000000  # 2⁵², in which the lowest bit of the mantissa is worth 1


class _VecType(types.Type):
    """Numba's type for a vector."""

    def __init__(self) -> None:
        super().__init__("Vec")


_vec = _VecType()


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    """Tells Numba to store a vector as one of LLVM's."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _integers(value: int) -> Any:
    """A constant vector that has this integer in every lane."""
    return ir.Constant(_INTEGERS, [value] * LANES)


def _spread(builder: Any, value: Any) -> Any:
    """Emit a vector that has `value` in every lane, unless `value` is a vector already."""
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, ir.IntType(32)(0))
    all_from_lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, all_from_lane_zero)


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int = 1) -> Any:
    """Emit the address of element `args[1]` of `args[0]`, from which `count` elements will be used."""
    kind = signature.args[0]
    start = args[0]
    at = args[1]
    if CHECK_BOUNDS:
        pointer = checked.moved(context, builder, kind, start, at)
        return checked.address(context, builder, pointer, count)
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.gep(start, [at])


def _define_operator(python: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator emit this LLVM instruction for two vectors, or for a vector and a float."""

    def result_type(a: Any, b: Any) -> Any:
        applies = _vec in (a, b) and {a, b} <= {_vec, types.float64}
        return _vec if applies else None

    @type_callable(python)
    def typing(context: Any) -> Any:
        return result_type

    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [_spread(builder, arg) for arg in args]
        # "contract" lets LLVM fuse a multiplication and an addition into one instruction.
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for pair in ((_VecType, _VecType), (_VecType, types.Float), (types.Float, _VecType)):
        lower_builtin(python, *pair)(lowering)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)  # the in-place form, such as +=


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(context, builder, signature, args)` into a function for compiled code.

    `result` and `parameters` are the function's Numba types. A parameter given as None takes whatever type
    the caller passes. `result` may also be a function, which gets the type of the first argument.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            result_type = result if isinstance(result, types.Type) else result(given[0])
            argument_types = [stated or passed for stated, passed in zip(parameters, given, strict=True)]
            signature = result_type(*argument_types)
            return signature, emit

        # Numba reads the number of parameters from the typing function, so there is one for each number.
        typings = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
        }
        return intrinsic(typings[len(parameters)])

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


if CHECK_BOUNDS:  # Numba defines pointer[at] for raw pointers only, so these define it for checked ones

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
    """Wrap one of LLVM's own functions from a vector to a vector, for use in compiled code."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, args)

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
    while len(lanes) > 1:  # a knockout tournament, whose comparisons in one round can run at once
        a, b, *rest = lanes
        lanes = [*rest, builder.select(builder.fcmp_ordered(">", a, b), a, b)]
    return lanes[0]


@_primitive(types.UniTuple(_vec, 2), _vec)
def split(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """split(x): m in [√½, √2) and a whole number e with x = m · 2^e, for x ≥ 0."""
    # Adding the difference between the bits of 1 and of √½ makes the exponent step up at √½ instead of at 1.
    bits = builder.add(builder.bitcast(args[0], _INTEGERS), _integers(_BITS_OF_ONE - _BITS_OF_ROOT_HALF))
    low_bits = builder.and_(bits, _integers(2**_MANTISSA_BITS - 1))
    mantissa = builder.bitcast(builder.add(low_bits, _integers(_BITS_OF_ROOT_HALF)), _DOUBLES)
    # Putting the exponent's bits in the mantissa of 2⁵² gives the float 2⁵² + bias + e, with no conversion.
    exponent_bits = builder.lshr(bits, _integers(_MANTISSA_BITS))
    biased = builder.bitcast(builder.or_(exponent_bits, _integers(_BITS_OF_TWO_52)), _DOUBLES)
    exponent = builder.fsub(biased, ir.Constant(_DOUBLES, [2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * LANES))
    return context.make_tuple(builder, signature.return_type, [mantissa, exponent])


@_primitive(_vec, _vec)
def shift_to_exponent(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """shift_to_exponent(2⁵² + 1023 + k): 2^k, for a whole number k.

    The lowest bits of the argument hold 1023 + k, and are shifted into the place of the exponent.
    """
    bits = builder.bitcast(args[0], _INTEGERS)
    return builder.bitcast(builder.shl(bits, _integers(_MANTISSA_BITS)), _DOUBLES)
