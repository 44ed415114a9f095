"""A cluster on this machine: threads of the driver, or worker processes on loopback."""

import logging
import os
import signal
import sys
from contextlib import ExitStack, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from distributed import LocalCluster, Nanny, Worker
from distributed.comm import inproc

from rbfpipe.cluster.sizing import SINGLE_THREAD_ENVIRONMENT, Resources
from rbfpipe.config.schema import ClusterConfig

LOOPBACK = "127.0.0.1"
_MORE_STARTS = 2
DASK_LOGGERS = ("dask_jobqueue", "distributed", "distributed.client", "distributed.gc", "tornado.application")

SETTINGS = {
    # A task that was on two dying workers is then tried alone, to see whether it is the cause.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.idle-timeout": None,
    "distributed.nanny.pre-spawn-environ": SINGLE_THREAD_ENVIRONMENT,
}
# Dask's diagnostics take the GIL from the tasks many times a second, so they run only for a dashboard.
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
}
# One worker that cannot die: it may hold every task, and a suspended laptop is no reason to drop it.
THREAD_SETTINGS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-saturation": float("inf"),
    "distributed.scheduler.worker-ttl": None,
}


def quieten(stack: ExitStack) -> None:
    """Silence Dask, unless the user has given it logging settings. What matters becomes a RunError."""
    if not any(dask.config.get(key, None) for key in ("logging", "distributed.logging")):
        for logger in map(logging.getLogger, DASK_LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)


def make_cluster(
    config: ClusterConfig, resources: Resources, scheduler: dict[str, Any], stack: ExitStack
) -> LocalCluster:
    """A running cluster. `stack` undoes what it changes in this process."""
    layout: dict[str, Any]
    if config.processes:
        layout = {"n_workers": resources.workers, "threads_per_worker": resources.threads}
        layout |= {"worker_class": _Nanny, "host": LOOPBACK}
        _prepare_to_spawn(stack)
    else:
        layout = {"n_workers": 1, "threads_per_worker": resources.workers * resources.threads}
        layout |= {"worker_class": _LoopbackWorker, "protocol": "inproc://"}
        # Dask would label in-process addresses with the interface that leads to a public DNS server.
        stack.callback(setattr, inproc, "get_ip", inproc.get_ip)
        inproc.get_ip = lambda *_: LOOPBACK
    defaults = {
        "scheduler_sync_interval": "1h",
        "silence_logs": False,
        # The plan keeps the budget. Dask cannot spill what a task holds; it would only pause for ever.
        "memory_limit": 0,
    }
    settings = SETTINGS | ({} if scheduler["dashboard"] else LEAN_SETTINGS)
    with dask.config.set(settings | ({} if config.processes else THREAD_SETTINGS)):
        options = defaults | layout | config.options
        options["scheduler_kwargs"] = scheduler | config.options.get("scheduler_kwargs", {})
        # A nanny replaces a worker that dies, but not one that dies while the cluster starts.
        for _ in range(_MORE_STARTS if config.processes else 0):
            with suppress(RuntimeError):
                return LocalCluster(processes=True, **options)
        return LocalCluster(processes=config.processes, **options)


def _prepare_to_spawn(stack: ExitStack) -> None:
    """Keep a nanny from running the caller's script again, and from leaving its environment changed."""
    main = sys.modules["__main__"]
    stack.callback(setattr, main, "__spec__", getattr(main, "__spec__", None))
    main.__spec__ = ModuleSpec("__main__", None)  # multiprocessing does not import a module of this name
    for name in {*SINGLE_THREAD_ENVIRONMENT, "PYTHONHASHSEED"}:
        if name in os.environ:
            stack.callback(os.environ.update, {name: os.environ[name]})
        else:
            stack.callback(os.environ.pop, name, None)


class _LoopbackWorker(Worker):
    """Dask serves HTTP from every worker, and on all interfaces unless it is told otherwise."""

    def __init__(self, *args: Any, dashboard_address: str | None = None, **options: Any) -> None:
        if options.get("nanny"):  # in a process of its own
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver, which stops its workers
            quieten(ExitStack())
        super().__init__(*args, dashboard_address=dashboard_address or f"{LOOPBACK}:0", **options)


class _Nanny(Nanny):
    def __init__(self, *args: Any, **options: Any) -> None:
        options["worker_class"] = _LoopbackWorker
        super().__init__(*args, **options)

    async def kill(self, timeout: float = 0, reason: str = "closing") -> None:
        """Running tasks are not awaited: each writes whole files or none."""
        await super().kill(timeout=0.3, reason=reason)
