"""Which chunks of a variable are stored, so that a reader of a sparse grid can skip the others."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.errors import RunError
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.format.chunks import Region, chunk_index
from rbfpipe.store.format.metadata import METADATA_FILES
from rbfpipe.store.format.published import LEDGER, MANIFEST, read_store
from rbfpipe.store.format.shards import chunks_in_shard

if TYPE_CHECKING:
    import xarray

# Enough chunks for zarr to fetch and decode them side by side.
BLOCK_BYTES = 32 * 2**20


def chunk_shape(variable: "xarray.Variable") -> list[int]:
    """The variable's chunks in the store, cut to its shape."""
    chunks = variable.encoding.get("chunks") or variable.shape
    return [max(1, min(chunk, size)) for chunk, size in zip(chunks, variable.shape, strict=True)]


def chunk_counts(variable: "xarray.Variable") -> list[int]:
    return [
        math.ceil(size / chunk) for size, chunk in zip(variable.shape, chunk_shape(variable), strict=True)
    ]


def every_chunk(variable: "xarray.Variable") -> np.ndarray:
    """The indexes (chunks, dimensions) of all the chunks, stored or not."""
    return np.argwhere(np.ones(chunk_counts(variable), bool))


def stored_chunks(
    store: Folder, name: str, variable: "xarray.Variable", steps: Collection[int] | None = None
) -> np.ndarray | None:
    """The indexes (chunks, dimensions) of the chunks outside which a variable is NaN; None if unknown.

    With `steps`, they are only those of these time steps.
    """
    folder = store.child(name)
    files = _chunk_files(store, name, variable)
    if files is None:
        return None
    names = [file for file, (index, _) in files.items() if steps is None or index[0] in steps]
    shards = variable.encoding.get("shards") or variable.encoding["chunks"]
    counts = tuple(shard // chunk for shard, chunk in zip(shards, variable.encoding["chunks"], strict=True))

    def chunks_in(file: str) -> np.ndarray:
        index, size = files[file]
        return np.multiply(index, counts) + chunks_in_shard(folder, file, size, counts)

    if names and math.prod(counts) > 1:
        indexes = np.concatenate(folder.each(chunks_in, names))
    else:
        indexes = np.array([files[file][0] for file in names], np.int64).reshape(-1, variable.ndim)
    return indexes[(indexes < chunk_counts(variable)).all(axis=1)]


def _chunk_files(
    store: Folder, name: str, variable: "xarray.Variable"
) -> dict[str, tuple[tuple[int, ...], int]] | None:
    """The index and size of each file of chunks. None unless a listing can be trusted to show them all."""
    if store.url.startswith(("http://", "https://")):  # a web server's index page may leave files out
        return None
    try:
        published = read_store(store)
        # In an array that another program wrote, an absent chunk need not mean NaN.
        if published is None or name not in published.manifest["layout"]["variables"]:
            return None
        sizes = store.child(name).sizes()
    except RunError:  # a bucket may allow reading and forbid listing
        return None
    if sizes.keys().isdisjoint(METADATA_FILES):
        return None
    files = {}
    for file in sizes.keys() - {*METADATA_FILES, MANIFEST, LEDGER}:
        index = chunk_index(file)
        if index is None or len(index) != variable.ndim:  # it may be a link to a folder of chunks
            return None
        files[file] = index, sizes[file]
    return files


def block_regions(variable: "xarray.Variable", indexes: np.ndarray) -> list[Region]:
    """Regions of bounded size that together cover these chunks and no others."""
    chunks = chunk_shape(variable)
    most = max(1, BLOCK_BYTES // (math.prod(chunks) * variable.dtype.itemsize))
    return [
        tuple(
            slice(first * chunk, min((last + 1) * chunk, size))
            for first, last, chunk, size in zip(firsts, lasts, chunks, variable.shape, strict=True)
        )
        for firsts, lasts in _full_boxes(indexes, most)
    ]


def _full_boxes(indexes: np.ndarray, most: int) -> Iterator[tuple[Sequence[int], Sequence[int]]]:
    """Halve the chunks until each part fills its bounding box, and yield the first and last corners."""
    if not len(indexes):
        return
    firsts, lasts = indexes.min(axis=0), indexes.max(axis=0)
    if np.prod(lasts - firsts + 1) <= min(len(indexes), most):
        yield firsts.tolist(), lasts.tolist()
        return
    axis = np.flatnonzero(lasts > firsts)[0]
    is_low = indexes[:, axis] <= (firsts[axis] + lasts[axis]) // 2
    yield from _full_boxes(indexes[is_low], most)
    yield from _full_boxes(indexes[~is_low], most)
