"""Zarr 3 shards: files that hold several encoded chunks, and end with an index of them."""

from collections import defaultdict
from typing import Any

import google_crc32c
import numpy as np

from rbfpipe.store.files.folder import Folder, Receipts
from rbfpipe.store.format.chunks import chunk_index, chunk_name
from rbfpipe.store.format.layout import Layout

_ABSENT = 2**64 - 1  # the offset and size of a chunk that is all NaN
_ENTRY_BYTES = 16  # of one chunk in the index
_CHECKSUM_BYTES = 4


def sharding_codec(chunks: tuple[int, ...], codecs: list[dict[str, Any]]) -> dict[str, Any]:
    """The metadata of what `write_shard` writes, around the chunks' own `codecs`."""
    index = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    settings = {"chunk_shape": chunks, "codecs": codecs, "index_codecs": index, "index_location": "end"}
    return {"name": "sharding_indexed", "configuration": settings}


def chunks_per_shard(layout: Layout, variable: str) -> tuple[int, ...]:
    """Along each axis of the variable."""
    counts = (
        shard // chunk for shard, chunk in zip(layout.shards or layout.chunks, layout.chunks, strict=True)
    )
    return (*[1] * len(layout.leading(variable)), *counts)


def by_shard(chunks: Receipts, layout: Layout) -> dict[str, Receipts]:
    """Loose chunks, under the name of the shard that each belongs in."""
    shards: dict[str, Receipts] = defaultdict(dict)
    counts = {variable: chunks_per_shard(layout, variable) for variable in layout.variables}
    for name, receipt in sorted(chunks.items()):
        variable = name.partition("/")[0]
        shard = [at // count for at, count in zip(_index(name), counts[variable], strict=True)]
        shards[f"{variable}/{chunk_name(shard, 3)}"][name] = receipt
    return shards


def write_shard(loose: Folder, chunks: Receipts, counts: tuple[int, ...], store: Folder, name: str) -> None:
    """Pack some chunks of the folder `loose` into the file `name` of the store."""
    index, offset, encoded = np.full((*counts, 2), _ABSENT, "<u8"), 0, loose.read_checked(chunks)
    for chunk, data in encoded.items():
        index[tuple(np.mod(_index(chunk), counts))] = offset, len(data)
        offset += len(data)
    store.write(name, *encoded.values(), index, _checksum(index.tobytes()))


def chunks_in_shard(folder: Folder, name: str, size: int, counts: tuple[int, ...]) -> np.ndarray:
    """The indexes within a shard of the chunks that it holds. The file has `size` bytes.

    If its index is damaged, all chunks are given, so that reading them reports the damage.
    """
    is_held = np.ones(counts, bool)
    tail = np.empty(is_held.size * _ENTRY_BYTES + _CHECKSUM_BYTES, np.uint8)
    if size >= tail.nbytes:
        folder.read_into(name, [(size - tail.nbytes, tail.nbytes)], tail)
        index, checksum = tail[:-_CHECKSUM_BYTES].tobytes(), tail[-_CHECKSUM_BYTES:].tobytes()
        if checksum == _checksum(index):
            is_held = np.frombuffer(index, "<u8").reshape(*counts, 2)[..., 0] != _ABSENT
    return np.argwhere(is_held)


def _checksum(index: bytes) -> bytes:
    return google_crc32c.value(index).to_bytes(_CHECKSUM_BYTES, "little")


def _index(name: str) -> tuple[int, ...]:
    return chunk_index(name.partition("/")[2]) or ()
