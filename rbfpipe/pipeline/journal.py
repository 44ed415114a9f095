"""Runs the tasks of a stage, and records their results and files so that a later run can skip them."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from rbfpipe.errors import RunError
from rbfpipe.pipeline.records import decode, encode
from rbfpipe.store import Folder, LostFiles, Receipts
from rbfpipe.waiting import waiting_for

if TYPE_CHECKING:
    from rbfpipe.cluster.deferred import Deferred
    from rbfpipe.cluster.runner import Runner

T = TypeVar("T")
R = TypeVar("R")

_SAVE_SECONDS = {True: 0.25, False: 3.0}  # between records, on a disk and in an object store
_CHECKED_FILES, _CHECKED_BYTES = 256, 32 << 20  # by one task

log = logging.getLogger("rbfpipe")


class Progress(Protocol):
    """Told how many of a stage's tasks are done."""

    def __call__(self, stage: str, done: int, total: int) -> None: ...


class _Entry(NamedTuple):
    """One finished task."""

    result: bytes  # encoded
    files: Receipts


class Journal:
    """The plan is the same for the same job, so a stage and a task's number identify a result.

    A stage is known by a digest of its name and of all results before it. So if a task is done again and
    comes out otherwise, as it may on another processor, nothing that was built on the old result is used.
    Scratch is never flushed: what a crash has damaged fails its checksum.
    """

    def __init__(
        self, scratch: Folder, runner: "Runner | Deferred", progress: Progress | None = None
    ) -> None:
        self.runner, self.points = runner, scratch.child("points")
        self.seconds: dict[str, float] = {}
        self._records, self._progress = scratch.child("records"), progress
        self._history = hashlib.sha256()
        self._relied_on: list[tuple[Folder, Receipts]] = []
        self._recalled: dict[tuple[bytes, int], _Entry] = {}
        self._unsaved: dict[tuple[bytes, int], _Entry] = {}
        names = [name for name in self._records.names() if name.isdecimal()]
        for record in self._records.each(self._records.read_if_present, names):
            self._recalled |= _opened(record or b"")
        self._count, self._saved = int(max(names, default=-1)) + 1, time.monotonic()

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        with waiting_for(f"the driver's own part of the stage {stage}"):
            yield
        self.seconds[stage] = round(self.seconds.get(stage, 0.0) + time.perf_counter() - start, 3)

    def map(
        self,
        stage: str,
        function: Callable[[Any, T], R],
        tasks: Sequence[T],
        describe: Callable[[T], str],
        shared: Any,
    ) -> list[R]:
        """`function(shared, task)` for each task, in order. Tasks may write into `points`."""
        return self.write(stage, function, tasks, describe, shared, self.points)[0]

    def write(
        self,
        stage: str,
        function: Callable[[Any, T], R],
        tasks: Sequence[T],
        describe: Callable[[T], str],
        shared: Any,
        folder: Folder,
    ) -> tuple[list[R], Receipts]:
        """`map` for tasks that write into `folder`. Returns their files too."""
        self._history.update(stage.encode())
        key = self._history.digest()[:16]
        done = self._recall(stage, key, len(tasks), folder)
        if left := [(number, task) for number, task in enumerate(tasks) if number not in done]:
            work = function, shared, folder
            results = self.runner.map(_run_task, left, lambda task: describe(task[1]), work, stage)
            with closing(results), self._saving():
                self.report(stage, len(done), len(tasks))
                for (number, _), entry in results:
                    self._unsaved[key, number] = done[number] = entry
                    if time.monotonic() - self._saved > _SAVE_SECONDS[self._records.is_local]:
                        self._save()
                    self.report(stage, len(done), len(tasks))
        entries = [done[number] for number in range(len(tasks))]
        for entry in entries:
            self._history.update(entry.result + repr(entry.files).encode())
        self._relied_on.append((folder, files := _files_of(entries)))
        return [decode(entry.result) for entry in entries], files

    def read_back(self, folder: Folder, files: Receipts) -> None:
        """Raise LostFiles unless the files match their checksums."""
        if wrong := self._damaged(folder, files):
            raise LostFiles.at(folder, sorted(wrong))

    def has_lost_files(self) -> bool:
        """Whether a file of a finished stage is gone or cut short."""
        by_url: dict[str, tuple[Folder, Receipts]] = {}
        for folder, files in self._relied_on:
            by_url.setdefault(folder.url, (folder, {}))[1].update(files)
        with suppress(RunError):
            return any(folder.wrong_sizes(files) for folder, files in by_url.values())
        return False

    def _recall(self, stage: str, key: bytes, count: int, folder: Folder) -> dict[int, _Entry]:
        """The stage's recorded tasks whose files are as they wrote them."""
        found = {n: entry for n in range(count) if (entry := self._recalled.pop((key, n), None))}
        wrong = self._damaged(folder, _files_of(list(found.values())))
        done = {number: entry for number, entry in found.items() if wrong.isdisjoint(entry.files)}
        if wrong:
            log.info(
                "Doing %d tasks of %s again: their files are missing or damaged",
                len(found) - len(done),
                stage,
            )
        if 0 < len(done) < count:
            log.info("Resuming %s: %d of %d tasks were done", stage, len(done), count)
        return done

    def _damaged(self, folder: Folder, files: Receipts) -> set[str]:
        if not files:
            return set()
        results = self.runner.map(
            Folder.wrong_contents, _batches(files), lambda batch: f"checking {min(batch)}", folder, "verify"
        )
        return {name for _, names in results for name in names}

    def report(self, stage: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(stage, done, total)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with suppress(RunError):  # a full disk must not hide the first error
                self._save()
            raise
        self._save()

    def _save(self) -> None:
        if self._unsaved:
            record = encode(self._unsaved)
            self._records.write(f"{self._count:08}", hashlib.sha256(record).digest(), record, durable=False)
            self._unsaved, self._count, self._saved = {}, self._count + 1, time.monotonic()


def _opened(record: bytes) -> dict[tuple[bytes, int], _Entry]:
    """The entries of a record, which starts with its own digest; none if it is damaged."""
    with suppress(ValueError):
        if hashlib.sha256(record[32:]).digest() == record[:32]:
            return decode(record[32:])
    return {}


def _run_task(work: tuple[Callable[[Any, T], Any], Any, Folder], task: tuple[int, T]) -> _Entry:
    function, shared, folder = work
    with folder.receipts() as files:
        return _Entry(encode(function(shared, task[1])), files)


def _files_of(entries: list[_Entry]) -> Receipts:
    return {name: receipt for entry in entries for name, receipt in entry.files.items()}


def _batches(files: Receipts) -> Iterator[Receipts]:
    batch: Receipts = {}
    held = 0
    for name, receipt in files.items():
        if batch and (len(batch) == _CHECKED_FILES or held + receipt[0] > _CHECKED_BYTES):
            yield batch
            batch, held = {}, 0
        batch[name], held = receipt, held + receipt[0]
    yield batch
