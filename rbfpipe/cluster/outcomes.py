"""What the driver does with a bundle that has come back."""

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from rbfpipe.cluster.backlog import Backlog, Bundle
from rbfpipe.cluster.execution import Failed, Report
from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError
from rbfpipe.retries import RETRY_PAUSES

T = TypeVar("T")


def settle(
    backlog: Backlog[T], bundle: Bundle[T], report: Report | None, describe: Callable[[T], str]
) -> Iterator[tuple[T, Any]]:
    """Yield a bundle's results, and put its other tasks back or give up on them."""
    if report is None:
        if bundle.suspect:
            raise RunError(
                f"{describe(bundle.tasks[0])} killed every worker that ran it, most likely by running out "
                "of memory. Lower cluster.threads, or give the workers more memory. Check also that "
                "they have the driver's Python and Dask."
            )
        backlog.lost(bundle)
        return
    results, seconds, stop = report
    backlog.ran(bundle, len(results) + (stop is not None), seconds)
    yield from zip(bundle.tasks, results, strict=False)
    if isinstance(stop, Failed):
        if not backlog.retry(bundle, task := bundle.tasks[len(results)], time.monotonic()):
            # Redacted here, because only the driver knows which texts the config took for secrets.
            error = RunError(
                redact(f"{describe(task)} failed {len(RETRY_PAUSES) + 1} times: {stop.cause}"), stop.key
            )
            error.add_note(redact(f"On the worker:\n{stop.trace}"))
            raise error
    elif stop:
        raise stop
