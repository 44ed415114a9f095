"""Tasks' results as plain data, in MessagePack.

Others may be able to write to a shared scratch, so reading a record must run no code that it chooses. It can
name only this package's named tuples, dataclasses and enumerations.
"""

import dataclasses
import enum
import sys
from collections import Counter
from typing import Any

import msgpack
import numpy as np


class _Kind(enum.IntEnum):
    TUPLE = 0
    COUNTER = 1
    ARRAY = 2
    SCALAR = 3
    LARGE_INTEGER = 4
    OWN = 5


def encode(thing: Any) -> bytes:
    return msgpack.packb(thing, default=_to_extension, strict_types=True, unicode_errors="surrogatepass")


def decode(data: bytes) -> Any:
    """Raises ValueError for anything that `encode` could not have made."""
    try:
        return msgpack.unpackb(
            data, ext_hook=_from_extension, strict_map_key=False, unicode_errors="surrogatepass"
        )
    except (TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"not a record: {error}") from None


def _is_own(kind: Any) -> bool:
    if not isinstance(kind, type) or not kind.__module__.startswith("rbfpipe."):
        return False
    return dataclasses.is_dataclass(kind) or issubclass(kind, tuple | enum.Enum)


def _to_extension(thing: Any) -> msgpack.ExtType:
    kind, parts = _take_apart(thing)
    return msgpack.ExtType(int(kind), encode(parts))


def _take_apart(thing: Any) -> tuple[_Kind, Any]:
    own = type(thing)
    if own is tuple:
        return _Kind.TUPLE, list(thing)
    if own is Counter:
        return _Kind.COUNTER, dict(thing)
    if own is int:
        return _Kind.LARGE_INTEGER, str(thing)
    if isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in "biuf":
        kind = _Kind.ARRAY if isinstance(thing, np.ndarray) else _Kind.SCALAR
        return kind, [thing.dtype.str, list(thing.shape), thing.tobytes()]
    if not _is_own(own):
        raise TypeError(f"a record cannot hold a {own.__name__}")
    if dataclasses.is_dataclass(own):
        fields = [getattr(thing, field.name) for field in dataclasses.fields(own)]
    else:
        fields = [thing.value] if isinstance(thing, enum.Enum) else list(thing)
    return _Kind.OWN, [own.__module__, own.__name__, fields]


def _from_extension(code: int, data: bytes) -> Any:
    match code, decode(data):
        case _Kind.TUPLE, items:
            return tuple(items)
        case _Kind.COUNTER, counts:
            return Counter(counts)
        case _Kind.LARGE_INTEGER, digits:
            return int(digits)
        case _Kind.ARRAY | _Kind.SCALAR, [dtype, shape, numbers] if np.dtype(dtype).kind in "biuf":
            array = np.frombuffer(numbers, dtype).reshape(shape).copy()
            return array if code == _Kind.ARRAY else array[()]
        case _Kind.OWN, [module, name, fields] if _is_own(own := vars(sys.modules[module])[name]):
            return own(*fields)
    raise ValueError("not a record: it holds an unknown kind of data")
