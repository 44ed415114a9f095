"""Runs the tasks of a stage, and records their results and files so that a later run can skip them.

A finished task gives an *entry*: its result, and the size and checksum of each file that it wrote. From time
to time the new entries are saved together as one *record*, which is a numbered file in scratch.
"""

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

_SAVE_SECONDS_ON_DISK = 0.25  # Records are this far apart, so a killed run loses little finished work.
_SAVE_SECONDS_IN_BUCKET = 3.0  # In an object store they are farther apart, because each write is slow.
_MOST_CHECKED_FILES = 256  # One task verifies no more files than this, so that the workers share the job.
_MOST_CHECKED_BYTES = 32 << 20  # Nor does it verify more bytes than this, unless they are a single file.
_DIGEST_BYTES = 32  # A record starts with the SHA-256 digest of the rest of it.
_STAGE_KEY_BYTES = 16  # This much of a digest is enough to tell stages apart.

log = logging.getLogger("rbfpipe")


class Progress(Protocol):
    """A callback that is told how many of a stage's tasks are done."""

    def __call__(self, stage: str, done: int, total: int) -> None: ...


class _Entry(NamedTuple):
    """What is recorded of one finished task."""

    result: bytes  # as `records.encode` gives it
    files: Receipts


_Entries = dict[tuple[bytes, int], _Entry]  # by the stage's key and the task's number


class _Work(NamedTuple):
    """What all the tasks of a stage have in common."""

    function: Callable[[Any, Any], Any]
    shared: Any  # the function's first argument
    folder: Folder  # where the tasks write their files


class _NumberedTask(NamedTuple):
    """A task, with its place in the stage's list."""

    number: int
    task: Any


