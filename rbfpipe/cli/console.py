"""What surrounds every command: messages on stderr, signals, and errors turned into exit statuses."""

import logging
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import typer

from rbfpipe.errors import RbfpipeError

_LOG_SECONDS = 10.0  # between lines of progress, when stderr is no terminal


class _Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


class Console(logging.Handler):
    """Log lines and progress: bars on a terminal, plain lines otherwise."""

    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._signal = 0
        self._quiet, self._logged = quiet, 0.0
        self._bars: Any = None
        self._stages: dict[str, Any] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def interrupt(self, number: int, _frame: FrameType | None) -> None:
        for later in (signal.SIGINT, signal.SIGTERM):  # a second signal must not cut the cleaning up short
            signal.signal(later, signal.SIG_IGN)
        self._signal = number
        raise _Interrupted(number)

    def raise_if_interrupted(self) -> None:
        """A library may have swallowed the interrupt, or turned it into an error of its own."""
        if self._signal:
            raise _Interrupted(self._signal)

    def progress(self, stage: str, done: int, total: int) -> None:
        self.raise_if_interrupted()
        if self._quiet:
            return
        if not sys.stderr.isatty():
            if done == total or time.monotonic() - self._logged > _LOG_SECONDS:
                self._logged = time.monotonic()
                self.say(f"{stage}: {done:,} of {total:,} tasks")
            return
        if self._bars is None:
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description:<7}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),  # it ticks even while one long task runs
                progress.TextColumn("[dim]spent"),
                progress.TimeRemainingColumn(),
                progress.TextColumn("[dim]left"),
            )
            self._bars = progress.Progress(
                *columns, console=console.Console(stderr=True), refresh_per_second=4, redirect_stdout=False
            )
            self._bars.start()
        if stage not in self._stages:
            self._stages[stage] = self._bars.add_task(stage, total=total)
        self._bars.update(self._stages[stage], completed=done)

    def stop_bars(self) -> None:
        if self._bars:
            self._bars.stop()


@contextmanager
def command(quiet: bool = False) -> Iterator[Console]:
    console, log = Console(quiet), logging.getLogger("rbfpipe")
    log.addHandler(console)
    log.setLevel(logging.INFO)
    handlers = {
        number: signal.signal(number, console.interrupt) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        try:
            yield console
        except Exception:
            console.raise_if_interrupted()
            raise
        finally:
            console.stop_bars()
    except RbfpipeError as error:
        from rbfpipe.config.secrets import redact

        console.say(f"Error: {redact(str(error))}")
        raise typer.Exit(error.exit_status) from None
    except MemoryError:
        console.say(
            "Error: out of memory. Set cluster.memory to what is really free, and run again to resume."
        )
        raise typer.Exit(1) from None
    except KeyboardInterrupt as interrupt:
        console.say("Interrupted. The same command resumes a run.")
        raise typer.Exit(128 + getattr(interrupt, "number", signal.SIGINT)) from None
    finally:
        log.removeHandler(console)
        for number, handler in handlers.items():
            signal.signal(number, handler)
