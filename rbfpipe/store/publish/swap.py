"""Publishing on a disk: the staged store and the old one change places."""

import ctypes
import errno
import os
import sys
from collections.abc import Iterable
from pathlib import PurePosixPath

from rbfpipe.store.files.disk import Disk, flush, remove_partials
from rbfpipe.store.files.failures import local_failures

_AT_FDCWD = -100
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, RENAME_SWAP on macOS
# How NFS, Lustre, old kernels and sandboxes say that they have no exchange.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM)


def settle(staged: str, written: Iterable[str]) -> None:
    """Remove what killed writers left, and flush the folders of the files that this job has `written`.

    Those files were flushed as they were written. Folders that hold only links to old chunks are not flushed
    one by one: a journalling file system commits them no later than what follows, and NFS at once.
    """
    for folder in sorted(
        {parent for name in written for parent in PurePosixPath(name).parents}, reverse=True
    ):
        remove_partials(f"{staged}/{folder}")
        flush(f"{staged}/{folder}")


def swap_in(staged: str, output: str, previous: str) -> None:
    """Move `staged` to `output`. What was there ends up at `staged` or `previous`.

    Without an atomic exchange, `output` is absent between two renames; calling this again finishes the job.
    """
    with local_failures("publish", output):
        if not os.path.lexists(output):
            os.rename(staged, output)
        elif not exchange(staged, output):
            Disk().remove(previous)
            os.rename(output, previous)
            os.rename(staged, output)
    flush(os.path.dirname(output), fully=True)


def exchange(first: str, second: str) -> bool:
    """Swap two paths in one step; False if this system or file system cannot."""
    if sys.platform == "win32":
        return False
    library = ctypes.CDLL(None, use_errno=True)
    one, other = os.fsencode(first), os.fsencode(second)
    if sys.platform == "darwin":
        status = library.renamex_np(one, other, _EXCHANGE)
    elif hasattr(library, "renameat2"):
        status = library.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE)
    else:
        return False
    code = ctypes.get_errno()
    if status and code not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code))
    return status == 0
