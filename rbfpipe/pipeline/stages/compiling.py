"""The first run's compilation, as a stage of its own."""

from rbfpipe.pipeline.journal import Journal
from rbfpipe.rbf.warm import is_cold, warm


def compile_kernels(journal: Journal, outlier_test: bool) -> None:
    """Compile on the driver, so that Ctrl-C can stop it and worker processes find the code cached."""
    if not is_cold():
        warm(outlier_test)
        return
    with journal.timed("compile"):
        journal.report("compile", 0, 1)
        warm(outlier_test)
        journal.report("compile", 1, 1)
