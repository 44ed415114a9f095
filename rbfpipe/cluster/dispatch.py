"""The event loop's side of `Runner`: submit bundles, and prepare the workers that they reach."""

import asyncio
import itertools
import pickle
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from rbfpipe.cluster import execution
from rbfpipe.cluster.backlog import BUNDLE_SECONDS
from rbfpipe.cluster.execution import Report, Unprepared
from rbfpipe.cluster.workers import Call, Workers, dumps

if TYPE_CHECKING:
    from distributed import Future

# Copies of a shared object that may be on their way at once, each held by the driver and the scheduler.
PARALLEL_UPLOADS = 8
# How long a finished or abandoned map waits for tasks that are still running on other machines.
WITHDRAW_SECONDS = 5.0


@dataclass(frozen=True)
class Killed:
    """Workers died while they held the bundle, more often than the scheduler allows."""


Outcome = Report | Killed


class Dispatch:
    """The tasks of one map.

    Each worker is sent the work directly when it is first seen, be it a late one or a replacement. Nothing
    is left on the scheduler if the driver is killed.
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

    def start(self, tasks: bytes, pause: float, finished: Callable[[asyncio.Task[Outcome]], None]) -> None:
        """Run a pickled bundle of tasks after `pause` seconds, and call `finished` at the end."""
        call = pickle.dumps(Call(execution.run_bundle, self.token, tasks))
        running = asyncio.create_task(self._run(call, pause))
        self._running.add(running)
        running.add_done_callback(self._running.discard)
        running.add_done_callback(finished)

    async def prepare_workers(self) -> None:
        """Start to check new workers and send them the work. Raise if one has turned out unfit."""
        for address, preparation in list(self._preparations.items()):
            if preparation.done():
                preparation.result()
                if address not in self._workers.threads:
                    del self._preparations[address]
        for address in self._workers.threads.keys() - self._preparations.keys():
            self._preparations[address] = asyncio.create_task(self._upload(address))

    async def cancel(self) -> None:
        """Release every unfinished task, so that the scheduler drops it."""
        unfinished = [*self._running, *self._preparations.values()]
        for task in unfinished:
            task.cancel()
        await asyncio.gather(*unfinished, return_exceptions=True)

    async def withdraw(self) -> None:
        """Take the work back from the workers, once their running tasks have ended."""
        await self._workers.each(
            lambda address: self._workers.ask(
                address, execution.withdraw_on_worker, self.token, WITHDRAW_SECONDS
            ),
            self._workers.threads,
        )

    async def _run(self, call: bytes, pause: float) -> Outcome:
        await asyncio.sleep(pause)
        while True:
            sent = time.monotonic()
            outcome = await self._attempt(call)
            if not isinstance(outcome, Unprepared):
                return outcome
            await self._prepare(outcome.worker, sent)

    async def _attempt(self, call: bytes) -> Outcome | Unprepared:
        from distributed import KilledWorker

        future = await self._submit(call)
        try:
            return await future
        except KilledWorker:
            return Killed()
        except Exception as error:
            # `run_bundle` raises nothing, so the worker could not call it, or the cluster itself failed.
            await self._workers.check_all()
            return Report([execution.failure(error)], BUNDLE_SECONDS)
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
        """Send the work to a worker that lacked it, unless that has happened since the bundle was `sent`."""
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
