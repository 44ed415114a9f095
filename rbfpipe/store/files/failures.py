"""Storage failures, put in words that name the path, the cause and the remedy."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rbfpipe.errors import PassingError, RbfpipeError, RunError
from rbfpipe.retries import passing_cause

_FULL = "Free some space, or point output.path or cluster.scratch at a larger disk, and run again to resume."
_DENIED = "Check its permissions, or choose a place that you can write to."
_NOT_A_FOLDER = "A part of that path is a file; choose another path."
_LOCAL_REMEDIES = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.EFBIG: _FULL,
    errno.EACCES: _DENIED,
    errno.EPERM: _DENIED,
    errno.EROFS: _DENIED,
    errno.ENOTDIR: _NOT_A_FOLDER,
    errno.EEXIST: _NOT_A_FOLDER,
    errno.ENOENT: "Check that it was not removed, and that every worker sees the same folders.",
    errno.EMFILE: "Raise the limit on open files (ulimit -n) and run again.",
}
_LOCAL_REMEDY = "Check the disk and the path, and run again."
_REMOTE_REMEDY = "Check that the bucket exists, and the endpoint and credentials in output.storage_options."
_PASSING = "Run again to resume. If this lasts, check the network and the endpoint in output.storage_options."
# Shorter option values, such as "s3" or "1", are not secrets and would match all over a message.
_SHORTEST_SECRET = 6


def shown(text: str) -> str:
    """`text` without the passwords and query strings of its URLs."""
    if "://" not in text:
        return text
    from rbfpipe.config.secrets import redact

    return redact(text)


@contextmanager
def local_failures(action: str, path: str) -> Iterator[None]:
    """Turn an operating system error into a RunError."""
    try:
        yield
    except OSError as error:
        remedy = _LOCAL_REMEDIES.get(error.errno or 0, _LOCAL_REMEDY)
        kind = PassingError if passing_cause(error) else RunError
        raise kind(f"cannot {action} {path}: {error.strerror or error}. {remedy}") from error


@contextmanager
def remote_failures(action: str, url: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Turn any failure of an fsspec file system, whose clients share no base class, into a RunError."""
    try:
        yield
    except (RbfpipeError, MemoryError):
        raise
    except Exception as error:
        cause = shown(f"{type(error).__name__}: {error}").rstrip(".")
        for secret in _strings(options):
            cause = cause.replace(secret, "***")
        kind, remedy = (PassingError, _PASSING) if passing_cause(error) else (RunError, _REMOTE_REMEDY)
        # The original is not chained, because its text is not redacted.
        raise kind(f"cannot {action} {shown(url)}: {cause}. {remedy}") from None


def _strings(options: Mapping[str, Any]) -> Iterator[str]:
    for value in options.values():
        if isinstance(value, Mapping):
            yield from _strings(value)
        elif isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
            yield value
