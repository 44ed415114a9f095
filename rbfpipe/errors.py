"""The failures that rbfpipe reports as a message and an exit status, never as a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class RbfpipeError(Exception):
    """A failure with a known cause.

    `key` is the dotted config key at fault, if there is one. `place` is where that key stands in the
    config file, such as ``job.yaml:4``; whoever holds the file fills it in. `argument` is what a Python
    function calls that key, and is shown in its place.
    """

    exit_status = 1
    argument: str | None = None

    def __init__(self, message: str, key: str | None = None, place: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.place = place

    def __str__(self) -> str:
        return ": ".join(part for part in (self.place, self.argument or self.key, self.message) if part)


class RunError(RbfpipeError):
    """The job was valid but could not be finished."""


class PassingError(RunError):
    """Storage or the network failed in a way that may pass, so another attempt is worth making."""


class InputError(RbfpipeError, ValueError):
    """The config or the data is wrong."""

    exit_status = 2


class QualityError(RbfpipeError):
    """The cross-validated error is above `output.max_rmse`."""

    exit_status = 3


class RbfpipeWarning(UserWarning):
    """The result is usable but not quite what was asked for."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, led by a space; empty if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[near[0]]}"?' if near else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs the "{extra}" extra ({error}). Install it with: pip install "rbfpipe[{extra}]"'
        ) from error


def innermost(error: BaseException) -> str:
    """The first cause of an error, on one line."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()) or type(error).__name__
