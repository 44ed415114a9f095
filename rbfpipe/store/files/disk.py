"""File operations on a local or network disk."""

import errno
import io
import os
import shutil
import socket
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import BinaryIO

from rbfpipe.errors import RunError
from rbfpipe.retries import retried
from rbfpipe.store.files.failures import local_failures

PARTIAL = ".rbfpipe-partial"


class Disk:
    """Files by absolute path. Folders are made on demand, but never `base` itself, if that is given."""

    def __init__(self, base: str | None = None) -> None:
        self.base = base

    @retried
    def write(self, path: str, buffers: Sequence[memoryview], durable: bool) -> None:
        """Write under a private name and rename, so that the file is whole or absent."""
        partial = partial_path(path)
        with local_failures("write", path):
            try:
                with self._create(partial) as file:
                    file.writelines(buffers)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(partial, path)
            except BaseException:
                with suppress(OSError):
                    os.unlink(partial)
                raise

    def create(self, path: str, data: bytes) -> bool:
        """Write the file unless it exists; say whether it was written."""
        with local_failures("write", path):
            try:
                file = self._create(path)
            except FileExistsError:
                return False
            with file:
                file.write(data)
            return True

    @retried
    def read(self, path: str) -> bytes | None:
        with local_failures("read", path):
            try:
                with open(path, "rb") as file:
                    return file.read()
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    @retried
    def read_into(self, path: str, ranges: Sequence[tuple[int, int]], out: memoryview) -> int:
        """Fill `out` from the ranges; return the bytes read, which are fewer if the file is short."""
        filled = 0
        with local_failures("read", path), open(path, "rb", buffering=0) as file:
            for offset, size in ranges:
                end = filled + size
                while filled < end:
                    count = _read_at(file, out[filled:end], offset)
                    if not count:
                        return filled
                    filled += count
                    offset += count
        return filled

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def is_file(self, path: str) -> bool:
        return os.path.lexists(path) and not os.path.isdir(path)

    @retried
    def names(self, path: str) -> list[str]:
        with local_failures("list", path):
            try:
                return [name for name in os.listdir(path) if not name.endswith(PARTIAL)]
            except (FileNotFoundError, NotADirectoryError):
                return []

    @retried
    def sizes(self, path: str) -> dict[str, int]:
        with local_failures("list", path):
            return dict(_sizes_below(path, ""))

    def copy(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Hard-link each source to its target, or copy it where the file system has no links."""
        for source, target in pairs:
            with local_failures("write", target):
                self._make_parent(target)
                try:
                    os.link(source, target)
                except OSError:
                    with open(source, "rb") as file:
                        self.write(target, [memoryview(file.read())], durable=True)

    def remove_files(self, paths: Iterable[str]) -> None:
        for path in paths:
            self.remove(path)

    @retried
    def remove(self, path: str) -> None:
        with local_failures("remove", path), suppress(FileNotFoundError):
            if os.path.isdir(path) and not os.path.islink(path):
                _remove_tree(path)
            else:
                os.unlink(path)
        if path == self.base:
            with local_failures("create", path):
                os.mkdir(path)

    def _create(self, path: str) -> BinaryIO:
        try:
            return open(path, "xb")
        except FileNotFoundError:
            self._make_parent(path)
            return open(path, "xb")

    def _make_parent(self, path: str) -> None:
        if self.base is not None and not os.path.isdir(self.base):
            raise RunError(
                f"cannot write {path}: the folder {self.base} does not exist on {socket.gethostname()}. "
                "output.path and cluster.scratch must be on storage that every worker can see."
            )
        os.makedirs(os.path.dirname(path), exist_ok=True)


def partial_path(path: str) -> str:
    """A name beside `path` that no other writer uses."""
    return os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}{PARTIAL}")


def remove_partials(folder: str) -> None:
    """Remove the unfinished files that killed writers left directly inside a folder."""
    with local_failures("list", folder):
        names = os.listdir(folder)
    Disk().remove_files(os.path.join(folder, name) for name in names if name.endswith(PARTIAL))


@retried
def flush(folder: str, fully: bool = False) -> None:
    """Force a folder's entries to the disk.

    On macOS `fsync` reaches only the drive's cache. `fully` empties that too, of all that was flushed before.
    """
    if sys.platform == "win32":  # cannot open a folder; NTFS logs its entries in order
        return
    with local_failures("write", folder):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if fully and sys.platform == "darwin":
                import fcntl

                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):  # as on some network disks
                raise
        finally:
            os.close(descriptor)


def _read_at(file: io.FileIO, out: memoryview, offset: int) -> int:
    if hasattr(os, "preadv"):  # one call to the system instead of two
        return os.preadv(file.fileno(), [out], offset)
    file.seek(offset)
    return file.readinto(out)


def _sizes_below(folder: str, prefix: str) -> Iterator[tuple[str, int]]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _sizes_below(entry.path, f"{prefix}{entry.name}/")
            elif not entry.name.endswith(PARTIAL):
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat().st_size


def _remove_tree(path: str) -> None:
    # The first pass tolerates files that a straggling task renames meanwhile; the second reports failures.
    shutil.rmtree(path, ignore_errors=True)
    if os.path.lexists(path):
        shutil.rmtree(path)
