"""The commands and their options. Each imports what it needs, so that `--help` answers at once."""

import csv
import gc
import io
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from rbfpipe.cli import text
from rbfpipe.cli.console import command
from rbfpipe.errors import InputError, RbfpipeError
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from rbfpipe.config.schema import Config

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="The job's YAML file.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A Zarr store that rbfpipe wrote.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in grid.spacing=500."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Allow replacing an output that rbfpipe did not write.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON on stdout.")]


@contextmanager
def _loaded(path: str, overrides: list[str] | None) -> Iterator["Config"]:
    """The config, with errors about its keys traced to their lines."""
    from rbfpipe.config.load import load

    loaded = load(path, overrides or ())
    try:
        yield loaded.config
    except RbfpipeError as error:
        loaded.locate(error)
        raise


def _names(listed: str | None) -> list[str]:
    """Names between commas. One that holds a comma stands in double quotes."""
    return [
        name.strip() for row in csv.reader((listed or "").splitlines(), skipinitialspace=True) for name in row
    ]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rbfpipe {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Grid scattered data. Start with: rbfpipe init DATA > job.yaml"""


@app.command()
def init(
    data: Annotated[list[str], typer.Argument(metavar="DATA", help="A data file, folder or quoted glob.")],
    coords: Annotated[
        str | None, typer.Option(metavar="X,Y", help="The coordinate columns, east first.")
    ] = None,
    values: Annotated[str | None, typer.Option(metavar="A,B", help="The columns to grid.")] = None,
    crs: Annotated[str | None, typer.Option(help="The CRS of the coordinates.")] = None,
) -> None:
    """Print a config guessed from a data file."""
    with command():
        from rbfpipe.init import first_config

        if len(data) > 1:
            raise InputError(
                f'init takes one path, not {len(data):,}. Put a glob in quotes, as in "data/*.csv"'
            )
        print(first_config(data[0], coords=_names(coords), values=_names(values), crs=crs), end="")


@app.command()
def plan(
    config_file: ConfigFile,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Check a job and print what it needs, writing nothing."""
    with command() as console, _loaded(config_file, overrides) as config:
        from rbfpipe.pipeline.plan import plan_job

        facts = plan_job(config, overwrite, console.progress)
        console.stop_bars()
        print(json.dumps(facts, indent=2) if as_json else text.plan_text(facts))


@app.command()
def run(
    config_file: ConfigFile,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Grid the points and write the store, or resume doing so."""
    with command(quiet) as console, _loaded(config_file, overrides) as config:
        from rbfpipe.config.secrets import redact
        from rbfpipe.pipeline.run import run_job

        summary = run_job(config, overwrite, progress=console.progress)
        console.stop_bars()
        if not quiet:
            console.say(text.run_text(summary, redact(config.output.path)))
        if as_json:
            print(json.dumps(summary, indent=2))


@app.command()
def validate(
    config_file: ConfigFile, overrides: Overrides = None, quiet: Quiet = False, as_json: AsJson = False
) -> None:
    """Cross-validate without gridding, and rank the methods."""
    with command(quiet) as console, _loaded(config_file, overrides) as config:
        from rbfpipe.pipeline.findings.steps import enforce_max_rmse
        from rbfpipe.pipeline.validate import validate_job

        summary = validate_job(config, progress=console.progress)
        console.stop_bars()
        print(json.dumps(summary, indent=2) if as_json else text.validation_text(summary))
        enforce_max_rmse(config, summary)


@app.command()
def report(
    store: Store,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="The page. Default: beside the store."),
    ] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--value", metavar="NAME", help="Map this value, and not the first few. Repeatable."),
    ] = None,
) -> None:
    """Write one HTML page with a store's maps and errors."""
    with command() as console:
        from rbfpipe.report.page import write_report

        console.say(f"Wrote {write_report(store, output, values or ())}")


@app.command()
def export(
    store: Store,
    file: Annotated[str, typer.Argument(metavar="FILE", help="Ends in .nc for netCDF, or .tif for GeoTIFF.")],
    variables: Annotated[
        list[str] | None, typer.Option("--variable", help="Export only this variable. Repeatable.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
    quiet: Quiet = False,
) -> None:
    """Write a store as netCDF or Cloud-Optimised GeoTIFF."""
    with command(quiet) as console:
        from rbfpipe.export import export as export_store

        export_store(store, file, variables, overwrite, progress=console.progress)
        console.stop_bars()
        if not quiet:
            console.say(f"Wrote {file}")


@app.command()
def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from rbfpipe.config.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    # Before NumPy starts a pool that Dask would compete with.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # at the default, collections during the imports cost a tenth of a short run
    if isinstance(sys.stdout, io.TextIOWrapper):  # a config that is redirected to a file is read as UTF-8
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        app()
    finally:
        gc.freeze()  # spares the collection at exit
