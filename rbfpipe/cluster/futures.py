"""One map's bundles as Dask futures."""

import io
import itertools
import operator
import pkgutil
import queue
import time
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker, as_completed

from rbfpipe.cluster.backlog import Bundle
from rbfpipe.cluster.execution import Failed, Report, Work, lend
from rbfpipe.version import __version__

# Named and not pickled, and with bytes for arguments, so that the scheduler needs no rbfpipe.
_RUN_TASKS = (pkgutil.resolve_name, "rbfpipe.cluster.execution:run_tasks")
# Dask's advice against large graphs is to send shared data once, which is done here.
_NO_SIZE_WARNING = {"distributed.admin.large-graph-warning-threshold": "1TB"}
_FETCH_SECONDS = 60.0  # `as_completed` forgets a future whose result it failed to fetch


class Futures(ExitStack):
    """Leaving this context withdraws the unfinished bundles. `name` is what Dask shows for the tasks."""

    def __init__(self, client: Client, name: str, work: Work, in_process: bool) -> None:
        super().__init__()
        self.flying: dict[Future, Bundle] = {}
        self._client, self._name, self._token = client, name, uuid.uuid4().hex
        self._numbers, self._arrived = itertools.count(), time.monotonic()
        self._completed = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._pickle = None if in_process else cloudpickle.dumps(work)
        self._source: Future | None = None  # of the pickle, on which every bundle depends
        self._workers: list[str] | None = None
        if in_process:
            self.enter_context(lend(self._token, work))
        self.callback(self._withdraw)

    def send(self, bundles: Iterable[Bundle]) -> None:
        by_key = {(f"{self._name}-{self._token}", next(self._numbers)): bundle for bundle in bundles}
        if not by_key:
            return
        with dask.config.set(_NO_SIZE_WARNING):
            source = self._shared()
            graph = {
                key: (operator.call, _RUN_TASKS, __version__, source, cloudpickle.dumps(bundle.tasks))
                for key, bundle in by_key.items()
            }
            futures = self._client.get(graph, list(graph), workers=self._workers, sync=False)
        self.flying.update(zip(futures, by_key.values(), strict=True))
        self._completed.update(futures)

    def keep_to(self, workers: list[str] | None) -> None:
        """Use only these workers from now on, or any. Dask cannot take a task back from a frozen one."""
        if workers != self._workers:
            self._workers = workers
            self.send(self._withdraw())

    def receive(self, seconds: float) -> tuple[Bundle, Report | None] | None:
        """A bundle that came back in that time. It has no report if workers kept dying under it."""
        try:
            future, outcome = self._completed.queue.get(timeout=seconds)
        except queue.Empty:
            if time.monotonic() - self._arrived > _FETCH_SECONDS:
                self._arrived = time.monotonic()
                self.send([self.flying.pop(future) for future in list(self.flying) if future.done()])
            return None
        self._arrived, bundle = time.monotonic(), self.flying.pop(future, None)
        future.release()
        if bundle is None:
            return None
        if isinstance(outcome, Report):
            return bundle, outcome
        error = outcome[1] if isinstance(outcome, tuple) else outcome
        return bundle, None if isinstance(error, KilledWorker) else Report([], stopped_by=Failed.of(error))

    def _shared(self) -> Any:
        if self._pickle is None:
            return self._token
        if self._source is None or self._source.status in ("error", "cancelled"):
            key = f"{self._name}-setup-{uuid.uuid4().hex}"
            self._source = self._client.submit(io.BytesIO, self._pickle, key=key, workers=self._workers)
        return self._source

    def _withdraw(self) -> list[Bundle]:
        """Release all futures, so that the scheduler drops their tasks."""
        withdrawn, self.flying = self.flying, {}
        self._completed.clear()
        for future in filter(None, [*withdrawn, self._source]):
            future.release()
        self._source = None
        return list(withdrawn.values())
