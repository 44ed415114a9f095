"""Start or reach the cluster that the config names, and leave nothing of it behind."""

import json
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client, Status

from rbfpipe.cluster import batch, local
from rbfpipe.cluster.backlog import BUNDLES_PER_REMOTE_SLOT, BUNDLES_PER_SLOT
from rbfpipe.cluster.runner import Runner, Terms
from rbfpipe.cluster.sizing import Resources, stated
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, RbfpipeError, RunError, import_extra, innermost
from rbfpipe.waiting import tell, waiting_for

NETWORK_ADDRESS = re.compile(r"\w+://.*|[^/]*:\d+")  # anything else is the path of a scheduler file
# What `cluster.timeout: auto` means: a minute, but an hour for jobs that stand in a queue.
WAIT_SECONDS, QUEUE_SECONDS = 60.0, 3600.0
# Batch systems can be slow to answer, and a job that is not cancelled costs its owner.
CLOSE_CLUSTER_SECONDS, CLOSE_CLIENT_SECONDS = 60.0, 5.0
DASHBOARD_PORT = 8787  # Dask takes a free one if this is in use


@contextmanager
def connect(
    config: ClusterConfig, resources: Resources, client: Client | None = None, least_memory: int = 0
) -> Iterator[Runner]:
    """A `Runner` on the caller's `client`, which is left as it was, or else on the configured cluster.

    A worker whose limit is below `least_memory` is refused.
    """
    kind = "scheduler" if client is not None else config.kind
    is_batch = kind in batch.CLUSTER_CLASSES
    timeout = (QUEUE_SECONDS if is_batch else WAIT_SECONDS) if config.timeout == "auto" else config.timeout
    with waiting_for("the cluster to start or to stop"), ExitStack() as stack:
        if client is not None:
            _require_usable(client)
        else:
            local.quieten(stack)
            client = _reach(config, timeout) if kind == "scheduler" else _start(config, resources, stack)
            stack.callback(_close, client, CLOSE_CLIENT_SECONDS)
        if config.dashboard:
            tell(f"Dask's dashboard: {redact(client.dashboard_link)}", logging.INFO)
        remedies = {
            "local": "Check that the machine has memory and processes to spare.",
            "scheduler": "Start workers for the scheduler, or raise the timeout.",
        }
        terms = Terms(
            timeout,
            remedies.get(kind, f"Look at the {kind} queue and the jobs' logs, or raise the timeout."),
            resources.memory_per_thread if stated(config.memory) or kind != "scheduler" else None,
            least_memory if kind == "scheduler" else 0,  # our own workers have the size that was planned
            BUNDLES_PER_SLOT if kind == "local" else BUNDLES_PER_REMOTE_SLOT,
            batch.Jobs(client.cluster, config.kind, resources.workers).replenish if is_batch else None,
        )
        runner = stack.enter_context(closing(Runner(client, terms)))
        runner.vet_workers()
        yield runner


def _start(config: ClusterConfig, resources: Resources, stack: ExitStack) -> Client:
    """Start a local or batch cluster, which `stack` will close."""
    # Dask serves HTTP even with no dashboard, on all interfaces unless told otherwise.
    port = DASHBOARD_PORT if config.dashboard is True else int(config.dashboard)
    address = config.options.get("dashboard_address")
    scheduler = {
        "dashboard": bool(port or address),
        "dashboard_address": address or f"{local.LOOPBACK}:{port}",
    }
    if port:
        import_extra("bokeh", "dashboard", "cluster.dashboard")
    try:
        if config.kind == "local":
            cluster = local.make_cluster(config, resources, scheduler, stack)
        else:
            cluster = batch.make_cluster(config, resources, scheduler)
        stack.callback(_close, cluster, CLOSE_CLUSTER_SECONDS)
        return Client(cluster, set_as_default=False)
    except RbfpipeError:
        raise
    except Exception as error:
        cause = redact(innermost(error))
        if config.options and "unexpected keyword argument" in cause:
            raise InputError(f"Dask does not accept these: {cause}", key="cluster.options") from None
        raise RunError(f"the {config.kind} cluster did not start: {cause}", key="cluster") from None


def _close(closable: Any, seconds: float) -> None:
    """A failure to close must not hide the run's result or error, nor be repeated when Python exits."""
    try:
        closable.close(timeout=seconds)
    except Exception:
        closable.status = "closed" if isinstance(closable, Client) else Status.closed


def _reach(config: ClusterConfig, timeout: float) -> Client:
    """Connect to a scheduler that someone else runs."""
    address = config.address or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not address:
        raise InputError(
            "give the scheduler's address or file, or set DASK_SCHEDULER_ADDRESS.", key="cluster.address"
        )
    with waiting_for(f"the scheduler at {redact(address)}"):
        target = address if NETWORK_ADDRESS.fullmatch(address) else _address_in(address, timeout)
        try:
            return Client(target, set_as_default=False, **{"timeout": timeout, **config.options})
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            problem = f"cannot connect to the scheduler at {address}: {innermost(error)}"
            if isinstance(error, TimeoutError) or "Timed out" in str(error):
                problem = f"the scheduler at {address} did not answer within {timeout:g} s"
            remedy = "Check that it runs, that the address is right, and Dask's TLS settings."
            raise RunError(redact(f"{problem}. {remedy}"), key="cluster.address") from None


def _address_in(path: str, timeout: float) -> str:
    """The address in a scheduler file. Dask would wait for ever for one that is never written."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with suppress(OSError, KeyError, TypeError, ValueError):
            return str(json.loads(Path(path).read_text())["address"])
        time.sleep(0.1)
    raise RunError(
        f"no scheduler wrote its address to the file {redact(path)} within {timeout:g} s. Does it run?",
        key="cluster.address",
    )


def _require_usable(client: Any) -> None:
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}. Pass one that is connected.")
    if client.asynchronous:
        raise InputError("the Dask client is asynchronous. Pass one made with asynchronous=False.")
