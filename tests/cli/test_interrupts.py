"""A signal ends the command as an interrupt, whatever the code that it lands in makes of it."""

import signal
from contextlib import suppress

import pytest
import typer

from rbfpipe.cli.console import command


def swallowing(console):
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGTERM)
    console.progress("tiles", 1, 2)


def converting(console):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt as interrupt:
        raise ValueError from interrupt


@pytest.mark.parametrize("library", [swallowing, converting])
def test_the_status_is_that_of_the_signal(library, capsys):
    with pytest.raises(typer.Exit) as ended, command(quiet=True) as console:
        library(console)
    assert ended.value.exit_code == 143 and "Interrupted" in capsys.readouterr().err
