"""A run from end to end: lock the output, grid (scan → index → tune → tiles), and publish."""

import copy
import functools
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, QualityError, RunError
from rbfpipe.pipeline.attempts import on_cluster
from rbfpipe.pipeline.budget import fit_resources
from rbfpipe.pipeline.inputs import FileInput, Input
from rbfpipe.pipeline.job import fingerprint, input_files, other_files, prepare, scratch_url
from rbfpipe.pipeline.journal import Journal, Progress
from rbfpipe.store import Published, Workspace, read_published
from rbfpipe.waiting import waiting_for

if TYPE_CHECKING:
    from rbfpipe.pipeline.gridding import Outcome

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
    with waiting_for(f"the storage of {redact(output.path)}"):
        published = read_published(output.path, output.storage_options)
        if published and published.fingerprint == identity:
            return _up_to_date(published)

        from rbfpipe.pipeline import gridding, ledger  # these load the compiled code, which takes a second

        urls, require_sources = (
            [file.url for file in all_files],
            functools.partial(ledger.require_sources, config, files),
        )
        places = output.path, output.storage_options, scratch_url(config)
        with Workspace(*places, identity, overwrite, urls, require_sources) as workspace:
            published = workspace.published  # as it is under the lock, and after any repair
            earlier = ledger.ledger_to_append_to(config, published)
            if published and (published.fingerprint == identity or (earlier and not earlier.changed(files))):
                return _up_to_date(published)
            with waiting_for("the input files to open"):
                job = prepare(config, source or FileInput(config, files))
            if workspace.resumed:
                log.info("Resuming the work of an earlier run")

            def stages(journal: Journal) -> "Outcome":
                return gridding.grid(job.copy(), journal, workspace, files, copy.deepcopy(earlier))

            with _tidy_refusal(workspace):
                outcome = on_cluster(config, workspace.scratch, client, progress, stages)
            return _publish(config, workspace, outcome, started)


def _publish(config: Config, workspace: Workspace, outcome: "Outcome", started: float) -> dict[str, Any]:
    summary, begun = outcome.summary, time.perf_counter()

    def timed_summary() -> dict[str, str]:
        if outcome.computed:
            now = time.perf_counter()
            summary["seconds"] |= {"publish": round(now - begun, 3), "total": round(now - started, 3)}
        return {"rbfpipe_summary": json.dumps(summary)}

    with waiting_for(f"the storage, to publish {redact(config.output.path)}"):
        attrs = {"rbfpipe_config": json.dumps(config.public()), **timed_summary()}
        workspace.publish(outcome.chunks, attrs, outcome.notes)
        with suppress(RunError):  # only the times are at stake
            workspace.amend(timed_summary())
    return summary | {"up_to_date": not outcome.computed}


@contextmanager
def _tidy_refusal(workspace: Workspace) -> Iterator[None]:
    """A job that must be changed before it can succeed will not resume, so its work would only take room."""
    try:
        yield
    except (InputError, QualityError) as error:
        if not workspace.resumed and error.key not in (
            "input.path",
            "cluster",
        ):  # those leave the job as it is
            with suppress(RunError):
                workspace.discard()
        raise


def _up_to_date(published: Published) -> dict[str, Any]:
    return json.loads(published.attrs["rbfpipe_summary"]) | {"up_to_date": True}
