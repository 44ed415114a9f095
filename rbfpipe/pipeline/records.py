"""Encodes the results of tasks as plain data, in MessagePack, for the journal to keep.

Other people may be able to write to a shared scratch folder. So, unlike a pickle, a record cannot choose code
to run when it is read. The only classes that it can name are this package's named tuples, dataclasses and
enumerations.

MessagePack itself holds None, booleans, numbers, text, bytes, lists and dicts. Anything else is taken apart
into those, and stored as an *extension*: a code that says what kind of thing it was, and the encoded parts.
"""

import dataclasses
import enum
import sys
from collections import Counter
from typing import Any

import msgpack
import numpy as np

# These are NumPy's kinds for booleans, signed and unsigned integers, and floats. None can hold an object.
_NUMERIC_KINDS = "biuf"


class _Kind(enum.IntEnum):
    """The code of each kind of extension. The comments give the parts that are stored."""

    TUPLE = 0  # a list of the items
    COUNTER = 1  # a dict of the counts
    ARRAY = 2  # [dtype, shape, bytes]
    SCALAR = 3  # [dtype, shape, bytes] of a NumPy scalar, whose shape is empty
    LARGE_INTEGER = 4  # the decimal digits of an integer that does not fit in 64 bits
    OWN_CLASS = 5  # [module, class name, the constructor's arguments]


def encode(thing: Any) -> bytes:
    """Return the bytes from which `decode` rebuilds `thing`. Raise TypeError if a record cannot hold it."""
    # Strict types send tuples and subclasses to `_to_extension`, so that they come back as what they were.
    return msgpack.packb(thing, default=_to_extension, strict_types=True, unicode_errors="surrogatepass")


def decode(data: bytes) -> Any:
    """Rebuild what was encoded. Raise ValueError for anything that `encode` could not have made."""
    try:
        return msgpack.unpackb(
            data, ext_hook=_from_extension, strict_map_key=False, unicode_errors="surrogatepass"
        )
    except (TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"not a record: {error}") from None


def _is_own_class(cls: Any) -> bool:
    """Whether `cls` is one of this package's named tuples, dataclasses or enumerations."""
    if not isinstance(cls, type) or not cls.__module__.startswith("rbfpipe."):
        return False
    return dataclasses.is_dataclass(cls) or issubclass(cls, tuple | enum.Enum)


def _to_extension(thing: Any) -> msgpack.ExtType:
    """Encode something that MessagePack cannot hold by itself."""
    kind, parts = _take_apart(thing)
    return msgpack.ExtType(int(kind), encode(parts))


def _take_apart(thing: Any) -> tuple[_Kind, Any]:
    """Return the kind of extension that holds `thing`, and the parts to store in it."""
    cls = type(thing)
    if cls is tuple:
        return _Kind.TUPLE, list(thing)
    if cls is Counter:
        return _Kind.COUNTER, dict(thing)
    if cls is int:  # MessagePack passes on only those integers that are too large for it.
        return _Kind.LARGE_INTEGER, str(thing)
    if isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in _NUMERIC_KINDS:
        kind = _Kind.ARRAY if isinstance(thing, np.ndarray) else _Kind.SCALAR
        return kind, [thing.dtype.str, list(thing.shape), thing.tobytes()]
    if _is_own_class(cls):
        return _Kind.OWN_CLASS, [cls.__module__, cls.__name__, _constructor_arguments(thing)]
    raise TypeError(f"a record cannot hold a {cls.__name__}")


def _constructor_arguments(thing: Any) -> list[Any]:
    """Return the arguments from which a dataclass, an enumeration or a named tuple rebuilds `thing`."""
    if dataclasses.is_dataclass(thing):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    if isinstance(thing, enum.Enum):
        return [thing.value]
    return list(thing)


def _from_extension(code: int, data: bytes) -> Any:
    """Rebuild what `_to_extension` encoded, and refuse anything else."""
    match code, decode(data):
        case _Kind.TUPLE, items:
            return tuple(items)
        case _Kind.COUNTER, counts:
            return Counter(counts)
        case _Kind.LARGE_INTEGER, digits:
            return int(digits)
        case _Kind.ARRAY | _Kind.SCALAR, [dtype, shape, numbers] if np.dtype(dtype).kind in _NUMERIC_KINDS:
            array = np.frombuffer(numbers, dtype).reshape(shape).copy()
            return array if code == _Kind.ARRAY else array[()]
        case _Kind.OWN_CLASS, [module, name, arguments]:
            # Only modules that are loaded already are looked in, because an import would run code.
            cls = vars(sys.modules[module])[name]
            if _is_own_class(cls):
                return cls(*arguments)
    raise ValueError("not a record: it holds an unknown kind of data")
