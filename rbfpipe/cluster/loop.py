"""Dask's event loop, as seen from the driver's thread: every wait is bounded and can be interrupted."""

import asyncio
import concurrent.futures
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

R = TypeVar("R")

# How long one step of shutting down may take before the next goes ahead without it.
CLOSE_SECONDS = 10.0
# A signal that lands on another thread does not end a wait, so waits are short.
CHECK_SECONDS = 0.2


def call(
    loop: asyncio.AbstractEventLoop,
    function: Callable[[], Awaitable[R]],
    timeout: float,
    check: Callable[[], None] = lambda: None,
) -> R:
    """Await `function()` on `loop`. A timeout, an interrupt or an error from `check()` cancels it."""

    async def run() -> R:
        return await function()

    deadline = time.monotonic() + timeout
    future = asyncio.run_coroutine_threadsafe(run(), loop)
    try:
        while not concurrent.futures.wait([future], CHECK_SECONDS).done:
            check()
            if time.monotonic() > deadline:
                raise TimeoutError
        return future.result()
    finally:
        future.cancel()


def close(
    loop: asyncio.AbstractEventLoop, function: Callable[[], Awaitable[object]], timeout: float = CLOSE_SECONDS
) -> None:
    """One step of shutting down. Its own failure must not hide the run's result or error."""
    with suppress(Exception):
        call(loop, function, timeout)


@contextmanager
def event_loop() -> Iterator[asyncio.AbstractEventLoop]:
    """An event loop in a thread of its own. Whatever still runs on it at the end is cancelled."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)  # broken connections reach the user as RunErrors
    finished = asyncio.Event()

    def serve() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(finished.wait())

    thread = threading.Thread(target=serve, name="rbfpipe-dask", daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(finished.set)
        thread.join(CLOSE_SECONDS)
