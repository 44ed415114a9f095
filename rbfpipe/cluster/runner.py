"""Map functions over tasks on a Dask cluster, and turn the cluster's faults into clear errors."""

import asyncio
import functools
import queue
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from rbfpipe.cluster import execution, loop
from rbfpipe.cluster.backlog import RETRY_PAUSES, Backlog, Bundle
from rbfpipe.cluster.dispatch import Dispatch, Killed, Outcome
from rbfpipe.cluster.execution import Done, Failed, Refused
from rbfpipe.cluster.workers import Probe, Workers, dumps
from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")
Arrivals = queue.SimpleQueue[tuple[Bundle[T], asyncio.Task[Outcome]]]

# How often to ask the scheduler who is there: during a map, and while there is no worker yet.
WATCH_SECONDS = 0.25
ARRIVAL_POLL_SECONDS = 0.05
# A live but busy worker or scheduler gets this long to answer, however short cluster.timeout is.
LEAST_ANSWER_SECONDS = 15.0


class Runner:
    """A connected cluster with at least one fit worker. `connect` makes one.

    `memory_per_thread` is the budget of one task, in bytes. `in_process` says that every worker is a
    thread of this process, so that tasks see its memory and nothing shared is copied.
    """

    def __init__(
        self, client: "Client", timeout: float, memory_per_thread: int | None, remedy: str, borrowed: bool
    ) -> None:
        """`remedy` says what to do about missing workers. `borrowed` workers outlive this run."""
        self._loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._workers = Workers(client)
        self._timeout = timeout
        self._remedy = remedy
        self._borrowed = borrowed
        self._open: set[Dispatch] = set()
        self._watched = self._last_worker_seen = time.monotonic()
        measured = self._await_workers()
        if memory_per_thread is None:
            self.memory_per_thread = measured
        else:
            self.memory_per_thread = min(memory_per_thread, measured) if borrowed else memory_per_thread
        self.in_process = self._workers.in_process

    @property
    def slots(self) -> int:
        """The threads that the cluster had when last asked; at least 1."""
        return max(1, sum(self._workers.threads.values()))

    def check_visible(self, probe: Callable[[], bool], what: str, key: str) -> None:
        """Raise unless `probe()` is true on every worker. Workers that join later are asked too."""
        self._workers.probes.append(Probe(dumps(probe), what, key))
        self._call(self._workers.check_all, f"a worker did not say whether it can see {what}", key)

    def map(
        self,
        function: Callable[[Any, T], R],
        tasks: Iterable[T],
        describe: Callable[[T], str],
        shared: Any = None,
    ) -> Iterator[tuple[T, R]]:
        """Yield `(task, function(shared, task))` for each task, in the order in which they finish.

        `shared` is sent once to each worker and must not be changed. A task may run more than once. An
        InputError is raised as it is; any other error is retried, then raised as a RunError that begins
        with `describe(task)`.
        """
        dispatch = Dispatch(self._workers, functools.partial(function, shared))
        self._open.add(dispatch)
        self._last_worker_seen = time.monotonic()
        finished = False
        try:
            if self.in_process:
                execution.install(dispatch.token, dispatch.work)
            else:
                self._tend(dispatch)
            yield from self._stream(dispatch, Backlog(tasks), describe)
            finished = True
        finally:
            self._end(dispatch, withdraw=finished or self._borrowed)

    def close(self) -> None:
        """Cancel the maps that were not read to their end."""
        for dispatch in list(self._open):
            self._end(dispatch, withdraw=self._borrowed)

    def _stream(
        self, dispatch: Dispatch, backlog: Backlog[T], describe: Callable[[T], str]
    ) -> Iterator[tuple[T, Any]]:
        arrivals: Arrivals[T] = queue.SimpleQueue()

        def arrive(bundle: Bundle[T], running: asyncio.Task[Outcome]) -> None:
            arrivals.put((bundle, running))

        def start(bundles: list[tuple[Bundle[T], bytes]]) -> None:
            for bundle, pickled in bundles:
                dispatch.start(pickled, bundle.pause, functools.partial(arrive, bundle))

        while True:
            if bundles := [(bundle, dumps(bundle.tasks)) for bundle in backlog.take(self.slots)]:
                self._loop.call_soon_threadsafe(start, bundles)
            if not backlog.in_flight:
                return
            yield from _settle(backlog, *self._next(dispatch, arrivals), describe)

    def _next(self, dispatch: Dispatch, arrivals: Arrivals[T]) -> tuple[Bundle[T], Outcome]:
        """The next bundle to come back, with an eye on the cluster meanwhile."""
        while True:
            if not self.in_process and time.monotonic() - self._watched >= WATCH_SECONDS:
                self._tend(dispatch)
            try:
                bundle, running = arrivals.get(timeout=WATCH_SECONDS)
            except queue.Empty:
                self._require_connection()
                continue
            if running.cancelled() or running.exception():
                self._require_connection()
            if running.cancelled() or isinstance(running.exception(), OSError):
                raise _scheduler_lost()
            return bundle, running.result()

    def _await_workers(self) -> int:
        """Wait for a worker, check all that are there, and return their least memory per thread."""

        async def measure() -> list[Any]:
            await self._workers.check_all()
            return await self._workers.each(
                lambda address: self._workers.ask(address, execution.memory_per_thread), self._workers.threads
            )

        while True:
            self._watch("no worker arrived")
            if self._workers.threads:
                answers = self._call(measure, "a worker did not answer", "cluster")
                if sizes := [size for size in answers if size is not None]:
                    return min(sizes)
            time.sleep(ARRIVAL_POLL_SECONDS)

    def _tend(self, dispatch: Dispatch) -> None:
        self._watch("all workers are gone, and none came back")
        self._call(dispatch.prepare_workers, "the Dask client did not answer", "cluster")

    def _watch(self, complaint: str) -> None:
        self._call(self._workers.refresh, "the scheduler did not answer", "cluster")
        self._watched = time.monotonic()
        if self._workers.threads:
            self._last_worker_seen = self._watched
        elif self._watched - self._last_worker_seen > self._timeout:
            raise RunError(f"{complaint} within {self._timeout:g} s. {self._remedy}", key="cluster.timeout")

    def _call(self, function: Callable[[], Awaitable[R]], complaint: str, key: str) -> R:
        """Await `function()`, for as long as the scheduler is connected and the timeout allows."""
        self._require_connection()
        limit = max(self._timeout, LEAST_ANSWER_SECONDS)
        try:
            return loop.call(self._loop, function, limit, self._require_connection)
        except TimeoutError:
            raise RunError(
                f"{complaint} within {limit:g} s. Check its machine, or raise cluster.timeout.", key=key
            ) from None
        except OSError as error:
            raise _scheduler_lost() from error

    def _require_connection(self) -> None:
        if self._workers.client.status != "running":
            raise _scheduler_lost()

    def _end(self, dispatch: Dispatch, withdraw: bool) -> None:
        if dispatch not in self._open:
            return
        loop.close(self._loop, dispatch.cancel)
        execution.withdraw(dispatch.token)
        if withdraw and not self.in_process and self._workers.client.status == "running":
            loop.close(self._loop, dispatch.withdraw)
        self._open.discard(dispatch)


