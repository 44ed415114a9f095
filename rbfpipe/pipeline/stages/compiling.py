"""The first run's compilation, as a step of its own."""

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.rbf.warm import is_cold, warm


def compile_kernels(job: Job, journal: Journal) -> None:
    """On the driver, so that Ctrl-C can stop it and worker processes find the code cached."""
    outlier_test = job.config.input.outliers != "keep"
    if not is_cold():
        warm(outlier_test)
        return
    with journal.timed("compile"):
        journal.report("compile", 0, 1)
        warm(outlier_test)
        journal.report("compile", 1, 1)
