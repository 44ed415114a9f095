"""The worker's side of `Runner.map`: hold each map's function and shared object, and run its tasks."""

import asyncio
import functools
import pickle
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from rbfpipe.cluster.backlog import BUNDLE_SECONDS
from rbfpipe.errors import RbfpipeError, RunError

# A killed driver never withdraws its work, so the next one drops whatever has been idle this long.
# Should that work still be wanted, it is sent again.
ABANDONED_SECONDS = 600.0
# How long a bundle that has overtaken its work waits for it, before it goes back to ask.
WORK_WAIT_SECONDS = 30.0


@dataclass(frozen=True)
class Done:
    """The task returned `result`."""

    result: Any


@dataclass(frozen=True)
class Refused:
    """The task raised an error that another attempt would only repeat."""

    error: RbfpipeError


@dataclass(frozen=True)
class Failed:
    """The task raised an error that may pass. It travels as text, which Dask does not log."""

    cause: str
    key: str | None = None
    trace: str = ""


@dataclass(frozen=True)
class Report:
    """How the first tasks of a bundle went, and how long they took. Only the last may have gone wrong."""

    outcomes: list[Done | Refused | Failed]
    seconds: float


@dataclass(frozen=True)
class Unprepared:
    """The bundle reached a worker that does not hold its work."""

    worker: str


class _Work:
    """One map's function with its shared object bound, and a count of the bundles that are inside it."""

    def __init__(self, source: Callable[[Any], Any] | bytes) -> None:
        self.source = source
        self.loading = threading.Lock()
        self.loaded = False
        self.running = 0
        self.withdrawn = False
        self.last_used = time.monotonic()

    def run(self, pickled: bytes) -> Report:
        """Run tasks until one goes wrong, the work is withdrawn, or other threads should take over."""
        loaded = attempt(lambda: (self._load(), pickle.loads(pickled)))
        if not isinstance(loaded, Done):
            return Report([loaded], BUNDLE_SECONDS)
        function, tasks = loaded.result
        start = time.monotonic()
        outcomes = []
        for task in tasks:
            outcomes.append(attempt(functools.partial(function, task)))
            overdue = time.monotonic() - start > 2 * BUNDLE_SECONDS
            if overdue or self.withdrawn or not isinstance(outcomes[-1], Done):
                break
        return Report(outcomes, time.monotonic() - start)

    def _load(self) -> Callable[[Any], Any]:
        """Unpickle on first use, in a task's thread: the imports would stall the worker's event loop."""
        from threadpoolctl import threadpool_limits

        with self.loading:
            function = self.source = (
                pickle.loads(self.source) if isinstance(self.source, bytes) else self.source
            )
            if not self.loaded:
                with _changed:
                    _blas_limits.enter_context(threadpool_limits(1, user_api="blas"))
                self.loaded = True
            return function


_held: dict[str, _Work] = {}
_withdrawn: deque[str] = deque(maxlen=100)  # recent tokens, whose last messages may still be on their way
_changed = threading.Condition()  # guards this module's state
_blas_limits = ExitStack()  # undone when no work is held, so that a borrowed worker is left as it was


def install(token: str, work: Callable[[Any], Any] | bytes) -> None:
    """Hold `work`, a function of one task or its pickle, for the tasks that name `token`."""
    with _changed:
        for old_token, old in list(_held.items()):
            if not old.running and time.monotonic() - old.last_used > ABANDONED_SECONDS:
                del _held[old_token]
        if token not in _withdrawn:
            _held.setdefault(token, _Work(work))
            _changed.notify_all()


def withdraw(token: str, timeout: float | None = None) -> None:
    """Let no more tasks start under `token`, wait for the running ones, and free the work."""
    with _changed:
        _withdrawn.append(token)
        _changed.notify_all()
        if work := _held.get(token):
            work.withdrawn = True
            _changed.wait_for(lambda: not work.running, timeout)
            _held.pop(token, None)
        if not _held:
            _blas_limits.close()


async def withdraw_on_worker(token: str, timeout: float) -> None:
    """`withdraw`, for the worker's event loop."""
    await asyncio.to_thread(withdraw, token, timeout)


def run_bundle(token: str, tasks: bytes) -> Report | Unprepared:
    """Run a pickled list of tasks. Nothing is raised, because Dask would write it to the worker's log."""
    from distributed import get_worker

    with _changed:
        _changed.wait_for(lambda: token in _held or token in _withdrawn, WORK_WAIT_SECONDS)
        work = _held.get(token)
        if work is None or work.withdrawn:
            return Unprepared(get_worker().address)
        work.running += 1
    try:
        return work.run(tasks)
    finally:
        with _changed:
            work.running -= 1
            work.last_used = time.monotonic()
            _changed.notify_all()


async def run_probe(probe: bytes) -> Done | Refused | Failed:
    """Run a pickled probe beside the worker's event loop, since it may block on a file system."""
    return await asyncio.to_thread(attempt, lambda: bool(pickle.loads(probe)()))


def attempt(function: Callable[[], Any]) -> Done | Refused | Failed:
    """Call `function`, and say how that went."""
    try:
        return Done(function())
    except RunError as error:
        return failure(error)
    except RbfpipeError as error:
        return Refused(error)
    except (Exception, SystemExit) as error:
        return failure(error)


def failure(error: BaseException) -> Failed:
    """`error` as text."""
    trace = "".join(traceback.format_exception(error))
    if isinstance(error, RbfpipeError):
        return Failed(error.message, error.key, trace)
    return Failed(f"{type(error).__name__}: {error}".removesuffix(": "), trace=trace)


def memory_per_thread(dask_worker: Any) -> int:
    """This worker's memory limit for each of its threads; Dask passes the worker in."""
    from distributed.system import MEMORY_LIMIT

    return int(dask_worker.memory_manager.memory_limit or MEMORY_LIMIT) // dask_worker.state.nthreads
