"""The command, run in this process."""

import io
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest

from rbfpipe.cli.commands import app


class Result(NamedTuple):
    status: int
    out: str
    err: str


def invoke(*arguments, terminal=False):
    """An exception that a user would see as a traceback fails the test."""
    out, err = io.StringIO(), io.StringIO()
    err.isatty = lambda: terminal
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ending:
        app([str(argument) for argument in arguments], prog_name="rbfpipe")
    return Result(ending.value.code, out.getvalue(), err.getvalue())


def succeed(*arguments, **options):
    result = invoke(*arguments, **options)
    assert result.status == 0, result.err
    return result
