"""One handle for a folder on a disk or in an object store."""

import copy
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import xxhash

from rbfpipe.errors import RunError
from rbfpipe.store.files.bucket import Bucket, concurrently
from rbfpipe.store.files.disk import Disk
from rbfpipe.store.files.failures import local_failures, shown

R = TypeVar("R")
Buffer = bytes | bytearray | memoryview | np.ndarray
# For each file below some folder: its size, and its checksum if that is known.
Receipts = dict[str, tuple[int, int | None]]

_collecting: ContextVar[tuple[str, Receipts] | None] = ContextVar("collecting", default=None)


class LostFiles(RunError):
    """Work files are missing or damaged, as after a purge."""

    @classmethod
    def at(cls, folder: "Folder", names: Sequence[str]) -> "LostFiles":
        others = f" and {len(names) - 1:,} more files are" if len(names) > 1 else " is"
        return cls(f"{folder.child(names[0])}{others} missing or damaged. Run again, which redoes that work.")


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
        path, views = self._path(name), [_bytes_of(buffer) for buffer in buffers]
        self.storage.write(path, views, durable)
        if collecting := _collecting.get():
            prefix, receipts = collecting
            assert path.startswith(prefix), f"{shown(path)} is written with no receipt"
            receipts[path.removeprefix(prefix)] = receipt_of(*views)

    @contextmanager
    def receipts(self) -> Iterator[Receipts]:
        """Collects a receipt for each file that this thread writes, which must be below this folder."""
        receipts: Receipts = {}
        token = _collecting.set((f"{self.url}/", receipts))
        try:
            yield receipts
        finally:
            _collecting.reset(token)

    def wrong_sizes(self, receipts: Receipts) -> list[str]:
        """The files that are missing or have another size, which one listing shows."""
        sizes = self.sizes()
        return [name for name, (size, _) in receipts.items() if sizes.get(name) != size]

    def wrong_contents(self, receipts: Receipts) -> list[str]:
        """The files that have a checksum, and are missing or do not match it."""
        names = [name for name, (_, checksum) in receipts.items() if checksum is not None]
        found = self.each(lambda name: receipt_of(self.read_if_present(name) or b""), names)
        return [name for name, own in zip(names, found, strict=True) if own != tuple(receipts[name])]

    def read_checked(self, receipts: Receipts) -> dict[str, bytes]:
        """The files' contents, which must match their receipts."""
        found = dict(zip(receipts, self.each(self.read, list(receipts)), strict=True))
        if wrong := [
            name for name, data in found.items() if receipts[name][1] not in (None, receipt_of(data)[1])
        ]:
            raise LostFiles.at(self, wrong)
        return found

    def each(self, function: Callable[[str], R], names: Sequence[str]) -> list[R]:
        """`function` of each name; side by side in a bucket, where every request is mostly waiting."""
        return list(map(function, names)) if self.is_local else concurrently(function, names)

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
                "Run again, which makes it anew."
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
        return sorted(self.sizes())

    def sizes(self) -> dict[str, int]:
        """The bytes of each finished file, at any depth."""
        return self.storage.sizes(self.url)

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
        if ".." in name and ".." in name.replace("\\", "/").split(
            "/"
        ):  # names come from records in scratch too
            raise RunError(f"{name!r} leads out of {self}. Remove that folder, and run again.")
        return f"{self.url}/{name}" if name else self.url


def normal_url(url: str | os.PathLike[str]) -> str:
    """An absolute path for anything local, else the URL; with forward slashes, and none at the end."""
    text = os.fspath(url).removeprefix("file://").removeprefix("local://")
    if "://" in text:
        protocol, path = text.split("://", 1)
        return f"{'s3' if protocol == 's3a' else protocol}://{path.rstrip('/')}"
    return os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")


def receipt_of(*buffers: bytes | memoryview) -> tuple[int, int]:
    checksum = xxhash.xxh3_64()
    for buffer in buffers:
        checksum.update(buffer)
    return sum(map(len, buffers)), checksum.intdigest()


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
