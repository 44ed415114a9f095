"""Start or reach the cluster that the config names, and leave nothing of it behind."""

import asyncio
import gc
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rbfpipe.cluster import batch, loop
from rbfpipe.cluster.runner import Runner
from rbfpipe.cluster.sizing import Resources, stated
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, RbfpipeError, RunError

if TYPE_CHECKING:
    from distributed import Client

NETWORK_ADDRESS = re.compile(r"\w+://.*|[^/]*:\d+")  # anything else is the path of a scheduler file
DASK_LOGGERS = ("dask_jobqueue", "distributed", "distributed.client", "distributed.gc", "tornado.application")
# What `cluster.timeout: auto` means: a minute, but an hour for jobs that stand in a queue.
WAIT_SECONDS = 60.0
QUEUE_SECONDS = 3600.0
# Starting our own cluster is not waiting for a queue: a short cluster.timeout must not cut it off.
LEAST_START_SECONDS = 60.0
# Batch systems can be slow to answer, and a job that is not cancelled costs its owner.
CANCEL_JOBS_SECONDS = 60.0


@contextmanager
def connect(config: ClusterConfig, resources: Resources, client: "Client | None" = None) -> Iterator[Runner]:
    """A `Runner` on the caller's `client`, which is left as it was, or else on the configured cluster."""
    borrowed = client is not None or config.kind == "scheduler"
    with ExitStack() as stack:
        if client is None:
            import_distributed()
            stack.enter_context(quiet_logs())
            events = stack.enter_context(loop.event_loop())
            client = _reach(config, events, stack) if borrowed else _start(config, resources, events, stack)
        else:
            _require_usable(client)
        budget = resources.memory // resources.threads if stated(config.memory) or not borrowed else None
        remedy = _remedy("scheduler" if borrowed else config.kind)
        yield stack.enter_context(closing(Runner(client, _timeout(config), budget, remedy, borrowed)))


def import_distributed() -> None:
    """Import Dask with the garbage collector off; it would scan the new modules over and over."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        import distributed  # noqa: F401
    finally:
        if enabled:
            gc.enable()


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask, unless the user has given it logging settings. What matters becomes a RunError."""
    import dask

    with ExitStack() as stack:
        if not any(dask.config.get(key, None) for key in ("logging", "distributed.logging")):
            for name in DASK_LOGGERS:
                logger = logging.getLogger(name)
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL + 1)
        yield


def _start(
    config: ClusterConfig, resources: Resources, events: asyncio.AbstractEventLoop, stack: ExitStack
) -> "Client":
    """Start a local or batch cluster, which `stack` will close."""
    import dask

    from rbfpipe.cluster import local

    is_local = config.kind == "local"
    made: list[Any] = []

    async def start() -> "Client":
        from distributed import Client

        made.append((local if is_local else batch).make_cluster(config, resources))
        # An interrupt must not cut a submission short, or nobody would know the job to cancel it.
        await asyncio.shield(made[0])
        made.append(Client(made[0], asynchronous=True, set_as_default=False))
        return await made[1]

    stack.callback(loop.close, events, lambda: _stop(*made), CANCEL_JOBS_SECONDS)
    limit = max(_timeout(config), LEAST_START_SECONDS)
    try:
        with dask.config.set(local.settings(config) if is_local else {}):
            return loop.call(events, start, limit)
    except RbfpipeError:
        raise
    except TimeoutError:
        raise RunError(
            f"the {config.kind} cluster did not start within {limit:g} s.", key="cluster"
        ) from None
    except Exception as error:
        cause = _cause(error)
        if config.options and "unexpected keyword argument" in cause:
            raise InputError(f"Dask does not accept these: {cause}", key="cluster.options") from None
        raise RunError(f"the {config.kind} cluster did not start: {cause}", key="cluster") from None


async def _stop(cluster: Any = None, client: "Client | None" = None) -> None:
    """Close the workers first and at once. The cluster would hand their results to each other."""
    if cluster is None:
        return
    async with getattr(cluster, "_lock", asyncio.Lock()):  # held while workers or jobs are being started
        cluster.worker_spec.clear()
        workers = list(cluster.workers.values())
        await asyncio.gather(*(worker.close() for worker in workers), return_exceptions=True)
        cluster.workers.clear()
        cluster._created.clear()
    if client:
        await client.close()
    await cluster.close()


def _reach(config: ClusterConfig, events: asyncio.AbstractEventLoop, stack: ExitStack) -> "Client":
    """Connect to a scheduler that someone else runs. `stack` will disconnect."""
    from distributed import Client

    address = config.address or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not address:
        raise InputError(
            "give the scheduler's address or file, or set DASK_SCHEDULER_ADDRESS.", key="cluster.address"
        )
    is_file = not NETWORK_ADDRESS.fullmatch(address)
    timeout = _timeout(config)
    made: list[Client] = []

    async def reach() -> Client:
        target = await _address_in(address) if is_file else address
        options: dict[str, Any] = {"timeout": timeout, **config.options}
        made.append(Client(target, asynchronous=True, set_as_default=False, **options))
        return await made[0]

    stack.callback(loop.close, events, lambda: _disconnect(*made))
    try:
        return loop.call(events, reach, timeout)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if is_file and not made and isinstance(error, TimeoutError):
            problem = f"no scheduler wrote its address to the file {redact(address)} within {timeout:g} s"
        elif isinstance(error, TimeoutError) or "Timed out" in str(error):
            problem = f"the scheduler at {redact(address)} did not answer within {timeout:g} s"
        else:
            problem = f"cannot connect to the scheduler at {redact(address)}: {_cause(error)}"
        raise RunError(
            f"{problem}. Check that it runs, that the address is right, and Dask's TLS settings.",
            key="cluster.address",
        ) from None


async def _address_in(path: str) -> str:
    """The address in a scheduler file, which a scheduler that is starting may not have written yet."""
    while True:
        try:
            return str(json.loads(Path(path).read_text())["address"])
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            await asyncio.sleep(loop.CHECK_SECONDS)


async def _disconnect(client: "Client | None" = None) -> None:
    if client is None:
        return
    if client.status == "running":
        await client.close()
    client.status = "closed"  # or it would go on trying to connect, and be closed again at exit


def _require_usable(client: Any) -> None:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}. Pass one that is connected.")
    if client.asynchronous:
        raise InputError("the Dask client is asynchronous. Pass one made with asynchronous=False.")


def _timeout(config: ClusterConfig) -> float:
    if config.timeout == "auto":
        return QUEUE_SECONDS if config.kind in batch.CLUSTER_CLASSES else WAIT_SECONDS
    return config.timeout


def _remedy(kind: str) -> str:
    if kind == "local":
        return "Check that the machine has memory and processes to spare."
    if kind == "scheduler":
        return "Start workers for the scheduler, or raise the timeout."
    return f"Look at the {kind} queue and the jobs' logs, or raise the timeout if the queue is slow."


def _cause(error: BaseException) -> str:
    """The innermost error, on one line and without secrets."""
    while error.__cause__:
        error = error.__cause__
    return redact(" ".join(str(error).split()) or type(error).__name__)
