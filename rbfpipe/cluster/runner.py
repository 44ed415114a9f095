"""Map functions over tasks on a Dask cluster, and turn the cluster's faults into clear errors."""

import functools
import time
import weakref
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import Client

from rbfpipe.cluster.backlog import Backlog
from rbfpipe.cluster.execution import Probe, Work
from rbfpipe.cluster.futures import Futures
from rbfpipe.cluster.outcomes import settle
from rbfpipe.cluster.watch import POLL_SECONDS, Watch, scheduler_lost
from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError
from rbfpipe.waiting import waiting_for

T = TypeVar("T")
R = TypeVar("R")

# However short cluster.timeout is, a busy scheduler gets this long to answer...
LEAST_ANSWER_SECONDS = 15.0
# ...and a worker this long, as a library may hold the GIL all through a task.
LEAST_SILENT_SECONDS = 300.0


@dataclass(frozen=True)
class Terms:
    """What differs between the kinds of cluster."""

    timeout: float
    remedy: str  # for missing workers
    memory_per_thread: int | None  # None leaves it to the workers' limits
    least_memory: int  # of a worker
    bundles_per_slot: int
    replenish: Callable[[bool], None] | None  # starts workers, and is told whether a task has just finished


class Runner:
    """A connected cluster, which may have no workers yet. `connect` makes one.

    `in_process` says that every worker is a thread of this process, so that nothing shared is copied.
    """

    def __init__(self, client: Client, terms: Terms) -> None:
        self._client, self._terms = client, terms
        self._probes: list[Probe] = []
        self._maps: weakref.WeakSet[Generator] = weakref.WeakSet()
        self._watch = Watch(client, terms.least_memory, max(terms.timeout, LEAST_ANSWER_SECONDS))
        self._had_workers, self.in_process = False, self._watch.in_process

    def vet_workers(self) -> None:
        """Wait until those that are there have been checked, since a task may crash an unfit one."""
        with waiting_for("the scheduler and its workers to answer"):
            while not self._watch.has_polled or not all(
                worker.vetting.done() or worker.trouble for worker in self._watch.workers.values()
            ):
                self._raise_faults()
                time.sleep(0.002)
        self._raise_faults()

    @property
    def slots(self) -> int:
        """The threads that the cluster has just now; at least 1."""
        return max(1, sum(worker.facts["nthreads"] for worker in self._watch.workers.values()))

    @property
    def memory_per_thread(self) -> int:
        """The budget of one task, in bytes; 0 if nothing says what it is."""
        facts = (worker.facts for worker in self._watch.workers.values())
        limits = [
            self._terms.memory_per_thread,
            *((own["memory_limit"] or 0) // own["nthreads"] for own in facts),
        ]
        return min(filter(None, limits), default=0)

    def require_visible(self, probe: Callable[[], bool], what: str, key: str) -> None:
        """Have every later map fail on a worker where `probe()` is false."""
        self._probes.append(Probe(probe, what, key))

    def map(
        self,
        function: Callable[[Any, T], R],
        tasks: Iterable[T],
        describe: Callable[[T], str],
        shared: Any = None,
        name: str = "task",
    ) -> Generator[tuple[T, R], None, None]:
        """Yield `(task, function(shared, task))` for each task, in the order in which they finish.

        `shared` is sent once to each worker and must not be changed. A task may run more than once. An
        InputError is raised as it is; any other error is retried, then raised as a RunError that begins
        with `describe(task)`. Dask shows the tasks under `name`.
        """
        work = Work(functools.partial(function, shared), self._probes)
        self._maps.add(
            results := self._stream(name, work, Backlog(tasks, self._terms.bundles_per_slot), describe)
        )
        return results

    def close(self) -> None:
        """Cancel the maps that were not read to their end."""
        for results in list(self._maps):
            results.close()
        self._watch.polling.cancel()

    def _stream(
        self, name: str, work: Work, backlog: Backlog[T], describe: Callable[[T], str]
    ) -> Generator[tuple[T, Any], None, None]:
        futures, self._staffed_at = Futures(self._client, name, work, self.in_process), time.monotonic()
        with futures, waiting_for(lambda: self._awaited(futures, describe)) as progressed:
            while True:
                futures.keep_to(self._usable_workers())
                futures.send(backlog.take(self.slots, time.monotonic()))
                if not backlog.in_flight:
                    return
                arrival = futures.receive(POLL_SECONDS)
                self._raise_faults()
                has_results = bool(arrival and arrival[1] and arrival[1].results)
                if self._terms.replenish:
                    self._terms.replenish(has_results)
                if has_results:
                    progressed()
                if arrival:
                    yield from settle(backlog, *arrival, describe)

    def _raise_faults(self) -> None:
        if self._watch.fault or self._client.status != "running":
            raise self._watch.fault or scheduler_lost()

    def _usable_workers(self) -> list[str] | None:
        """None unless there are both usable and other workers. Raises after too long with no usable one."""
        workers, now = self._watch.workers, time.monotonic()
        if usable := sorted(address for address, worker in workers.items() if not worker.trouble):
            self._staffed_at, self._had_workers = now, True
            return usable if len(usable) < len(workers) else None
        is_silent = not all(worker.is_paused for worker in workers.values())
        if now - self._staffed_at > (limit := max(self._terms.timeout, LEAST_SILENT_SECONDS * is_silent)):
            if workers:
                remedy = (
                    "Check its machine." if is_silent else "Give the workers more memory, or fewer threads."
                )
                raise RunError(
                    f"no worker could work for {limit:g} s: {self._trouble()}. {remedy}", "cluster"
                )
            lack = "all workers are gone, and none came back" if self._had_workers else "no worker arrived"
            raise RunError(f"{lack} within {limit:g} s. {self._terms.remedy}", "cluster.timeout")
        return None

    def _trouble(self) -> str:
        return next((worker.trouble for worker in self._watch.workers.values() if worker.trouble), "")

    def _awaited(self, futures: Futures, describe: Callable[[T], str]) -> str:
        workers, bundles = self._watch.workers.values(), list(futures.flying.values())
        if all(worker.trouble for worker in workers):
            return f"a worker: {self._trouble()}" if workers else f"a worker to join. {self._terms.remedy}"
        oldest = f", first of all for {describe(bundles[0].tasks[0])}" if bundles else ""
        return redact(f"the workers' tasks{oldest}")
