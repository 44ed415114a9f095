"""Cross-validating a job without writing its store."""

import os
import tempfile
from typing import Any

from rbfpipe.config.schema import Config
from rbfpipe.pipeline import budget, gridding
from rbfpipe.pipeline.attempts import on_cluster
from rbfpipe.pipeline.files import input_files, scratch_url
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import prepare
from rbfpipe.pipeline.journal import Journal, Progress
from rbfpipe.pipeline.warning_log import WarningLog
from rbfpipe.store import Folder
from rbfpipe.waiting import waiting_for


@waiting_for("the input or the storage")
def validate_job(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Scan and fit, in a scratch folder of its own, so that this can run beside the job itself."""
    budget.fit_resources(config)
    warnings = WarningLog()
    job = prepare(config, FileInput(config, input_files(config)), warnings.warn)

    def stages(journal: Journal) -> dict[str, Any]:
        return gridding.validate(job, journal, WarningLog(warnings.messages))

    home = Folder(_scratch_home(config), config.output.storage_options)
    scratch = home.child(f".rbfpipe-validate-{os.urandom(6).hex()}")
    try:
        return on_cluster(config, scratch.shared(), None, progress, stages)
    finally:
        scratch.clear()


def _scratch_home(config: Config) -> str:
    if stated := scratch_url(config):
        return stated
    if config.cluster.kind == "local":
        return tempfile.gettempdir()
    return os.path.dirname(config.output.path.rstrip("/"))  # which the other machines can see too