class Journal:
    """Runs stages on the cluster, and skips the tasks that an earlier run of the same job has finished.

    The same job always has the same tasks, so a stage and a task's number identify a result. A stage's *key*
    is a digest of its name and of all the results before it. So if a task is done again and gives another
    result, as it may on another processor, nothing that was built on the old result is used.

    Scratch is never flushed to the disk. Whatever a crash has damaged fails its checksum, and is done again.
    """

    def __init__(
        self, scratch: Folder, runner: "Runner | Deferred", progress: Progress | None = None
    ) -> None:
        self.runner = runner
        self.points = scratch.child("points")  # where the tasks of `map` may write
        self.seconds: dict[str, float] = {}  # the time spent in each stage
        self._progress = progress
        self._history = hashlib.sha256()  # of the names and results of the stages so far
        self._finished_files: list[tuple[Folder, Receipts]] = []  # one item for each finished stage
        self._records = scratch.child("records")
        record_names = [name for name in self._records.names() if name.isdecimal()]
        self._recalled: _Entries = {}  # the entries that earlier runs saved
        for record in self._records.each(self._records.read_if_present, record_names):
            self._recalled |= _entries_in(record or b"")
        self._unsaved: _Entries = {}
        self._next_record = int(max(record_names, default=-1)) + 1
        self._last_saved_at = time.monotonic()

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time that the block takes to `seconds[stage]`, and name the stage if it stalls."""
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
        """Return `function(shared, task)` for each task, in order. Tasks may write files into `points`.

        `describe` names a task in messages. The results must be data that `records.encode` can hold.
        """
        results, _ = self.write(stage, function, tasks, describe, shared, self.points)
        return results

    def write(
        self,
        stage: str,
        function: Callable[[Any, T], R],
        tasks: Sequence[T],
        describe: Callable[[T], str],
        shared: Any,
        folder: Folder,
    ) -> tuple[list[R], Receipts]:
        """Do as `map` does, for tasks that write into `folder`. Return the receipts of their files too."""
        self._history.update(stage.encode())
        key = self._history.digest()[:_STAGE_KEY_BYTES]
        done = self._recall(stage, key, len(tasks), folder)
        remaining = [_NumberedTask(number, task) for number, task in enumerate(tasks) if number not in done]
        if remaining:
            work = _Work(function=function, shared=shared, folder=folder)
            finished = self.runner.map(_run_task, remaining, lambda own: describe(own.task), work, stage)
            with closing(finished), self._saving_at_the_end():
                self.report(stage, len(done), len(tasks))
                for numbered, entry in finished:
                    done[numbered.number] = entry
                    self._unsaved[key, numbered.number] = entry
                    self._save_if_due()
                    self.report(stage, len(done), len(tasks))
        entries = [done[number] for number in range(len(tasks))]
        for entry in entries:
            self._history.update(entry.result + repr(entry.files).encode())
        files = _files_of(entries)
        self._finished_files.append((folder, files))
        return [decode(entry.result) for entry in entries], files

    def threads_for(self, tasks: int) -> int:
        """On a cluster of threads, those that get no task can help the others."""
        return max(self.runner.slots // max(tasks, 1), 1) if self.runner.in_process else 1

    def report(self, stage: str, done: int, total: int) -> None:
        """Tell the progress callback, if there is one, how many of a stage's tasks are done."""
        if self._progress:
            self._progress(stage, done, total)

    def read_back(self, folder: Folder, files: Receipts) -> None:
        """Read the files, and raise `LostFiles` unless they match their checksums."""
        if damaged := self._damaged(folder, files):
            raise LostFiles.at(folder, sorted(damaged))

    def has_lost_files(self) -> bool:
        """Whether a file of a finished stage is gone or has the wrong size. False if we cannot tell."""
        # The files are gathered by folder, so that each folder is looked at only once.
        by_url: dict[str, tuple[Folder, Receipts]] = {}
        for folder, files in self._finished_files:
            _, gathered = by_url.setdefault(folder.url, (folder, {}))
            gathered.update(files)
        with suppress(RunError):
            return any(folder.wrong_sizes(files) for folder, files in by_url.values())
        return False

    def _recall(self, stage: str, key: bytes, count: int, folder: Folder) -> dict[int, _Entry]:
        """Return, by task number, the stage's entries from earlier runs whose files are still intact."""
        recorded = {}
        for number in range(count):
            if (key, number) in self._recalled:
                recorded[number] = self._recalled.pop((key, number))
        damaged = self._damaged(folder, _files_of(list(recorded.values())))
        done = {number: entry for number, entry in recorded.items() if damaged.isdisjoint(entry.files)}
        if damaged:
            repeated = len(recorded) - len(done)
            log.info("Doing %d tasks of %s again: their files are missing or damaged", repeated, stage)
        if 0 < len(done) < count:
            log.info("Resuming %s: %d of %d tasks were done", stage, len(done), count)
        return done

    def _damaged(self, folder: Folder, files: Receipts) -> set[str]:
        """Read the files on the cluster, and return the names of those that are missing or changed."""
        if not files:
            return set()
        results = self.runner.map(
            Folder.wrong_contents, _batches(files), lambda batch: f"checking {min(batch)}", folder, "verify"
        )
        return {name for _, names in results for name in names}

    @contextmanager
    def _saving_at_the_end(self) -> Iterator[None]:
        """Save the unsaved entries when the block ends, even if it fails or is interrupted."""
        try:
            yield
        except BaseException:
            with suppress(RunError):  # A full disk must not hide the first error.
                self._save()
            raise
        self._save()

    def _save_if_due(self) -> None:
        interval = _SAVE_SECONDS_ON_DISK if self._records.is_local else _SAVE_SECONDS_IN_BUCKET
        if time.monotonic() - self._last_saved_at > interval:
            self._save()

    def _save(self) -> None:
        """Write the unsaved entries, if there are any, as the next record."""
        if not self._unsaved:
            return
        body = encode(self._unsaved)
        self._records.write(f"{self._next_record:08}", hashlib.sha256(body).digest(), body, durable=False)
        self._unsaved = {}
        self._next_record += 1
        self._last_saved_at = time.monotonic()


def _entries_in(record: bytes) -> _Entries:
    """Return the entries of a record, or none if it is damaged."""
    digest = record[:_DIGEST_BYTES]
    body = record[_DIGEST_BYTES:]
    if hashlib.sha256(body).digest() != digest:
        return {}
    try:
        return decode(body)
    except ValueError:
        return {}


def _run_task(work: _Work, numbered: _NumberedTask) -> _Entry:
    """Run one task on a worker, and note the files that it writes."""
    with work.folder.receipts() as files:
        result = work.function(work.shared, numbered.task)
        return _Entry(result=encode(result), files=files)


def _files_of(entries: list[_Entry]) -> Receipts:
    """Gather the receipts of all the files that these tasks wrote."""
    return {name: receipt for entry in entries for name, receipt in entry.files.items()}


def _batches(files: Receipts) -> Iterator[Receipts]:
    """Divide the files into batches, each small enough for one task to verify."""
    batch: Receipts = {}
    batch_bytes = 0
    for name, receipt in files.items():
        size, _ = receipt
        is_full = len(batch) == _MOST_CHECKED_FILES or batch_bytes + size > _MOST_CHECKED_BYTES
        if batch and is_full:
            yield batch
            batch = {}
            batch_bytes = 0
        batch[name] = receipt
        batch_bytes += size
    yield batch
