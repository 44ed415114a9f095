"""The job from end to end: scan → index → tune → tiles → publish."""

import functools
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import public_config
from rbfpipe.errors import RunError
from rbfpipe.pipeline.budget import fit_resources
from rbfpipe.pipeline.cluster import connect
from rbfpipe.pipeline.feed import Feed, FileFeed
from rbfpipe.pipeline.job import fingerprint, grid_files, input_files, prepare, scratch_url
from rbfpipe.pipeline.journal import Journal, Progress
from rbfpipe.store import Folder, Published, Workspace, read_published

log = logging.getLogger("rbfpipe")


def run_job(
    config: Config,
    overwrite: bool = False,
    client: Any = None,
    progress: Progress | None = None,
    feed: Feed | None = None,
) -> dict[str, Any]:
    """Run a job unless its store is up to date, and return the store's summary.

    `feed` replaces the input files. The summary's `up_to_date` says whether there was nothing to do.
    """
    started, output = time.perf_counter(), config.output
    fit_resources(config)
    files = [] if feed else input_files(config)
    sources = files + grid_files(config)
    identity = fingerprint(config, sources)
    if (
        published := read_published(output.path, output.storage_options)
    ) and published.fingerprint == identity:
        return _up_to_date(published)
    with Workspace(
        output.path,
        output.storage_options,
        scratch_url(config),
        identity,
        overwrite,
        [file.url for file in sources],
    ) as workspace:
        if workspace.published and workspace.published.fingerprint == identity:
            return _up_to_date(workspace.published)
        from rbfpipe.pipeline import ledger, stages  # these load the compiled code

        earlier = ledger.ledger_to_append_to(config, workspace.published)
        if workspace.published and earlier and not earlier.changed(files):
            return _up_to_date(workspace.published)
        job = prepare(config, feed or FileFeed(config.input, files))
        if workspace.resumed:
            log.info("Resuming the work of an earlier run")
        with open_journal(config, workspace.scratch, client, progress) as journal:
            result = stages.grid(job, journal, workspace, files, earlier)
        if result is None:
            return _up_to_date(workspace.published)
        summary, notes = result
        summary["seconds"] = journal.seconds | {"total": round(time.perf_counter() - started, 3)}
        attrs = {"rbfpipe_config": json.dumps(public_config(config)), "rbfpipe_summary": json.dumps(summary)}
        workspace.publish(attrs, notes)
    return summary | {"up_to_date": False}


@contextmanager
def open_journal(
    config: Config, scratch: Folder, client: Any, progress: Progress | None
) -> Iterator[Journal]:
    """Start the cluster, and check that it sees the scratch."""
    with connect(config.cluster, fit_resources(config), client) as runner:
        if not runner.in_process:
            scratch.write("probe", b"")
            runner.check_visible(
                functools.partial(scratch.exists, "probe"), f"the scratch folder {scratch}", "cluster.scratch"
            )
        yield Journal(scratch, runner, progress)


def _up_to_date(published: Published | None) -> dict[str, Any]:
    if published is None:
        raise RunError("the store disappeared during the run. Run again")
    return json.loads(published.attrs["rbfpipe_summary"]) | {"up_to_date": True}
