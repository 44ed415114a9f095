"""The worker's side of `Runner.map`: run a bundle of tasks, and say how each went."""

import io
import pickle
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from rbfpipe.cluster.backlog import BUNDLE_SECONDS
from rbfpipe.errors import RbfpipeError, RunError
from rbfpipe.version import __version__


class Failed(NamedTuple):
    """An error that may pass. It travels as text and is never raised, because Dask would log it."""

    cause: str
    key: str | None = None
    trace: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failed":
        trace = "".join(traceback.format_exception(error))
        if isinstance(error, RbfpipeError):
            return cls(error.message, error.key, trace)
        return cls(f"{type(error).__name__}: {error}".removesuffix(": "), trace=trace)


class Report(NamedTuple):
    """The results of a bundle's first tasks, and what stopped the next one, if anything."""

    results: list[Any]
    seconds: float = BUNDLE_SECONDS
    stopped_by: Failed | RbfpipeError | None = None  # the latter if another attempt would only repeat it


class Probe(NamedTuple):
    """A test of whether a worker can see `what`, which the config sets at `key`."""

    passes: Callable[[], bool]
    what: str
    key: str


class Work:
    """One map's function, with its shared object bound. Each worker process has one copy."""

    def __init__(self, function: Callable[[Any], Any], probes: list[Probe]) -> None:
        self.function, self.probes, self.running = function, probes, 0

    @cached_property
    def unseen(self) -> Probe | None:
        return next((probe for probe in self.probes if not probe.passes()), None)

    @cached_property
    def thread_pools(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()


# A map's work reaches other processes as a pickle in a BytesIO, which Dask copies and frees like any result.
_unpickled: weakref.WeakKeyDictionary[io.BytesIO, Work] = weakref.WeakKeyDictionary()
_lent: dict[str, Work] = {}  # by token: the work of maps whose workers are threads of the driver
_running = 0  # bundles in this process
_blas_limits = ExitStack()  # undone when no bundle runs, so that a borrowed worker is left as it was
_changed = threading.Condition()  # guards all of the above


@contextmanager
def lend(token: str, work: Work) -> Iterator[None]:
    """Let this process's threads run `work` with no copy. At the end, wait until none is in a task."""
    _lent[token] = work
    try:
        yield
    finally:
        with _changed:
            del _lent[token]
            _changed.wait_for(lambda: not work.running)


def run_tasks(version: str, source: io.BytesIO | str, tasks: bytes) -> Report:
    """Run pickled tasks until one goes wrong, or until other threads had better take over the rest."""
    results: list[Any] = []
    try:
        if version != __version__:
            raise RunError(f"{_this_worker()} has rbfpipe {__version__}, not {version}")
        with _entered(source) as work:
            if probe := work.unseen:
                remedy = "Use a place that all workers reach under the same name"
                message = f"{_this_worker()} cannot see {probe.what}. {remedy}"
                return Report([], stopped_by=RunError(message, probe.key))
            start = time.monotonic()
            for task in pickle.loads(tasks):
                results.append(work.function(task))
                if time.monotonic() - start > 2 * BUNDLE_SECONDS:
                    break
            return Report(results, time.monotonic() - start)
    except (Exception, SystemExit) as error:
        is_final = isinstance(error, RbfpipeError) and not isinstance(error, RunError)
        return Report(results, stopped_by=error if is_final else Failed.of(error))  # type: ignore[arg-type]


def _this_worker() -> str:
    from distributed import get_worker

    return f"worker {get_worker().address}"


@contextmanager
def _entered(source: io.BytesIO | str) -> Iterator[Work]:
    global _running
    with _changed:
        if isinstance(source, str):
            work = _lent[source]
        else:
            work = _unpickled.get(source) or _unpickled.setdefault(source, pickle.loads(source.getvalue()))
        if not _running:
            _blas_limits.enter_context(work.thread_pools.limit(limits=1, user_api="blas"))
        _running, work.running = _running + 1, work.running + 1
    try:
        yield work
    finally:
        with _changed:
            _running, work.running = _running - 1, work.running - 1
            if not _running:
                _blas_limits.close()
            _changed.notify_all()
