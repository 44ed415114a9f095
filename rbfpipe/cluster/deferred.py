"""The default cluster, started only once there is work to share.

Importing and starting Dask is a third of a small run, in which every stage has a single task.
"""

import functools
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from rbfpipe.cluster.backlog import Backlog
from rbfpipe.cluster.execution import Work, lend, run_tasks
from rbfpipe.cluster.outcomes import settle
from rbfpipe.cluster.sizing import Resources
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.config.secrets import redact
from rbfpipe.version import __version__
from rbfpipe.waiting import waiting_for

if TYPE_CHECKING:
    from rbfpipe.cluster.runner import Runner

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.1  # on Windows, Ctrl-C cannot end a wait that has no limit


def can_defer(config: ClusterConfig) -> bool:
    """Whether the cluster is just threads of this process, which nobody watches or has set options for."""
    return config.kind == "local" and not (config.processes or config.dashboard or config.options)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Until the end. Inside Dask's imports or its start, an interrupt is lost or becomes an error."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda got, _: received.append(got))
        for number in numbers
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


class Deferred:
    """Stands in for the `Runner` that `start` gives."""

    in_process = True

    def __init__(self, resources: Resources, start: Callable[[], "Runner"]) -> None:
        self.slots = resources.slots
        self.memory_per_thread = resources.memory_per_thread
        self._started = functools.cache(_signals_held()(start))

    def map(
        self,
        function: Callable[[Any, T], R],
        tasks: Iterable[T],
        describe: Callable[[T], str],
        shared: Any = None,
        name: str = "task",
    ) -> Generator[tuple[T, R], None, None]:
        """As `Runner.map`, but a lone task needs no Dask."""
        if len(tasks := list(tasks)) == 1:
            return _alone(Work(functools.partial(function, shared), []), tasks[0], describe)
        return self._started().map(function, tasks, describe, shared, name)


def _alone(work: Work, task: T, describe: Callable[[T], str]) -> Generator[tuple[T, Any], None, None]:
    """With the usual retries. It has a thread of its own, since compiled code would hold up signals."""
    backlog, token = Backlog([task]), uuid.uuid4().hex
    with waiting_for(redact(describe(task))), ThreadPoolExecutor(1) as pool, lend(token, work):
        while (bundles := backlog.take(1, time.monotonic())) or backlog.in_flight:
            for bundle in bundles:
                report = pool.submit(run_tasks, __version__, token, pickle.dumps(bundle.tasks))
                while not wait([report], _POLL_SECONDS).done:
                    pass
                yield from settle(backlog, bundle, report.result(), describe)
            time.sleep(_POLL_SECONDS * backlog.in_flight)
