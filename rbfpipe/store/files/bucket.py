"""File operations on an object store, through fsspec."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

from rbfpipe.errors import InputError, import_extra
from rbfpipe.retries import retried
from rbfpipe.store.files.failures import remote_failures, shown

CONCURRENCY = 64  # requests in flight at once, and connections to S3
DELETES_PER_REQUEST = 1000  # S3's limit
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

    @retried
    def write(self, url: str, buffers: Sequence[memoryview], durable: bool) -> None:
        with self._failures("write", url):
            fs, path = self.locate(url)
            fs.pipe_file(path, b"".join(buffers))

    @retried
    def create(self, url: str, data: bytes) -> bool:
        """Write the object unless it exists (a conditional write); say whether it was written."""
        with self._failures("write", url):
            fs, path = self.locate(url)
            try:
                fs.pipe_file(path, data, mode="create")
            except OSError:
                # Stores differ in how they report the failed condition, and an earlier attempt may have won.
                if (found := self.read(url)) is not None:
                    return found == data
                raise
            return True

    @retried
    def read(self, url: str) -> bytes | None:
        with self._failures("read", url):
            fs, path = self.locate(url)
            try:
                return fs.cat_file(path)
            except FileNotFoundError:
                return None

    @retried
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
            return sum(concurrently(fetch, _requests(ranges)))

    @retried
    def exists(self, url: str) -> bool:
        with self._failures("read", url):
            fs, path = self.locate(url)
            return fs.exists(path)

    @retried
    def is_file(self, url: str) -> bool:
        with self._failures("read", url):
            fs, path = self.locate(url)
            try:
                return fs.info(path)["type"] == "file"  # `isfile` would take any failure for a no
            except FileNotFoundError:
                return False

    @retried
    def names(self, url: str) -> list[str]:
        with self._failures("list", url):
            fs, path = self.locate(url)
            try:
                return [name for name in _below(path, fs.ls(path, detail=False)) if name]
            except FileNotFoundError:
                return []

    @retried
    def sizes(self, url: str) -> dict[str, int]:
        with self._failures("list", url):
            fs, path = self.locate(url)
            try:
                found = fs.find(path, detail=True)
            except FileNotFoundError:
                return {}
        names = zip(_below(path, found), found.values(), strict=True)
        return {name: facts["size"] for name, facts in names if name}

    def copy(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Copy each source to its target, inside the store."""
        concurrently(lambda pair: self._copy_one(*pair), list(pairs))

    @retried
    def _copy_one(self, source_url: str, target_url: str) -> None:
        with self._failures("write", target_url):
            fs, source = self.locate(source_url)
            if _is_s3(source_url):  # `cp_file` would take a second request, to ask for the size
                bucket, key = _bucket_and_key(target_url)
                copied = dict(zip(("Bucket", "Key"), _bucket_and_key(source_url), strict=True))
                fs.call_s3("copy_object", Bucket=bucket, Key=key, CopySource=copied)
            else:
                fs.cp_file(source, self.locate(target_url)[1])

    def remove_files(self, urls: Iterable[str]) -> None:
        # Not with fsspec's `rm`, which reads brackets and stars in a name as a pattern, and hides failures.
        left = list(urls)
        if len(left) > 1 and _is_s3(left[0]):
            batches = [left[at : at + DELETES_PER_REQUEST] for at in range(0, len(left), DELETES_PER_REQUEST)]
            left = [url for refused in concurrently(self._remove_many, batches) for url in refused]
        concurrently(self._remove_one, left)

    def _remove_many(self, urls: list[str]) -> list[str]:
        """Returns those that may still be there. Some stores that imitate S3 have no bulk delete."""
        by_key, fs = {_bucket_and_key(url)[1]: url for url in urls}, self.locate(urls[0])[0]
        request = {"Objects": [{"Key": key} for key in by_key], "Quiet": True}
        try:
            answer = fs.call_s3("delete_objects", Bucket=_bucket_and_key(urls[0])[0], Delete=request)
            return [by_key[error["Key"]] for error in answer.get("Errors", ())]
        except Exception:
            return urls

    @retried
    def _remove_one(self, url: str) -> None:
        with self._failures("remove", url), suppress(FileNotFoundError):
            fs, path = self.locate(url)
            fs.rm_file(path)

    def remove(self, url: str) -> None:
        if names := self.sizes(url):
            self.remove_files(f"{url}/{name}" for name in names)
        elif self.is_file(url):
            self.remove_files([url])

    def locate(self, url: str) -> tuple[Any, str]:
        """The file system (fsspec keeps one per process and options) and the path inside it."""
        from fsspec.core import url_to_fs

        # Other processes write here too, so a remembered listing would be wrong.
        options: dict[str, Any] = self.options | {"use_listings_cache": False}
        if _is_s3(url):
            import_extra("s3fs", "s3", "Storage on S3")
            options["config_kwargs"] = {
                "max_pool_connections": CONCURRENCY,
                **options.get("config_kwargs", {}),
            }
        try:
            return url_to_fs(url, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {shown(url)}: {shown(str(error))}") from None

    def _failures(self, action: str, url: str) -> AbstractContextManager[None]:
        return remote_failures(action, url, self.options)


def _is_s3(url: str) -> bool:
    return url.startswith("s3://")


def _bucket_and_key(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key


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


def concurrently(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    if len(items) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(CONCURRENCY)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
