"""A cluster on this machine: threads of the driver, or worker processes on loopback."""

import asyncio
import os
import pickle
import sys
from contextlib import suppress
from typing import Any

import dask
from distributed import LocalCluster, Worker
from distributed.comm import inproc
from distributed.deploy.spec import ProcessInterface

from rbfpipe.cluster.sizing import SINGLE_THREAD_ENVIRONMENT, Resources
from rbfpipe.config.schema import ClusterConfig

LOOPBACK = "127.0.0.1"
# Dask serves HTTP even with no dashboard, on all interfaces and port 8787 unless told otherwise.
FREE_LOOPBACK_PORT = f"{LOOPBACK}:0"

# Dask's diagnostics take the GIL from the tasks many times a second, and nobody is there to read them.
LEAN_SETTINGS = {
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # A task that was on two dying workers is then tried alone, to see whether it is the cause.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.idle-timeout": None,
}
# One worker that cannot die: it may hold every task, and a suspended laptop is no reason to drop it.
THREAD_SETTINGS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-saturation": float("inf"),
    "distributed.scheduler.worker-ttl": None,
}


def settings(config: ClusterConfig) -> dict[str, Any]:
    """The Dask settings to have in force while the cluster starts."""
    return LEAN_SETTINGS if config.processes else LEAN_SETTINGS | THREAD_SETTINGS


def make_cluster(config: ClusterConfig, resources: Resources) -> LocalCluster:
    """A cluster that starts when it is awaited."""
    layout: dict[str, Any]
    if config.processes:
        layout = {"n_workers": resources.workers, "threads_per_worker": resources.threads}
        layout |= {"worker_class": WorkerProcess, "host": LOOPBACK}
    else:
        layout = {"n_workers": 1, "threads_per_worker": resources.workers * resources.threads}
        layout |= {"worker_class": LoopbackWorker, "protocol": "inproc://"}
        # Dask would label in-process addresses with the interface that leads to a public DNS server.
        inproc.global_manager._ip = inproc.global_manager._ip or LOOPBACK
    defaults = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": FREE_LOOPBACK_PORT},
        "scheduler_sync_interval": "1h",
        "silence_logs": False,
        # The plan keeps the budget. Dask cannot spill what a task holds; it would only pause for ever.
        "memory_limit": 0,
    }
    if config.options.get("dashboard_address"):
        del defaults["scheduler_kwargs"]
    return LocalCluster(asynchronous=True, processes=config.processes, **defaults | layout | config.options)


class LoopbackWorker(Worker):
    """A worker whose HTTP server stays on loopback."""

    def __init__(self, *args: Any, dashboard_address: str | None = None, **options: Any) -> None:
        super().__init__(*args, dashboard_address=dashboard_address or FREE_LOOPBACK_PORT, **options)


class WorkerProcess(ProcessInterface):
    """A worker in a child process, which is replaced if it dies and ends when the driver does.

    Unlike Dask's nanny it does not import the user's main script again, change the driver's environment,
    leave a resource tracker behind, or wait for running tasks when it is closed.
    """

    def __init__(self, scheduler: str, name: Any = None, **options: Any) -> None:
        # The worker does not get `name`, or the cluster would close this object soon after a death.
        super().__init__()
        self._orders = pickle.dumps((scheduler, options, dask.config.config))
        self._process: asyncio.subprocess.Process | None = None
        self._supervisor: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await self._spawn()
        self._supervisor = asyncio.create_task(self._supervise())
        await super().start()

    async def close(self) -> None:
        if self._supervisor:
            self._supervisor.cancel()
        await self._kill()
        await super().close()

    async def _supervise(self) -> None:
        while self._process:
            await self._process.wait()
            await self._spawn()

    async def _spawn(self) -> None:
        """Start a worker and wait until it has joined. One that is killed on the way is started again."""
        while True:
            self._process = process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "rbfpipe.cluster.worker_process"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | SINGLE_THREAD_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C goes to the driver alone, which then stops its workers
            )
            assert process.stdin and process.stdout
            process.stdin.write(self._orders)
            try:
                report = await process.stdout.readline()
            except asyncio.CancelledError:
                await self._kill()
                raise
            if report == b"\n":
                return
            if await process.wait() >= 0:
                raise RuntimeError(
                    report.decode().strip() or f"a worker exited with status {process.returncode}"
                )

    async def _kill(self) -> None:
        if self._process:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()
