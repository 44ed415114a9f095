"""File operations on an object store, through fsspec."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

from rbfpipe.errors import InputError, import_extra
from rbfpipe.store.files.failures import remote_failures, shown

# Requests in flight at once; botocore keeps ten connections.
CONCURRENCY = 10
# Fetching a gap of this size takes less time than a second request's latency.
BRIDGED_GAP = 256 * 1024
# Bridged requests stop growing here, which bounds the memory that the gaps take.
LARGEST_REQUEST = 8 * 1024 * 1024

Item = TypeVar("Item")
Result = TypeVar("Result")


class Bucket:
    """Objects by URL. One object is written whole or not at all, so no rename is needed."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)

    def write(self, url: str, buffers: Sequence[memoryview], durable: bool) -> None:
        with self._failures("write", url):
            fs, path = self.locate(url)
            fs.pipe_file(path, b"".join(buffers))

    def create(self, url: str, data: bytes) -> bool:
        """Write the object unless it exists (a conditional write); say whether it was written."""
        with self._failures("write", url):
            fs, path = self.locate(url)
            try:
                fs.pipe_file(path, data, mode="create")
            except OSError:
                if fs.exists(path):  # stores differ in how they report the failed condition
                    return False
                raise
            return True

    def read(self, url: str) -> bytes | None:
        with self._failures("read", url):
            fs, path = self.locate(url)
            try:
                return fs.cat_file(path)
            except FileNotFoundError:
                return None

    def read_into(self, url: str, ranges: Sequence[tuple[int, int]], out: memoryview) -> int:
        """Fill `out` from the ranges; return the bytes read, which are fewer if the object is short."""

        def fetch(request: list[tuple[int, int, int]]) -> int:
            start, filled = request[0][0], 0
            data = memoryview(fs.cat_file(path, start=start, end=request[-1][0] + request[-1][1]))
            for offset, size, place in request:
                part = data[offset - start : offset - start + size]
                out[place : place + len(part)] = part
                filled += len(part)
            return filled

        with self._failures("read", url):
            fs, path = self.locate(url)
            return sum(_concurrently(fetch, _requests(ranges)))

    def exists(self, url: str) -> bool:
        with self._failures("read", url):
            fs, path = self.locate(url)
            return fs.exists(path)

    def is_file(self, url: str) -> bool:
        with self._failures("read", url):
            fs, path = self.locate(url)
            return fs.isfile(path)

    def names(self, url: str) -> list[str]:
        with self._failures("list", url):
            fs, path = self.locate(url)
            try:
                return [name for name in _below(path, fs.ls(path, detail=False)) if name]
            except FileNotFoundError:
                return []

    def files(self, url: str) -> list[str]:
        with self._failures("list", url):
            fs, path = self.locate(url)
            try:
                return [name for name in _below(path, fs.find(path)) if name]
            except FileNotFoundError:
                return []

    def copy(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Copy each source to its target, inside the store."""

        def copy_one(pair: tuple[str, str]) -> None:
            with self._failures("write", pair[1]):
                fs, source = self.locate(pair[0])
                fs.cp_file(source, self.locate(pair[1])[1])

        _concurrently(copy_one, list(pairs))

    def remove_files(self, urls: Iterable[str]) -> None:
        # One at a time, because fsspec's bulk `rm` reads brackets and stars in a name as a pattern.
        def remove_one(url: str) -> None:
            with self._failures("remove", url), suppress(FileNotFoundError):
                fs, path = self.locate(url)
                fs.rm_file(path)

        _concurrently(remove_one, list(urls))

    def remove(self, url: str) -> None:
        if names := self.files(url):
            self.remove_files(f"{url}/{name}" for name in names)
        elif self.is_file(url):
            self.remove_files([url])

    def locate(self, url: str) -> tuple[Any, str]:
        """The file system (fsspec keeps one per process and options) and the path inside it."""
        from fsspec.core import url_to_fs

        if url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3", "Storage on S3")
        try:
            # Other processes write here too, so a remembered listing would be wrong.
            return url_to_fs(url, **{**self.options, "use_listings_cache": False})
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {shown(url)}: {shown(str(error))}") from None

    def _failures(self, action: str, url: str) -> AbstractContextManager[None]:
        return remote_failures(action, url, self.options)


def _below(path: str, entries: Iterable[str]) -> list[str]:
    return [entry[len(path) + 1 :].rstrip("/") for entry in entries]


def _requests(ranges: Sequence[tuple[int, int]]) -> list[list[tuple[int, int, int]]]:
    """Group nearby ranges into requests, each a list of (offset, size, place in the output)."""
    requests: list[list[tuple[int, int, int]]] = []
    place = end = 0
    for offset, size in ranges:
        near = requests and 0 <= offset - end <= BRIDGED_GAP
        if not near or offset + size - requests[-1][0][0] > LARGEST_REQUEST:
            requests.append([])
        requests[-1].append((offset, size, place))
        place, end = place + size, offset + size
    return requests


def _concurrently(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    if len(items) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(CONCURRENCY)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