def _settle(
    backlog: Backlog[T], bundle: Bundle[T], outcome: Outcome, describe: Callable[[T], str]
) -> Iterator[tuple[T, Any]]:
    """Yield a bundle's results, and put its other tasks back or give up on them."""
    if isinstance(outcome, Killed):
        if bundle.suspect:
            raise RunError(
                f"{describe(bundle.tasks[0])} killed every worker that ran it, most likely by running out "
                "of memory. Lower cluster.threads, or give the workers more memory."
            )
        backlog.lost(bundle)
        return
    backlog.ran(bundle, len(outcome.outcomes), outcome.seconds)
    for task, ending in zip(bundle.tasks, outcome.outcomes, strict=False):
        if isinstance(ending, Done):
            yield task, ending.result
        elif isinstance(ending, Refused):
            raise ending.error
        elif not backlog.retry(bundle, task):
            raise _task_error(describe(task), ending)


def _task_error(task: str, failed: Failed) -> RunError:
    """Redacted here, because only the driver knows which texts the config took for secrets."""
    error = RunError(redact(f"{task} failed {len(RETRY_PAUSES) + 1} times: {failed.cause}"), key=failed.key)
    error.add_note(redact(f"On the worker:\n{failed.trace}"))
    return error


def _scheduler_lost() -> RunError:
    return RunError(
        "the connection to the Dask scheduler was lost. Run the same command again to resume.", key="cluster"
    )
