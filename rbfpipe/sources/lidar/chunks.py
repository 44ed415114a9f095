"""Cutting a LAS or LAZ file into spans of points, and reading one span.

LAZ compresses its points in chunks, and a table after them gives their sizes:

    | header | offset of the table | chunk | chunk | ... | table |

The seek of lazrs lands on the wrong point if the chunks differ in size, as they do in every COPC file, and
says nothing. So it is never used. A span is a run of whole chunks, which is decompressed from its start.
"""

import io
import struct
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple

_TABLE_OFFSET = struct.Struct("<q")
_UNCHUNKED = b"\x01\x00"  # how the LASzip record starts in the oldest files, which have no chunks


class Chunk(NamedTuple):
    points: int
    offset: int  # in the file
    size: int  # in bytes


class Span(NamedTuple):
    """Consecutive points. `chunks` is empty if they are not compressed, or if the file has no chunks."""

    points: range
    chunks: Sequence[Chunk] = ()


def cut(stream: IO[bytes], header: Any, most_points: int) -> list[Span]:
    """Spans that hold each point once. One is longer than `most_points` only if it cannot be cut."""
    points = range(header.point_count)
    if not points or not header.are_points_compressed:
        return [Span(points[start : start + most_points]) for start in points[::most_points]]
    if _laszip_record(header).startswith(_UNCHUNKED):
        return [Span(points)]
    spans = []
    start = stop = 0
    run: list[Chunk] = []
    for chunk in _list_chunks(stream, header):
        if run and stop + chunk.points - start > most_points:
            spans.append(Span(points[start:stop], run))
            start, run = stop, []
        run.append(chunk)
        stop += chunk.points
    return [*spans, Span(points[start:stop], run)]


def _laszip_record(header: Any) -> bytes:
    return header.vlrs.get("LasZipVlr")[0].record_data


def _list_chunks(stream: IO[bytes], header: Any) -> list[Chunk]:
    """The chunks that hold points."""
    import lazrs

    stream.seek(header.offset_to_point_data)
    table = lazrs.read_chunk_table(stream, lazrs.LazVlr(_laszip_record(header)))
    chunks = []
    offset = header.offset_to_point_data + _TABLE_OFFSET.size
    points_left = header.point_count
    for listed_points, size in table:
        # Where chunks have a fixed size, the last is listed as full.
        points = min(listed_points, points_left)
        if points:
            chunks.append(Chunk(points, offset, size))
        offset += size
        points_left -= points
    if points_left:
        raise EOFError("its chunks have fewer points than its header says")
    return chunks


def point_reader(stream: IO[bytes], reader: Any, span: Span) -> Callable[[int], Any]:
    """A function that gives so many more of the span's points. `reader` is laspy's, open on `stream`."""
    import laspy

    header = reader.header
    if not span.chunks:
        if not header.are_points_compressed:
            reader.seek(span.points.start)
        return reader.read_points
    decompressor = _decompressor(stream, _laszip_record(header), span.chunks)

    def read_points(count: int) -> Any:
        data = bytearray(count * header.point_format.size)
        decompressor.decompress_many(data)
        packed = laspy.PackedPointRecord.from_buffer(data, header.point_format)
        return laspy.ScaleAwarePointRecord(packed.array, header.point_format, header.scales, header.offsets)

    return read_points


def _decompressor(stream: IO[bytes], record: bytes, chunks: Sequence[Chunk]) -> Any:
    """Copies the chunks into memory with a table of their own, so that they look like a whole file's."""
    import lazrs

    copy = io.BytesIO()
    copy.write(_TABLE_OFFSET.pack(_TABLE_OFFSET.size + sum(chunk.size for chunk in chunks)))
    for chunk in chunks:
        stream.seek(chunk.offset)
        if copy.write(stream.read(chunk.size)) != chunk.size:
            raise EOFError("it is shorter than its table of chunks says")
    lazrs.write_chunk_table(copy, [(chunk.points, chunk.size) for chunk in chunks], lazrs.LazVlr(record))
    copy.seek(0)
    return lazrs.LasZipDecompressor(copy, record)
