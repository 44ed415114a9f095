"""A run from end to end: lock the output, grid (scan → index → tune → tiles), and publish."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, QualityError, RunError
from rbfpipe.pipeline.budget import fit_resources
from rbfpipe.pipeline.inputs import FileInput, Input
from rbfpipe.pipeline.job import fingerprint, input_files, other_files, prepare, scratch_url
from rbfpipe.pipeline.journal import Progress, open_journal
from rbfpipe.store import Published, Workspace, read_published

log = logging.getLogger("rbfpipe")


def run_job(
    config: Config,
    overwrite: bool = False,
    client: Any = None,
    progress: Progress | None = None,
    source: Input | None = None,
) -> dict[str, Any]:
    """Run a job unless its store is up to date, and return the store's summary.

    `source` replaces the input files. The summary's `up_to_date` says whether there was nothing to do.
    """
    started, output = time.perf_counter(), config.output
    fit_resources(config)
    files = [] if source else input_files(config)
    all_files = files + other_files(config)
    identity = fingerprint(config, all_files)
    published = read_published(output.path, output.storage_options)
    if published and published.fingerprint == identity:
        return _up_to_date(published)

    from rbfpipe.pipeline import gridding, ledger  # these load the compiled code, which takes a second

    urls = [file.url for file in all_files]
    workspace = Workspace(output.path, output.storage_options, scratch_url(config), identity, overwrite, urls)
    with workspace:
        published = workspace.published  # as it is under the lock, and after any repair
        earlier = ledger.ledger_to_append_to(config, published)
        if published and (published.fingerprint == identity or (earlier and not earlier.changed(files))):
            return _up_to_date(published)
        job = prepare(config, source or FileInput(config.input, files))
        if workspace.resumed:
            log.info("Resuming the work of an earlier run")
        with _tidy_refusal(workspace), open_journal(config, workspace.scratch, client, progress) as journal:
            outcome = gridding.grid(job, journal, workspace, files, earlier)
        if outcome.computed:
            outcome.summary["seconds"] = journal.seconds | {"total": round(time.perf_counter() - started, 3)}
        _publish(config, workspace, outcome.summary, outcome.notes)
    return outcome.summary | {"up_to_date": not outcome.computed}


def _publish(config: Config, workspace: Workspace, summary: dict[str, Any], notes: dict[str, Any]) -> None:
    attrs = {"rbfpipe_config": json.dumps(config.public()), "rbfpipe_summary": json.dumps(summary)}
    workspace.publish(attrs, notes)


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


def _up_to_date(published: Published) -> dict[str, Any]:
    return json.loads(published.attrs["rbfpipe_summary"]) | {"up_to_date": True}
