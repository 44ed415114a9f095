"""The job from end to end: scan → index → tune → tiles → publish."""

import functools
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import public_config
from rbfpipe.errors import InputError, QualityError, RunError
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
    published = read_published(output.path, output.storage_options)
    if published and published.fingerprint == identity:
        return _up_to_date(published)
    urls = [file.url for file in sources]
    workspace = Workspace(output.path, output.storage_options, scratch_url(config), identity, overwrite, urls)
    with workspace:
        from rbfpipe.pipeline import ledger, stages  # these load the compiled code

        published = workspace.published  # as it is under the lock, and after any repair
        earlier = ledger.ledger_to_append_to(config, published)
        if published and (published.fingerprint == identity or (earlier and not earlier.changed(files))):
            return _up_to_date(published)
        job = prepare(config, feed or FileFeed(config.input, files))
        if workspace.resumed:
            log.info("Resuming the work of an earlier run")
        with _tidy_refusal(workspace), open_journal(config, workspace.scratch, client, progress) as journal:
            summary, notes, computed = stages.grid(job, journal, workspace, files, earlier)
        if computed:
            summary["seconds"] = journal.seconds | {"total": round(time.perf_counter() - started, 3)}
        attrs = {"rbfpipe_config": json.dumps(public_config(config)), "rbfpipe_summary": json.dumps(summary)}
        workspace.publish(attrs, notes)
    return summary | {"up_to_date": not computed}


@contextmanager
def _tidy_refusal(workspace: Workspace) -> Iterator[None]:
    """A job that must be changed before it can succeed will not resume, so its work would only take room."""
    try:
        yield
    except (InputError, QualityError) as error:
        if not workspace.resumed and error.key != "input.path":  # a file may be out of reach for a while
            with suppress(RunError):
                workspace.discard()
        raise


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


def _up_to_date(published: Published) -> dict[str, Any]:
    return json.loads(published.attrs["rbfpipe_summary"]) | {"up_to_date": True}
