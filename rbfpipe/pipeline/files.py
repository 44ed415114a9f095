"""The files that a job reads, and the fingerprint that tells whether anything about the job has changed."""

import hashlib
from collections.abc import Collection
from typing import Any

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.sources import SourceFile
from rbfpipe.store import own_paths
from rbfpipe.version import __version__


def scratch_url(config: Config) -> str | None:
    """None for the default place, beside the output."""
    return None if config.cluster.scratch == "auto" else config.cluster.scratch


def input_files(config: Config) -> list[SourceFile]:
    """The files of `input.path`, less any that the job itself writes."""
    written = own_paths(config.output.path, scratch_url(config))
    if config.output.outliers:
        written = [*written, config.output.outliers]
    return sources.list_files(config.input, written)


def map_files(config: Config, but: Collection[str] = ()) -> list[SourceFile]:
    """The barriers, the mask and the covariates' rasters, `but` for those of some covariates."""
    paths = {"method.barriers": config.method.barriers, "grid.mask": config.grid.mask}
    rasters = config.grid.covariates or {}
    paths |= {f"grid.covariates.{name}": path for name, path in rasters.items() if name not in but}
    return _files(config, paths)


def other_files(config: Config) -> list[SourceFile]:
    """All that a job reads beside its input."""
    paths = {
        "grid.like": config.grid.like,
        "grid.points": config.grid.points,
        "input.mesh": config.input.mesh,
    }
    return _files(config, paths) + map_files(config)


def _files(config: Config, paths: dict[str, str | None]) -> list[SourceFile]:
    files = []
    for key, path in paths.items():
        if path:
            files += sources.files_behind(path, config.input, key)
    return files


def fingerprint(config: Config, files: list[SourceFile]) -> str:
    """A digest that changes with anything that could change the store: settings, files or the release."""
    ignored: dict[str, Any] = {
        "cluster": True,
        "input": {"storage_options", "path", "mesh"},
        "output": {"storage_options", "path"},
        "grid": {"like", "points"},
    }
    # A file's name leaves out the query of its URL, which may be what selects the data.
    stamps = [(file.name, file.url.partition("?")[2], file.stamp) for file in files]
    settings = config.model_dump_json(exclude=ignored)
    return hashlib.sha256(repr((__version__, settings, stamps)).encode()).hexdigest()
