"""From a file's URL to its bytes, and from a library's failure to a message that names the file."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import HIDDEN, SHORTEST_SECRET, redact
from rbfpipe.errors import InputError, PassingError, RbfpipeError, import_extra
from rbfpipe.retries import passing_cause
from rbfpipe.sources.model import SourceFile


def is_remote(url: str) -> bool:
    return "://" in url and not url.startswith("file://")


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def split_query(url: str) -> tuple[str, str]:
    """The URL up to its query, and the query with its "?". Only a web address has one."""
    path, mark, query = url.partition("?") if is_web(url) else (url, "", "")
    return path, mark + query


@contextmanager
def open_binary(file: SourceFile, config: InputConfig) -> Iterator[IO[bytes]]:
    # `fs` has to outlive the stream: an archive closes when its file system is collected.
    fs, path = filesystem(file.url, config) if is_remote(file.url) else (None, file.url)
    with fs.open(path, "rb") if fs else open(path, "rb") as stream:
        yield stream


@contextmanager
def local_path(file: SourceFile, config: InputConfig) -> Iterator[str]:
    """For a library that reads only local files. A remote one is copied, with its companions."""
    if not is_remote(file.url):
        yield file.url
        return
    with tempfile.TemporaryDirectory(prefix="rbfpipe-") as folder:
        for own in (*file.companions, file):
            path = os.path.join(folder, local_name(own, file))
            with open_binary(own, config) as source, open(path, "wb") as copy:
                shutil.copyfileobj(source, copy, 2**22)
        yield path


def local_name(own: SourceFile, file: SourceFile) -> str:
    """A plain name for `file` or for a companion of it. It keeps the endings by which GDAL matches them."""
    path, own_path = (_bare_path(url) for url in (file.url, own.url))
    stem = re.sub(r"\.\w+$", "", path)
    return "input" + own_path.removeprefix(stem)


def _bare_path(url: str) -> str:
    return split_query(url)[0] if is_web(url) else url.partition("::")[0]


@contextmanager
def reading(url: str, config: InputConfig, advice: str = "", key: str = "input.path") -> Iterator[None]:
    """Name the file in whatever a library raises for it: each has its own exceptions for a damaged file."""
    try:
        yield
    except (RbfpipeError, MemoryError):
        raise
    except Exception as outer:
        error = (passing := passing_cause(outer)) or outer
        cause = str(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        cause = redact(cause.replace(url, redact(url))).strip().rstrip(".")
        for secret in _secrets(config.storage_options):
            cause = cause.replace(secret, HIDDEN)
        if passing:
            advice = "This may pass: run again, and check the network or the disk if it lasts."
            raise PassingError(f"cannot read {redact(url)}: {cause}. {advice}", key) from None
        advice = "" if isinstance(error, PermissionError | FileNotFoundError) else advice
        raise InputError(f"cannot read {redact(url)}: {cause}. {advice}".strip(), key) from None


def filesystem(url: str, config: InputConfig) -> tuple[Any, str]:
    import fsspec

    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", "Reading from S3")
    return fsspec.core.url_to_fs(url, **config.storage_options)


def _secrets(options: Any) -> list[str]:
    if isinstance(options, dict):
        return [text for value in options.values() for text in _secrets(value)]
    return [options] if isinstance(options, str) and len(options) >= SHORTEST_SECRET else []
