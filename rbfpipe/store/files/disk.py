"""File operations on a local or network disk."""

import errno
import os
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress

from rbfpipe.errors import RunError
from rbfpipe.store.files.failures import local_failures

PARTIAL = ".rbfpipe-partial"


class Disk:
    """Files by absolute path. Folders are made on demand, but never `base` itself, if that is given."""

    def __init__(self, base: str | None = None) -> None:
        self.base = base

    def write(self, path: str, buffers: Sequence[memoryview], durable: bool) -> None:
        """Write under a private name and rename, so that the file is whole or absent."""
        partial = partial_path(path)
        with local_failures("write", path):
            try:
                with open(self._create(partial), "wb") as file:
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
                descriptor = self._create(path)
            except FileExistsError:
                return False
            with open(descriptor, "wb") as file:
                file.write(data)
            return True

    def read(self, path: str) -> bytes | None:
        with local_failures("read", path):
            try:
                with open(path, "rb") as file:
                    return file.read()
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def read_into(self, path: str, ranges: Sequence[tuple[int, int]], out: memoryview) -> int:
        """Fill `out` from the ranges; return the bytes read, which are fewer if the file is short."""
        filled = 0
        with local_failures("read", path), open(path, "rb", buffering=0) as file:
            descriptor = file.fileno()
            for offset, size in ranges:
                end = filled + size
                while filled < end:
                    count = os.preadv(descriptor, [out[filled:end]], offset)
                    if not count:
                        return filled
                    filled += count
                    offset += count
        return filled

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def is_file(self, path: str) -> bool:
        return os.path.lexists(path) and not os.path.isdir(path)

    def names(self, path: str) -> list[str]:
        with local_failures("list", path):
            try:
                return [name for name in os.listdir(path) if not name.endswith(PARTIAL)]
            except (FileNotFoundError, NotADirectoryError):
                return []

    def files(self, path: str) -> list[str]:
        with local_failures("list", path):
            return [
                os.path.join(parent, name)[len(path) + 1 :]
                for parent, _, names in os.walk(path, onerror=_raise_unless_gone)
                for name in names
                if not name.endswith(PARTIAL)
            ]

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

    def remove(self, path: str) -> None:
        with local_failures("remove", path), suppress(FileNotFoundError):
            if os.path.isdir(path) and not os.path.islink(path):
                _remove_tree(path)
            else:
                os.unlink(path)
        if path == self.base:
            with local_failures("create", path):
                os.mkdir(path)

    def _create(self, path: str) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            return os.open(path, flags, 0o666)
        except FileNotFoundError:
            self._make_parent(path)
            return os.open(path, flags, 0o666)

    def _make_parent(self, path: str) -> None:
        if self.base is not None and not os.path.isdir(self.base):
            raise RunError(
                f"cannot write {path}: the folder {self.base} does not exist on {os.uname().nodename}. "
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


def flush(path: str) -> None:
    """Force a file, or a folder's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot flush folders
            raise
    finally:
        os.close(descriptor)


def _remove_tree(path: str) -> None:
    # The first pass tolerates files that a straggling task renames meanwhile; the second reports failures.
    shutil.rmtree(path, ignore_errors=True)
    if os.path.lexists(path):
        shutil.rmtree(path)


def _raise_unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
