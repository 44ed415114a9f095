"""Between Arrow and NumPy through buffers: pyarrow's own conversions import pandas, which is slow."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rbfpipe.sources.model import CellError, Column


def plain(column: Column) -> Column:
    """A NumPy array for numbers and times, with NaN or NaT for nulls; an Arrow array for anything else."""
    if isinstance(column, np.ndarray):
        return column
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    kind = column.type
    if pa.types.is_dictionary(kind):
        return plain(column.dictionary_decode())
    if getattr(kind, "extension_name", "") == "arrow.json":  # as GDAL gives a column of mixed types
        import pyarrow.compute as pc

        return pc.utf8_trim(column.storage, '"')
    if pa.types.is_floating(kind):
        return _filled(column, f"f{kind.bit_width // 8}", np.nan)
    if pa.types.is_integer(kind):
        return _filled(column, str(kind), np.nan)
    if pa.types.is_timestamp(kind):
        return _filled(column, f"M8[{kind.unit}]", np.datetime64("NaT"))
    if pa.types.is_date(kind):
        return plain(column.cast(pa.timestamp("ms")))
    if pa.types.is_time(kind):
        return plain(column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns")))
    if pa.types.is_duration(kind):
        return _filled(column, f"m8[{kind.unit}]", np.timedelta64("NaT"))
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_boolean(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return plain(column.cast(pa.float64()))
    return column


def _filled(array: pa.Array, dtype: str, missing: object) -> NDArray:
    if len(array) == 0:
        return np.empty(0, dtype)
    validity, data = array.buffers()
    values = np.frombuffer(data, dtype, len(array), array.offset * np.dtype(dtype).itemsize)
    if array.null_count == 0:
        return values
    bits = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
    return np.where(bits[array.offset : array.offset + len(array)], values, missing)  # type: ignore[call-overload]


def strings(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def take(column: Column, rows: NDArray[np.intp]) -> Column:
    if isinstance(column, np.ndarray):
        return column[rows]
    indices = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return column.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, indices]))


def distinct(column: pa.Array) -> tuple[list[str], NDArray[np.integer]]:
    """The different texts of a column in order of appearance, trimmed, and each row's index among them."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return [(text or "").strip() for text in encoded.dictionary.to_pylist()], plain(encoded.indices)


def matching(column: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which texts match an RE2 pattern."""
    import pyarrow.compute as pc

    return plain(pc.match_substring_regex(column, pattern).cast(pa.uint8())) == 1


def convert_rows(
    column: pa.Array, rows: NDArray[np.intp], convert: Callable[[str], float], out: NDArray
) -> None:
    """Fill `out[rows]` by calling `convert` once for each different text."""
    texts, index = distinct(take(column, rows))
    results = np.empty(len(texts), out.dtype)
    for i, text in enumerate(texts):
        try:
            results[i] = convert(text)
        except ValueError as error:
            raise CellError(int(rows[np.argmax(index == i)]), str(error), text) from None
    out[rows] = results[index]


def is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_text(kind.value_type)
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_time(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def is_number(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_number(kind.value_type)
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
