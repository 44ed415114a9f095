"""Who the workers are, and whether each is fit and awake. Polled on the client's event loop."""

import asyncio
import pkgutil
import time
from dataclasses import dataclass
from typing import Any

from distributed import Client
from distributed.versions import get_versions

from rbfpipe.cluster.execution import Failed
from rbfpipe.config.secrets import redact
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError, RbfpipeError, RunError
from rbfpipe.version import __version__
from rbfpipe.waiting import tell

POLL_SECONDS = 0.25
# How long a worker may be silent or paused before its tasks go to others. Dask would wait five minutes.
PATIENCE_SECONDS = 10.0
WORKERS_PER_SECOND = 50  # of further patience, since Dask spaces the heartbeats of a large cluster


@dataclass
class Worker:
    facts: dict[str, Any]  # as the scheduler lists them
    well_at: float
    vetting: asyncio.Task[None]
    trouble: str = ""  # why it is given no work

    @property
    def is_paused(self) -> bool:
        return self.facts["status"] == "paused"


class Watch:
    """`fault` is set once the run cannot go on. The driver's thread only reads."""

    def __init__(self, client: Client, least_memory: int, answer_seconds: float) -> None:
        self.workers: dict[str, Worker] = {}
        self.fault: RbfpipeError | None = None
        self.has_polled = False
        self.in_process = client.scheduler.address.startswith("inproc://")  # type: ignore[union-attr]
        self._client, self._least_memory, self._patience = client, least_memory, PATIENCE_SECONDS
        self._answer_seconds = None if self.in_process else answer_seconds
        self.polling = asyncio.run_coroutine_threadsafe(self._poll(), client.loop.asyncio_loop)  # type: ignore[union-attr]

    async def _poll(self) -> None:
        try:
            if not self.in_process:
                theirs = self._client.run_on_scheduler(get_versions)
                self._compare("the scheduler", await asyncio.wait_for(theirs, self._answer_seconds))
            while True:
                answer = self._client.scheduler.identity(n_workers=-1)  # type: ignore[union-attr]
                listed = (await asyncio.wait_for(answer, self._answer_seconds))["workers"]
                self.workers = {address: self._judge(address, facts) for address, facts in listed.items()}
                self.has_polled = True
                await asyncio.sleep(POLL_SECONDS * (1 + len(listed) / WORKERS_PER_SECOND))
        except TimeoutError:
            self._fail(f"the scheduler did not answer within {self._answer_seconds:g} s. Check its machine.")
        except Exception:
            self.fault = self.fault or scheduler_lost()

    def _judge(self, address: str, facts: dict[str, Any]) -> Worker:
        now = time.monotonic()
        worker = self.workers.get(address) or Worker(
            facts, now, asyncio.create_task(self._vet(address, facts))
        )
        was_heard, worker.facts = facts["last_seen"] != worker.facts["last_seen"], facts
        if not worker.is_paused and (self.in_process or (was_heard and worker.vetting.done())):
            # One that comes back was only busy. More patience keeps its tasks from moving for ever.
            self._patience *= 2 if worker.trouble else 1
            worker.well_at, worker.trouble = now, ""
        elif (
            not worker.trouble
            and now - worker.well_at > self._patience + len(self.workers) / WORKERS_PER_SECOND
        ):
            worker.trouble = f"worker {address} does not answer"
            if worker.is_paused:
                used, limit = show_bytes(facts["metrics"].get("memory", 0)), show_bytes(facts["memory_limit"])
                worker.trouble = f"Dask has paused worker {address}, which uses {used} of its {limit}"
            tell(f"{worker.trouble}. Its tasks go to the other workers, if there are any")
        return worker

    async def _vet(self, address: str, facts: dict[str, Any]) -> None:
        async def ask(*call: Any) -> Any:
            return (await self._client.run(*call, workers=[address], on_error="return")).get(address)

        if 0 < (facts["memory_limit"] or 0) < self._least_memory:
            self.fault = InputError(
                f"worker {address} may use {show_bytes(facts['memory_limit'])}, and this job needs "
                f"{show_bytes(self._least_memory)} for one thread. Raise its --memory-limit.",
                "cluster",
            )
        if self.in_process:
            return
        try:  # an OSError means that the worker has left, which is Dask's to handle
            if isinstance(versions := await ask(get_versions), dict):
                self._compare(f"worker {address}", versions)
            theirs = await ask(pkgutil.resolve_name, "rbfpipe.version:__version__")
        except OSError:
            return
        if theirs not in (None, __version__) and not isinstance(theirs, OSError):
            fault = (
                f"has rbfpipe {theirs}"
                if isinstance(theirs, str)
                else f"cannot run rbfpipe ({Failed.of(theirs).cause})"
            )
            self._fail(
                f"worker {address} {fault}. Install rbfpipe {__version__} on every worker, and restart them."
            )

    def _compare(self, who: str, versions: dict[str, Any]) -> None:
        theirs, mine = _essentials(versions), _essentials(get_versions())
        if theirs != mine:
            has, needs = (
                " and ".join(sorted(one - other)) for one, other in [(theirs, mine), (mine, theirs)]
            )
            self._fail(f"{who} has {has}, and the driver has {needs}. Run them in the same environment.")

    def _fail(self, message: str) -> None:
        self.fault = self.fault or RunError(redact(message), "cluster")


def _essentials(versions: dict[str, Any]) -> set[str]:
    """What Dask needs to be the same everywhere."""
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {f"Python {python}", *(f"{name} {packages.get(name)}" for name in ("dask", "distributed"))}


def scheduler_lost() -> RunError:
    return RunError(
        "the connection to the Dask scheduler was lost. Run the same command again to resume.", "cluster"
    )
