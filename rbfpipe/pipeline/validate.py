"""Cross-validating a job without writing its store."""

import os
import tempfile
from typing import Any

from rbfpipe.config.schema import Config
from rbfpipe.pipeline import budget, gridding
from rbfpipe.pipeline.attempts import on_cluster
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import input_files, prepare, scratch_url
from rbfpipe.pipeline.journal import Progress
from rbfpipe.store import Folder
from rbfpipe.waiting import waiting_for


@waiting_for("the input or the storage")
def validate_job(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Scan, index and tune, in a scratch folder of its own so that it can run beside the job itself."""
    budget.fit_resources(config)
    job = prepare(config, FileInput(config, input_files(config)))
    beside_output = os.path.dirname(config.output.path.rstrip("/"))  # which other machines can see too
    home = scratch_url(config) or (tempfile.gettempdir() if config.cluster.kind == "local" else beside_output)
    scratch = Folder(home, config.output.storage_options).child(f".rbfpipe-validate-{os.urandom(6).hex()}")
    try:
        return on_cluster(
            config, scratch.shared(), None, progress, lambda journal: gridding.validate(job.copy(), journal)
        )
    finally:
        scratch.clear()
