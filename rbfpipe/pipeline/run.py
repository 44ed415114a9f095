"""A run from end to end: lock the output, grid the input on a cluster, and publish the store."""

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
from rbfpipe.pipeline.files import fingerprint, input_files, other_files, scratch_url
from rbfpipe.pipeline.inputs import Input
from rbfpipe.pipeline.job import prepare
from rbfpipe.pipeline.journal import Journal, Progress
from rbfpipe.pipeline.metadata import global_attrs
from rbfpipe.pipeline.warning_log import WarningLog
from rbfpipe.store import Published, Workspace, read_published
from rbfpipe.waiting import waiting_for

if TYPE_CHECKING:
    from rbfpipe.pipeline.gridding import Outcome

# A refusal that blames one of these can be mended without changing the job, which can then resume.
_OUTSIDE_THE_JOB = ("input.path", "cluster")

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
    fit_resources(config)  # refuses at once a job that cannot fit in memory
    files = [] if source else input_files(config)
    all_files = files + other_files(config)
    identity = fingerprint(config, all_files)
    with waiting_for(f"the storage of {redact(output.path)}"):
        published = read_published(output.path, output.storage_options)
        if published and published.fingerprint == identity:
            return _up_to_date(published)

        from rbfpipe.pipeline import append, gridding  # these load the compiled code, which takes a second

        urls = [file.url for file in all_files]
        require_sources = functools.partial(append.require_sources, config, files)
        with Workspace(
            output.path,
            output.storage_options,
            scratch_url(config),
            identity,
            overwrite,
            urls,
            require_sources,
        ) as workspace:
            published = workspace.published  # as it is under the lock, and after any repair
            base = append.find_base(config, published, files)
            has_nothing_to_append = base is not None and not base.ledger.changed(files)
            if published and (published.fingerprint == identity or has_nothing_to_append):
                return _up_to_date(published)
            warnings = WarningLog()
            with waiting_for("the input files to open"):
                job = prepare(config, source or append.open_input(config, files, base), warnings.warn)
            if workspace.resumed:
                log.info("Resuming the work of an earlier run")

            def stages(journal: Journal) -> "Outcome":
                """This runs again if work files are lost, so it changes only copies."""
                own_base = base._replace(ledger=copy.deepcopy(base.ledger)) if base else None
                return gridding.grid(job, journal, workspace, files, own_base, WarningLog(warnings.messages))

            with _discarding_if_refused(workspace):
                outcome = on_cluster(config, workspace.scratch, client, progress, stages)
            attrs = global_attrs(job, base.store.attrs if base else None)
            return _publish(config, workspace, outcome, attrs, started)


def _publish(
    config: Config, workspace: Workspace, outcome: "Outcome", attrs: dict[str, Any], started: float
) -> dict[str, Any]:
    summary, publishing_started = outcome.summary, time.perf_counter()

    def summary_with_times() -> dict[str, str]:
        if outcome.computed:
            now = time.perf_counter()
            summary["seconds"]["publish"] = round(now - publishing_started, 3)
            summary["seconds"]["total"] = round(now - started, 3)
        return {"rbfpipe_summary": json.dumps(summary)}

    with waiting_for(f"the storage, to publish {redact(config.output.path)}"):
        attrs = attrs | {"rbfpipe_config": json.dumps(config.public()), **summary_with_times()}
        workspace.publish(outcome.chunks, attrs, outcome.notes)
        with suppress(RunError):  # the store is complete, and only the time that publishing took is at stake
            workspace.amend(summary_with_times())
    return summary | {"up_to_date": not outcome.computed}


@contextmanager
def _discarding_if_refused(workspace: Workspace) -> Iterator[None]:
    """A job that must be changed before it can succeed will not resume, so its work would only take room."""
    try:
        yield
    except (InputError, QualityError) as error:
        if not workspace.resumed and error.key not in _OUTSIDE_THE_JOB:
            with suppress(RunError):
                workspace.discard()
        raise


def _up_to_date(published: Published) -> dict[str, Any]:
    return json.loads(published.attrs["rbfpipe_summary"]) | {"up_to_date": True}
