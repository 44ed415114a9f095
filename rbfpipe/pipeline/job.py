"""What is known about a job before any point is read."""

import hashlib
import logging
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, import_extra
from rbfpipe.pipeline.covariates import Covariates, find_covariates
from rbfpipe.pipeline.inputs import Input
from rbfpipe.retries import retried
from rbfpipe.sources import SourceFile
from rbfpipe.space import Extent, Space, Targets, make_space, make_targets, needs_extent, read_like
from rbfpipe.space.targets import CurvilinearGrid
from rbfpipe.store import own_paths, store_names
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers
    from rbfpipe.space.shapes import Mask, Outlines, Shapes

log = logging.getLogger("rbfpipe")


def scratch_url(config: Config) -> str | None:
    return None if config.cluster.scratch == "auto" else config.cluster.scratch


def input_files(config: Config) -> list[SourceFile]:
    suspect_list = [config.output.outliers] if config.output.outliers else []
    return sources.list_files(config.input, own_paths(config.output.path, scratch_url(config)) + suspect_list)


def map_files(config: Config) -> list[SourceFile]:
    """Those that shape every time step alike."""
    rasters = {f"grid.covariates.{name}": path for name, path in (config.grid.covariates or {}).items()}
    return _files(
        config, {"method.barriers": config.method.barriers, "grid.mask": config.grid.mask, **rasters}
    )


def other_files(config: Config) -> list[SourceFile]:
    """Those that a job reads beside its input."""
    paths = {
        "grid.like": config.grid.like,
        "grid.points": config.grid.points,
        "input.mesh": config.input.mesh,
    }
    return _files(config, paths) + map_files(config)


def _files(config: Config, paths: dict[str, str | None]) -> list[SourceFile]:
    return [
        file for key, path in paths.items() if path for file in sources.files_behind(path, config.input, key)
    ]


def fingerprint(config: Config, files: list[SourceFile]) -> str:
    """Changes with anything that could change the store: settings, files or the release."""
    ignored: dict[str, Any] = {
        "cluster": True,
        "input": {"storage_options", "path", "mesh"},
        "output": {"storage_options", "path"},
        "grid": {"like", "points"},
    }
    # A name hides its URL's query, which may be what selects the data.
    stamps = [(file.name, file.url.partition("?")[2], file.stamp) for file in files]
    settings = config.model_dump_json(exclude=ignored)
    return hashlib.sha256(repr((__version__, settings, stamps)).encode()).hexdigest()


@dataclass
class Job:
    """`targets` is None until the data's extent is known, if they depend on it.

    `names` has the name in the store of each coordinate and value.
    """

    config: Config
    source: Input
    space: Space
    names: dict[str, str]
    targets: Targets | None = None
    covariates: Covariates | None = None
    mask: "Mask | None" = None
    outlines: "Outlines | None" = None  # in grid coordinates
    barriers: "Barriers | None" = None  # the same for the fit, once the axes' scale is known
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if (message := redact(message)) not in self.warnings:
            self.warnings.append(message)
            log.warning("%s", message)

    def copy(self) -> "Job":
        """For one pass through the stages, which change it."""
        return replace(self, warnings=list(self.warnings))

    def place_barriers(self) -> None:
        if self.outlines is not None:
            from rbfpipe.rbf.points.barriers import Barriers

            (east, north), space = self.outlines.vertices.T, self.space
            vertices = space.embed([east, north, *[0 * east] * (space.dim - 2)])[:, : 2 + space.sphere]
            self.barriers = Barriers(vertices, self.outlines.numbers, space.radius)

    def targets_over(self, extent: Extent) -> Targets:
        return self.targets or make_targets(self.config, self.space, extent, None, None, self.warn)


def prepare(config: Config, source: Input) -> Job:
    """Settle the coordinate systems, and the targets unless they depend on the points."""
    grid, options = config.grid, config.input.storage_options
    like = retried(read_like)(grid.like, options) if grid.like else None
    names = store_names(
        [*config.input.coords, *config.input.values], source.short_names, bool(config.input.time)
    )
    job = Job(config, source, make_space(config, source.crs, like.crs if like else None, names), names)
    for message in source.warnings:
        job.warn(message)
    if not needs_extent(config):
        points = sources.read_columns(grid.points, config.input.coords, config.input) if grid.points else None
        job.targets = make_targets(config, job.space, None, like, points, job.warn)
    if grid.sampling == "mean" and isinstance(job.targets, CurvilinearGrid):
        raise InputError(
            "needs a regular grid, and that of grid.like is curvilinear. Remove it", "grid.sampling"
        )
    if config.input.covariates:
        job.covariates = find_covariates(config, job.space, job.warn)
    if config.method.barriers:
        job.outlines = _shapes(job, config.method.barriers, "method.barriers").outlines(job.space)
    if grid.mask:
        shapes = _shapes(job, grid.mask, "grid.mask")
        from rbfpipe.space.shapes import Mask

        job.mask = Mask(shapes, job.warn)
    return job


def _shapes(job: Job, path: str, key: str) -> "Shapes":
    import_extra("shapely", "vector", key)
    from rbfpipe.sources.geometry.shapes import read_shapes

    source = job.config.input
    return read_shapes(sources.file_behind(path, source, key), source.storage_options, key, job.warn).placed(
        job.space, job.warn
    )
