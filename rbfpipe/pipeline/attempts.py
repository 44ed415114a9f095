"""Running the stages on a cluster, and again if their files are lost under them."""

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

_REPAIRS = 2  # in one run

log = logging.getLogger("rbfpipe")


def on_cluster(
    config: Config, scratch: Folder, client: Any, progress: Progress | None, stages: Callable[[Journal], R]
) -> R:
    """Start the cluster, and return `stages(journal)`. A repeat resumes, as another run would."""
    sizes, least_memory = fit_resources(config), PROCESS_BYTES + thread_bytes(config, 0)
    with ExitStack() as stack:

        def start() -> "Runner":
            runner = stack.enter_context(_import_connect()(config.cluster, sizes, client, least_memory))
            if not runner.in_process:
                runner.require_visible(scratch.exists, f"the scratch folder {scratch}", "cluster.scratch")
            return runner

        runner = Deferred(sizes, start) if client is None and can_defer(config.cluster) else start()
        repairs = 0
        while True:
            scratch.shared().write(PROBE, b"", durable=False)  # in a bucket, a folder is its files
            journal = Journal(scratch, runner, progress)
            try:
                return stages(journal)
            except RunError as error:
                if (repairs := repairs + 1) > _REPAIRS or not (
                    isinstance(error, LostFiles) or journal.has_lost_files()
                ):
                    raise
                log.warning("Work files were removed or damaged during the run, so their work is done again")


def _import_connect() -> Any:
    """Import Dask with the garbage collector off; it would scan the new modules over and over."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        from rbfpipe.cluster.connection import connect
    finally:
        if enabled:
            gc.enable()
    return connect
