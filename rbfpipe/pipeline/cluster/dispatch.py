"""The event loop's side of `Runner`: submit tasks, and check and prepare the workers that they reach."""

import asyncio
import itertools
import pickle
import pkgutil
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError
from rbfpipe.pipeline.cluster import execution
from rbfpipe.pipeline.cluster.execution import Done, Failed, Refused, Unprepared
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

# The pauses before the second and third attempt, which give a passing fault time to pass.
RETRY_PAUSES = (0.1, 1.0)
# Copies of a shared object that may be on their way at once, each held by the driver and the scheduler.
PARALLEL_UPLOADS = 8
# How long a finished or abandoned map waits for tasks that are still running on other machines.
WITHDRAW_SECONDS = 5.0


@dataclass(frozen=True)
class Killed:
    """Workers died while they held the task, more often than the scheduler allows."""


Outcome = Done | Refused | Failed | Killed


@dataclass(frozen=True)
class Probe:
    """A pickled test of whether a worker can see `what`, which the config sets at `key`."""

    function: bytes
    what: str
    key: str


class _Call:
    """Unpickles as `function(*args)`.

    Sent as bytes for `pickle.loads`, a call is opaque to Dask. The scheduler needs no rbfpipe, a worker
    that lacks it answers with an error instead of crashing, and no argument is searched for keys or logged.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.parts = (function, args)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.parts


def dumps(thing: Any) -> bytes:
    """A pickle of `thing`, which may hold lambdas and closures."""
    import cloudpickle

    return cloudpickle.dumps(thing)


class Workers:
    """The cluster's workers, and the checks that each must pass before it is given work."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.threads: dict[str, int] = {}
        self.probes: list[Probe] = []
        self._questions: dict[asyncio.Future[Any], str] = {}
        self._passed: set[tuple[str, Probe | None]] = set()

    @property
    def in_process(self) -> bool:
        return bool(self.threads) and all(address.startswith("inproc://") for address in self.threads)

    async def refresh(self) -> None:
        """Ask the scheduler who is there, and stop waiting for answers from those who are not."""
        asked = list(self._questions.items())
        self.threads = await self.client.nthreads()
        for question, address in asked:
            if address not in self.threads:
                question.cancel()

    async def ask(self, address: str, function: Callable[..., Any], *args: Any) -> Any:
        """What `function(*args)` returns or raises on a worker; None if that worker is out of reach."""
        question = asyncio.ensure_future(
            self.client.run(function, *args, workers=[address], on_error="return")
        )
        self._questions[question] = address
        try:
            await asyncio.wait([question])
        finally:
            del self._questions[question]
            question.cancel()
        if question.cancelled() or isinstance(question.exception(), OSError):
            return None
        answer = question.result().get(address)
        return None if isinstance(answer, OSError) else answer

    async def check(self, address: str) -> bool:
        """Raise if a worker is unfit. False if it could not be reached."""
        for probe in [None, *self.probes]:
            if (address, probe) not in self._passed:
                if not await (self._check_probe(address, probe) if probe else self._check_version(address)):
                    return False
                self._passed.add((address, probe))
        return True

    async def check_all(self) -> None:
        await self.refresh()
        await self.each(self.check, self.threads)

    async def each(self, function: Callable[[str], Awaitable[Any]], addresses: Iterable[str]) -> list[Any]:
        """`function` for all those workers at once, without waiting for any that leave meanwhile."""
        everyone = asyncio.gather(*map(function, addresses))
        try:
            while not (await asyncio.wait([everyone], timeout=1.0))[0]:
                await self.refresh()
            return everyone.result()
        finally:
            everyone.cancel()

    async def _check_version(self, address: str) -> bool:
        if address.startswith("inproc://"):
            return True
        lookup = pickle.dumps(_Call(pkgutil.resolve_name, "rbfpipe.version:__version__"))
        version = await self.ask(address, pickle.loads, lookup)
        if version in (None, __version__):
            return version is not None
        if isinstance(version, str):
            found = f"has rbfpipe {version}"
        else:
            found = f"cannot import rbfpipe ({execution.failure(version).cause})"
        raise RunError(
            f"worker {address} {found}, but this is rbfpipe {__version__}. "
            "Install the same version on every worker and restart them.",
            key="cluster",
        )

    async def _check_probe(self, address: str, probe: Probe) -> bool:
        answer = await self.ask(address, execution.run_probe, probe.function)
        match answer:
            case None | Done(True):
                return answer is not None
            case Done():
                cause = ""
            case Failed():
                cause = f" ({answer.cause})"
            case _:
                cause = f" ({execution.failure(getattr(answer, 'error', answer)).cause})"
        raise RunError(
            f"worker {address} cannot see {redact(probe.what + cause)}. Use a place that all workers reach "
            "under the same name, such as a shared file system or an object store.",
            key=probe.key,
        )


