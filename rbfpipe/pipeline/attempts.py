"""Runs a job's stages on a cluster, and runs them again if their work files are lost along the way."""

import gc
import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, TypeVar

from rbfpipe.cluster.deferred import Deferred, can_defer
from rbfpipe.config.schema import Config
from rbfpipe.errors import RunError
from rbfpipe.pipeline.budget import PROCESS_BYTES, fit_resources, thread_bytes
from rbfpipe.pipeline.journal import Journal, Progress
from rbfpipe.store import Folder, LostFiles
from rbfpipe.store.publish.workspace import PROBE

if TYPE_CHECKING:
    from rbfpipe.cluster.runner import Runner

R = TypeVar("R")

_MOST_REPEATS = 2  # If files are lost more often than this in one run, they will go on being lost.

log = logging.getLogger("rbfpipe")


def on_cluster(
    config: Config, scratch: Folder, client: Any, progress: Progress | None, stages: Callable[[Journal], R]
) -> R:
    """Return `stages(journal)`, with a journal that runs its tasks on the job's cluster.

    That is the caller's Dask `client` if there is one. Otherwise it is the cluster that the config describes,
    and whatever is started for it is closed at the end.
    """
    sizes = fit_resources(config)
    least_memory = PROCESS_BYTES + thread_bytes(config, tile_nodes=0)
    with ExitStack() as stack:

        def start() -> "Runner":
            connect = _import_connect()
            runner = stack.enter_context(connect(config.cluster, sizes, client, least_memory))
            if not runner.in_process:
                runner.require_visible(scratch.exists, f"the scratch folder {scratch}", "cluster.scratch")
            return runner

        may_start_later = client is None and can_defer(config.cluster)
        runner = Deferred(sizes, start) if may_start_later else start()
        return _repeat_if_files_are_lost(stages, scratch, runner, progress)


def _repeat_if_files_are_lost(
    stages: Callable[[Journal], R], scratch: Folder, runner: "Runner | Deferred", progress: Progress | None
) -> R:
    """Return `stages(journal)`, and try again if it fails because work files were removed or damaged.

    Each attempt has a new journal. It resumes as another run would, so only the lost work is done again.
    """
    repeats = 0
    while True:
        # Workers check that they can see scratch. In an object store, a folder exists only if it has a file.
        scratch.shared().write(PROBE, b"", durable=False)
        journal = Journal(scratch, runner, progress)
        try:
            return stages(journal)
        except RunError as error:
            if repeats == _MOST_REPEATS:
                raise
            if not isinstance(error, LostFiles) and not journal.has_lost_files():
                raise
            repeats += 1
            log.warning("Work files were removed or damaged during the run, so their work is done again")


def _import_connect() -> Any:
    """Import and return `connect`, which brings in Dask.

    The garbage collector is off meanwhile, because it would scan the many new modules over and over.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        from rbfpipe.cluster.connection import connect
    finally:
        if was_enabled:
            gc.enable()
    return connect
