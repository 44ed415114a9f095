"""Reading a stored variable piece by piece, in bounded memory."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.errors import RunError
from rbfpipe.store.files.failures import shown
from rbfpipe.store.format.chunks import Region

if TYPE_CHECKING:
    import xarray

# Enough chunks for zarr to fetch and decode them side by side.
BLOCK_BYTES = 32 * 2**20


def read_blocks(name: str, variable: "xarray.Variable") -> Iterator[tuple[Region, np.ndarray]]:
    """The variable in blocks of whole chunks, each with its region. All-NaN blocks are left out."""
    steps = _block_shape(variable)
    for corner in itertools.product(*map(range, [0] * variable.ndim, variable.shape, steps)):
        region = tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner, steps, variable.shape, strict=True)
        )
        try:
            block = variable[region].values
        except (OSError, RuntimeError, ValueError) as error:
            message = f'cannot read "{name}" near index {corner}: {shown(str(error))}.'
            raise RunError(
                f"{message} The store is damaged or out of reach; check it, or write it again."
            ) from None
        if block.dtype.kind != "f" or not np.isnan(block).all():
            yield region, block


def chunk_shape(variable: "xarray.Variable") -> list[int]:
    """The variable's chunks in the store, cut to its shape."""
    chunks = variable.encoding.get("chunks") or variable.shape
    return [max(1, min(chunk, size)) for chunk, size in zip(chunks, variable.shape, strict=True)]


def _block_shape(variable: "xarray.Variable") -> list[int]:
    shape = chunk_shape(variable)
    for axis in reversed(range(variable.ndim)):
        room = max(1, BLOCK_BYTES // (int(np.prod(shape)) * variable.dtype.itemsize))
        shape[axis] = max(1, min(shape[axis] * room, variable.shape[axis]))
    return shape
