"""Runs the tasks of a stage, and keeps a record of their results so that a later run can skip them."""

import functools
import logging
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeVar

import psutil

from rbfpipe.cluster import Runner
from rbfpipe.cluster.connection import connect
from rbfpipe.config.schema import Config
from rbfpipe.errors import RunError
from rbfpipe.pipeline.budget import fit_resources
from rbfpipe.store import Folder

T = TypeVar("T")
R = TypeVar("R")

_SAVE_SECONDS = {True: 0.25, False: 3.0}  # between records, on a disk and in an object store
# Scratch is written without waiting for the disk. This often, everything is flushed and marked as safe; after
# a reboot, only what was marked counts.
_SETTLE_SECONDS = 120.0
_SAME_BOOT_SECONDS = 2.0  # the clock's drift shifts the reported boot time
_SAFE = "safe"

log = logging.getLogger("rbfpipe")


class Progress(Protocol):
    """Told how many of a stage's tasks are done."""

    def __call__(self, stage: str, done: int, total: int) -> None: ...


class Journal:
    """The plan is the same for the same job, so a stage's name and a task's number identify a result."""

    def __init__(self, scratch: Folder, runner: Runner, progress: Progress | None = None) -> None:
        self.runner, self.points = runner, scratch.child("points")
        self.seconds: dict[str, float] = {}
        self._records, self._progress, self._boot = scratch.child("records"), progress, psutil.boot_time()
        self._done: dict[tuple[str, int], Any] = {}
        self._unsaved: dict[tuple[str, int], Any] = {}
        self._count, self._saved, self._settled = 0, time.monotonic(), time.monotonic()
        self._recall()

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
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
        """`function(shared, task)` for each task, in order."""
        left = [(number, task) for number, task in enumerate(tasks) if (stage, number) not in self._done]
        if 0 < len(left) < len(tasks):
            log.info("Resuming %s: %d of %d tasks were done", stage, len(tasks) - len(left), len(tasks))
        if left:
            results = self.runner.map(_numbered, left, lambda task: describe(task[1]), (function, shared))
            self._collect(stage, results, len(tasks) - len(left), len(tasks))
        return [self._done.pop((stage, number)) for number in range(len(tasks))]

    def _collect(
        self, stage: str, results: Iterator[tuple[tuple[int, T], R]], earlier: int, total: int
    ) -> None:
        self._report(stage, earlier, total)
        try:
            for done, ((number, _), result) in enumerate(results, earlier + 1):
                self._unsaved[stage, number] = self._done[stage, number] = result
                if time.monotonic() - self._saved > _SAVE_SECONDS[self._records.is_local]:
                    self._save()
                self._report(stage, done, total)
        except BaseException:
            with suppress(RunError):  # a full disk must not hide the first error
                self._save()
            raise
        self._save()

    def _report(self, stage: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(stage, done, total)

    def _save(self) -> None:
        if self._unsaved:
            self._records.write(f"{self._count:08}", pickle.dumps((self._boot, self._unsaved)), durable=False)
            self._unsaved, self._count, self._saved = {}, self._count + 1, time.monotonic()
        if self._records.is_local and self._saved - self._settled > _SETTLE_SECONDS:
            os.sync()
            self._records.write(_SAFE, b"%d" % self._count)
            self._settled = time.monotonic()

    def _recall(self) -> None:
        """Take up the records as far as they can be trusted, and remove the rest."""
        safe = int(self._records.read_if_present(_SAFE) or 0)
        names = [name for name in self._records.names() if name.isdecimal()]
        for name in names:
            try:
                boot, results = pickle.loads(self._records.read(name))
            except (pickle.UnpicklingError, EOFError, ValueError, TypeError, AttributeError, ImportError):
                break
            rebooted = self._records.is_local and abs(boot - self._boot) > _SAME_BOOT_SECONDS
            if int(name) != self._count or (rebooted and self._count >= safe):
                break
            self._done |= results
            self._count += 1
        self._records.remove_files(names[self._count :])


def _numbered(work: tuple[Callable[[Any, T], R], Any], task: tuple[int, T]) -> R:
    function, shared = work
    return function(shared, task[1])


@contextmanager
def open_journal(
    config: Config, scratch: Folder, client: Any, progress: Progress | None
) -> Iterator[Journal]:
    """Start the cluster, and check that it sees the scratch."""
    with connect(config.cluster, fit_resources(config), client) as runner:
        if not runner.in_process:
            scratch.write("probe", b"")
            runner.check_visible(
                functools.partial(scratch.exists, "probe"), f"the scratch folder {scratch}", "cluster.scratch"
            )
        yield Journal(scratch, runner, progress)