class Dispatch:
    """The tasks of one map.

    A worker is sent the work when a task first finds it unprepared. That one rule covers the first
    workers, late ones and replacements, and it leaves nothing on the scheduler if the driver is killed.
    """

    def __init__(self, workers: Workers, work: Callable[[Any], Any]) -> None:
        self.token = f"rbfpipe-{uuid.uuid4().hex}"
        self.work = work
        self._workers = workers
        self._numbers = itertools.count()
        self._unsent: list[tuple[bytes, asyncio.Future[Future]]] = []
        self._preparations: dict[str, asyncio.Task[float]] = {}
        self._uploads = asyncio.Semaphore(PARALLEL_UPLOADS)
        self._running: set[asyncio.Task[Outcome]] = set()

    def start(self, task: bytes, finished: Callable[[asyncio.Task[Outcome]], None]) -> None:
        """Run a pickled task, with retries, and call `finished` at the end."""
        running = asyncio.create_task(self._run(pickle.dumps(_Call(execution.run_task, self.token, task))))
        self._running.add(running)
        running.add_done_callback(self._running.discard)
        running.add_done_callback(finished)

    async def cancel(self) -> None:
        """Release every unfinished task, so that the scheduler drops it."""
        unfinished = [*self._running, *self._preparations.values()]
        for task in unfinished:
            task.cancel()
        await asyncio.gather(*unfinished, return_exceptions=True)

    async def withdraw(self) -> None:
        """Take the work back from the workers that were sent it, once their running tasks have ended."""
        await self._workers.each(
            lambda address: self._workers.ask(
                address, execution.withdraw_on_worker, self.token, WITHDRAW_SECONDS
            ),
            [address for address in self._preparations if address in self._workers.threads],
        )

    async def _run(self, call: bytes) -> Outcome:
        pauses = list(RETRY_PAUSES)
        while True:
            sent = time.monotonic()
            outcome = await self._attempt(call)
            if isinstance(outcome, Unprepared):
                await self._prepare(outcome.worker, sent)
            elif isinstance(outcome, Failed) and pauses:
                await asyncio.sleep(pauses.pop(0))
            else:
                return outcome

    async def _attempt(self, call: bytes) -> Outcome | Unprepared:
        from distributed import KilledWorker

        future = await self._submit(call)
        try:
            return await future
        except KilledWorker:
            return Killed()
        except Exception as error:
            # `run_task` raises nothing, so the worker could not call it, or the cluster itself failed.
            await self._workers.check_all()
            return execution.failure(error)
        finally:
            future.release()

    def _submit(self, call: bytes) -> "asyncio.Future[Future]":
        """Submit together the calls of one turn of the loop: a graph costs far more than a task in it."""
        loop = asyncio.get_running_loop()
        if not self._unsent:
            loop.call_soon(self._send)
        self._unsent.append((call, loop.create_future()))
        return self._unsent[-1][1]

    def _send(self) -> None:
        unsent = [(call, receipt) for call, receipt in self._unsent if not receipt.cancelled()]
        self._unsent = []
        keys = [(self.token, next(self._numbers)) for _ in unsent]
        try:
            futures = self._workers.client.map(
                pickle.loads, [call for call, _ in unsent], key=keys, pure=False
            )
        except Exception as error:
            for _, receipt in unsent:
                receipt.set_exception(error)
        else:
            for (_, receipt), future in zip(unsent, futures, strict=True):
                receipt.set_result(future)

    async def _prepare(self, address: str, sent: float) -> None:
        """Send the work to a worker, unless that has happened since the task that asks was `sent`."""
        earlier = self._preparations.get(address)
        if earlier is None or (earlier.done() and earlier.result() < sent):
            self._preparations[address] = asyncio.create_task(self._upload(address))
        await asyncio.shield(self._preparations[address])

    async def _upload(self, address: str) -> float:
        if address.startswith("inproc://"):
            execution.install(self.token, self.work)
        elif await self._workers.check(address):
            async with self._uploads:
                await self._workers.ask(address, execution.install, self.token, self._pickled_work)
        return time.monotonic()

    @cached_property
    def _pickled_work(self) -> bytes:
        return dumps(self.work)
