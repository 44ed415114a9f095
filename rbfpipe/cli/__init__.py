"""The `rbfpipe` command."""

from rbfpipe.cli.commands import main

__all__ = ["main"]
