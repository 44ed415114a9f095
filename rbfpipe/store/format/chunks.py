"""Chunks: their names, their codec, and reading and writing whole ones.

Tasks write chunks directly, not through the zarr package, so that each write is atomic and flushed and
needs no metadata or event loop.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfpipe.errors import InputError, RunError
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.format.layout import Layout

# Blosc with byte shuffle is read by every Zarr library and by GDAL. On gridded floats, zstd at level 1
# comes within 4% of level 3's size in half its time.
COMPRESSOR = "zstd"
LEVEL = 1

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Chunking:
    """How one array is cut into chunks."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    zarr_format: int

    def write(
        self, folder: Folder, array: np.ndarray, region: Region = (), lead: tuple[int, ...] = ()
    ) -> None:
        """Write the chunks of a region, or of the whole array. `lead` goes before each chunk's index."""
        dtype = np.dtype(self.dtype).newbyteorder("<")
        for index, part in self._parts(region, array.shape):
            block = array[part]
            if dtype.kind == "f" and np.isnan(block).all():
                continue  # an absent chunk reads as NaN
            if block.shape != self.chunks:
                padded = np.full(self.chunks, self._fill, dtype)
                padded[tuple(map(slice, block.shape))] = block
                block = padded
            encoded = _codec(dtype).encode(np.ascontiguousarray(block, dtype))
            folder.write(chunk_name(lead + index, self.zarr_format), encoded)

    def read(self, folder: Folder) -> np.ndarray:
        """The whole array."""
        dtype = np.dtype(self.dtype).newbyteorder("<")
        array = np.full(self.shape, self._fill, dtype)
        read = folder.read_if_present if dtype.kind == "f" else folder.read
        for index, part in self._parts((), self.shape):
            if (encoded := read(chunk_name(index, self.zarr_format))) is not None:
                try:
                    decoded = _codec(dtype).decode(encoded)
                    block = (decoded if dtype.kind == "O" else np.frombuffer(decoded, dtype)).reshape(
                        self.chunks
                    )
                except (RuntimeError, ValueError) as error:
                    raise RunError(f"{folder} is damaged ({error}). Restore it or write it again.") from error
                array[part] = block[tuple(map(slice, array[part].shape))]
        return array

    @property
    def _fill(self) -> float:
        return np.nan if np.dtype(self.dtype).kind == "f" else 0

    def _parts(self, region: Region, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Region]]:
        """Each chunk's index in the array, with its slices in a block of `shape` that covers `region`."""
        axes, covered = [], []
        for part, size, chunk in zip(region or map(slice, self.shape), self.shape, self.chunks, strict=True):
            start, stop, stride = part.indices(size)
            if stride != 1 or start % chunk or (stop % chunk and stop != size):
                raise ValueError(f"{region} does not cover whole chunks of {self.chunks}")
            axes.append(
                [(at // chunk, slice(at - start, at - start + chunk)) for at in range(start, stop, chunk)]
            )
            covered.append(stop - start)
        if tuple(covered) != shape:
            raise ValueError(f"an array of shape {shape} does not fit a region of shape {tuple(covered)}")
        for corner in itertools.product(*axes):
            yield tuple(index for index, _ in corner), tuple(part for _, part in corner)


class Writer:
    """Writes the variables of a staged store. Small and picklable, for use in any thread or worker."""

    def __init__(self, folder: Folder, layout: Layout) -> None:
        self.folder = folder
        self._chunking = Chunking(layout.shape, layout.chunks, layout.dtype, layout.zarr_format)
        self._variables = frozenset(layout.variables)
        self._steps: Sequence[int | None] = (None,) if layout.times is None else range(len(layout.times))
        self._over = layout.over
        self._places = {
            dim: {label: at for at, label in enumerate(labels)} for dim, labels in layout.labels.items()
        }

    def write(
        self, variable: str, step: int | None, region: Region, array: np.ndarray, labels: Sequence[str] = ()
    ) -> None:
        """Write the whole chunks under `region` of the spatial axes, each atomically; it may run twice.

        `step` indexes the layout's times, and is None if it has none. `labels` are the slice's, along the
        variable's further dimensions. What is never written reads as NaN.
        """
        lead: tuple[int, ...] = () if step is None else (int(step),)
        if variable not in self._variables or (lead[0] if lead else None) not in self._steps:
            raise ValueError(f"the layout has no variable {variable!r} at step {step}")
        dims = self._over.get(variable, ())
        lead += tuple(self._places[dim][label] for dim, label in zip(dims, labels, strict=True))
        try:
            with np.errstate(over="raise"):
                array = np.asarray(array, dtype=self._chunking.dtype)
        except FloatingPointError:
            raise InputError(
                f'"{variable}" reaches values too large for {self._chunking.dtype}. '
                "Use float64, or list the data's missing-value code in input.nodata.",
                key="output.dtype",
            ) from None
        self._chunking.write(self.folder.child(variable), array, region, lead)


def chunk_name(index: Sequence[int], zarr_format: int) -> str:
    """A chunk's file inside its array's folder, by each format's default rule."""
    if zarr_format == 2:
        return ".".join(map(str, index)) or "0"
    return "/".join(["c", *map(str, index)])


def chunk_index(name: str) -> tuple[int, ...] | None:
    """The inverse of `chunk_name`, in either format; None for a file that is no chunk."""
    parts = name.removeprefix("c/").replace("/", ".").split(".")
    return tuple(map(int, parts)) if all(part.isdecimal() for part in parts) else None


def _codec(dtype: np.dtype) -> Any:
    from numcodecs import Blosc, VLenUTF8, blosc

    if dtype.kind == "O":
        return VLenUTF8()
    blosc.use_threads = False  # Blosc's own threads would order the blocks differently each time
    return Blosc(COMPRESSOR, LEVEL, Blosc.SHUFFLE)
