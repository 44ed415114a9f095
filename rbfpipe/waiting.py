"""A run that makes no progress says what it is waiting for."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 45.0  # the longest silence

log = logging.getLogger("rbfpipe")
_local = threading.local()


def tell(message: str, level: int = logging.WARNING) -> None:
    """Log what cannot wait for the summary. If nobody reads the log, as in most notebooks, print it."""
    log.log(level, "%s", message)
    handlers = [*log.handlers, *logging.getLogger().handlers]
    if all(isinstance(handler, logging.NullHandler) for handler in handlers):
        print(f"rbfpipe: {message}", file=sys.stderr, flush=True)


class _Waits:
    """One thread's nested waits. The innermost is the one to tell of."""

    def __init__(self) -> None:
        self.open: list[Callable[[], str]] = []
        self.over = threading.Event()
        self.progressed()
        threading.Thread(target=self._watch, name="rbfpipe-waiting", daemon=True).start()

    def progressed(self) -> None:
        self._since = self._told = time.monotonic()

    def _watch(self) -> None:
        while not self.over.wait(QUIET_SECONDS / 20):
            if (now := time.monotonic()) - self._told > QUIET_SECONDS:
                self._told = now
                for what in self.open[-1:]:
                    tell(f"No progress for {now - self._since:.0f} s: waiting for {what()}")


@contextmanager
def waiting_for(what: str | Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Name `what` in the log for as long as the block lasts. Yields a function to call on any progress."""
    waits = getattr(_local, "waits", None)
    if waits is None or waits.over.is_set():
        waits = _local.waits = _Waits()
    waits.open.append(describe := what if callable(what) else lambda: what)
    waits.progressed()
    try:
        yield waits.progressed
    finally:
        waits.open.remove(describe)
        waits.progressed()
        if not waits.open:
            waits.over.set()
