"""One handle for a folder on a disk or in an object store."""

import copy
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rbfpipe.errors import RunError
from rbfpipe.store.files.bucket import Bucket
from rbfpipe.store.files.disk import Disk
from rbfpipe.store.files.failures import local_failures, shown

Buffer = bytes | bytearray | memoryview | np.ndarray


class Folder:
    """A picklable handle on a local or fsspec folder, which comes into being with its first file.

    A name may hold slashes. Every storage failure is a RunError.
    """

    def __init__(self, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> None:
        self.url = normal_url(url)
        self.storage = Bucket(storage_options or {}) if "://" in self.url else Disk()

    def __str__(self) -> str:
        return shown(self.url)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    @property
    def is_local(self) -> bool:
        return isinstance(self.storage, Disk)

    def child(self, name: str) -> "Folder":
        child = copy.copy(self)
        child.url = self._path(name)
        return child

    def shared(self) -> "Folder":
        """Create the folder, and return a handle that fails on a machine that cannot see it.

        A plain handle would quietly make a second folder on that machine's own disk.
        """
        handle = copy.copy(self)
        if self.is_local:
            with local_failures("create", self.url):
                os.makedirs(self.url, exist_ok=True)
            handle.storage = Disk(base=self.url)
        return handle

    def write(self, name: str, *buffers: Buffer, durable: bool = True) -> None:
        """Write the buffers end to end. The file is whole or absent, even with two writers at once.

        That holds through a power cut too, unless `durable` is false, which saves waiting for the disk.
        """
        self.storage.write(self._path(name), [_bytes_of(buffer) for buffer in buffers], durable)

    def create(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists, and say whether it was written."""
        return self.storage.create(self._path(name), data)

    def read(self, name: str) -> bytes:
        data = self.read_if_present(name)
        if data is None:
            raise RunError(
                f"cannot read {self.child(name)}: there is no such file. "
                "Check that it was not removed, and that every worker sees the same folders."
            )
        return data

    def read_if_present(self, name: str) -> bytes | None:
        return self.storage.read(self._path(name))

    def read_record(self, name: str) -> dict[str, Any] | None:
        """The JSON object in a file; None if the file is absent or holds anything else."""
        try:
            record = json.loads(self.read_if_present(name) or b"")
        except ValueError:
            return None
        return record if isinstance(record, dict) else None

    def read_into(self, name: str, ranges: Sequence[tuple[int, int]] | np.ndarray, out: np.ndarray) -> None:
        """Fill the contiguous array `out` with the (offset, nbytes) ranges of a file, end to end."""
        joined = _join_neighbours(ranges)
        wanted = sum(size for _, size in joined)
        if wanted != out.nbytes or not out.flags.c_contiguous:
            raise ValueError(f"`out` must be contiguous and take {wanted} bytes; it takes {out.nbytes}")
        if wanted and self.storage.read_into(self._path(name), joined, _bytes_of(out)) < wanted:
            raise RunError(
                f"cannot read {self.child(name)}: the file is shorter than when it was written. "
                "Remove the run's scratch folder and run again."
            )

    def exists(self, name: str = "") -> bool:
        """Whether a file or folder of this name exists; with no name, whether this folder does."""
        return self.storage.exists(self._path(name))

    def is_file(self) -> bool:
        """Whether a file stands where this folder should be."""
        return self.storage.is_file(self.url)

    def names(self) -> list[str]:
        """The finished files and the folders directly inside, sorted."""
        return sorted(self.storage.names(self.url))

    def files(self) -> list[str]:
        """The finished files at any depth, sorted."""
        return sorted(self.storage.files(self.url))

    def copy_from(self, source: "Folder", renames: Mapping[str, str]) -> None:
        """Copy or hard-link files from a folder on the same storage, as {name there: name here}."""
        self.storage.copy((source._path(old), self._path(new)) for old, new in renames.items())

    def remove(self, name: str) -> None:
        """Remove a file or a whole folder, if it exists."""
        self.storage.remove(self._path(name))

    def remove_files(self, names: Iterable[str]) -> None:
        self.storage.remove_files(self._path(name) for name in names)

    def clear(self) -> None:
        """Remove the folder with all that it holds. The handle stays usable."""
        self.storage.remove(self.url)

    def _path(self, name: str) -> str:
        return f"{self.url}/{name}" if name else self.url


def normal_url(url: str | os.PathLike[str]) -> str:
    """An absolute path for anything local, else the URL; with no slash at the end."""
    text = os.fspath(url).removeprefix("file://").removeprefix("local://")
    if "://" in text:
        protocol, path = text.split("://", 1)
        return f"{'s3' if protocol == 's3a' else protocol}://{path.rstrip('/')}"
    return os.path.abspath(os.path.expanduser(text))


def _bytes_of(buffer: Buffer) -> memoryview:
    if isinstance(buffer, np.ndarray):
        return np.ascontiguousarray(buffer).reshape(-1).view(np.uint8).data
    return memoryview(buffer)


def _join_neighbours(ranges: Sequence[tuple[int, int]] | np.ndarray) -> list[tuple[int, int]]:
    table = np.asarray(ranges, dtype=np.int64).reshape(-1, 2)
    offsets, sizes = table[table[:, 1] > 0].T
    if not len(sizes):
        return []
    firsts = np.flatnonzero(np.append(True, offsets[1:] != offsets[:-1] + sizes[:-1]))
    return list(zip(offsets[firsts].tolist(), np.add.reduceat(sizes, firsts).tolist(), strict=True))
