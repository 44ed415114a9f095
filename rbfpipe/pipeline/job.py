"""What is known about a job before any point is read."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rbfpipe import sources
from rbfpipe.config.ignored import ignored_settings
from rbfpipe.config.schema import Config, InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.covariates import CovariateSources, find_covariates
from rbfpipe.pipeline.inputs import Input
from rbfpipe.pipeline.raster_mask import RasterMask, find_raster_mask
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.sources.model import Attrs
from rbfpipe.sources.units import is_radians, label
from rbfpipe.space import (
    Extent,
    Like,
    Space,
    Targets,
    check_overlap,
    make_space,
    make_targets,
    needs_extent,
)
from rbfpipe.space.faces import Faces
from rbfpipe.space.targets import CurvilinearGrid
from rbfpipe.store import store_names

if TYPE_CHECKING:
    from rbfpipe.space.shapes import Mask, Outlines, Shapes


@dataclass(frozen=True)
class Job:
    """The config, with the files that it names opened. No stage takes this: each is given its own parts."""

    config: Config
    source: Input
    space: Space  # with the scales that the config states. A fit may tune others
    names: dict[str, str]  # the name in the store of each coordinate and value
    values: tuple[ValueSettings, ...]
    targets: Targets | None  # None if they depend on the data's extent
    covariates: CovariateSources | None
    mask: "Mask | RasterMask | None"
    faces: Faces | None  # of the input's mesh, if targets off them are masked
    outlines: "Outlines | None"  # of the barriers, in grid coordinates
    map_systems: dict[str, str]  # the CRS of the barriers, the mask and each raster, by its config key
    # For each value that is given as words: those, in the order of their codes. Only the scan finds them.
    classes: dict[str, list[str]] = field(default_factory=dict)

    @property
    def clock(self) -> Clock:
        return Clock.of(self.config.input, self.source.calendar)

    def targets_over(self, extent: Extent, warn: Warn) -> Targets:
        """The targets, given the data's extent. Refuses those that miss the data altogether."""
        targets = self.targets or make_targets(self.config, self.space, extent, None, None, warn)
        check_overlap(targets, extent, self.space, "grid.like" if self.config.grid.like else "grid.bounds")
        return targets


def prepare(config: Config, source: Input, warn: Warn) -> Job:
    """Settle the coordinate systems, and the targets unless they depend on the points."""
    grid = config.grid
    stated_crs = grid.crs or config.input.crs or source.crs
    like = sources.read_like(grid.like, config.input, stated_crs) if grid.like else None
    columns = [*config.input.coords, *config.input.values, *(config.input.over or ())]
    names = store_names(columns, source.short_names, bool(config.input.time))
    space = make_space(config, source.crs, like.crs if like else None, names)
    for message in [*source.warnings, *ignored_settings(config)]:
        warn(message)
    targets = None if needs_extent(config) else _stated_targets(config, space, like, warn)
    clock = Clock.of(config.input, source.calendar)
    covariates = find_covariates(config, space, clock, warn) if config.input.covariates else None
    barriers = _shapes(config.input, config.method.barriers, "method.barriers", space, warn)
    outlines = barriers.outlines(space) if barriers else None
    cells = find_raster_mask(config, space, warn)
    polygons = None if cells else _shapes(config.input, grid.mask, "grid.mask", space, warn)
    mask = _mask(polygons, warn) if polygons else cells
    meshes = source.faces() if grid.keep_missing else []
    faces = Faces(meshes, space.input_turn) if meshes else None
    systems = {shapes.key: shapes.crs for shapes in (barriers, polygons) if shapes and shapes.crs}
    rasters = [*([cells.raster] if cells else []), *(covariates.rasters.values() if covariates else [])]
    systems |= {raster.key: raster.crs for raster in rasters if raster.crs}
    values = tuple(_value_settings(config, name, source.attrs) for name in config.input.values)
    return Job(config, source, space, names, values, targets, covariates, mask, faces, outlines, systems)


def _value_settings(config: Config, name: str, attrs: Attrs) -> ValueSettings:
    units = label(name, attrs) or str(config.output.attrs.get(name, {}).get("units"))
    return ValueSettings.of(
        name,
        config.method.for_value(name),
        has_sigma=name in config.input.sigma,
        has_error_limit=name in config.output.max_rmse,
        in_radians=is_radians(units),
        covariates=config.input.covariates or (),
    )


def _stated_targets(config: Config, space: Space, like: Like | None, warn: Warn) -> Targets:
    grid = config.grid
    points = sources.read_columns(grid.points, config.input.coords, config.input) if grid.points else None
    targets = make_targets(config, space, None, like, points, warn)
    if grid.sampling == "mean" and isinstance(targets, CurvilinearGrid):
        raise InputError(
            "needs a regular grid, and that of grid.like is curvilinear. Remove it", "grid.sampling"
        )
    return targets


def _mask(shapes: "Shapes", warn: Warn) -> "Mask":
    from rbfpipe.space.shapes import Mask  # only now is Shapely known to be installed

    return Mask(shapes, warn)


def _shapes(source: InputConfig, path: str | None, key: str, space: Space, warn: Warn) -> "Shapes | None":
    if not path:
        return None
    import_extra("shapely", "vector", key)
    from rbfpipe.sources.geometry.shapes import read_shapes

    file = sources.file_behind(path, source, key)
    return read_shapes(file, source.storage_options, key, warn).placed(space, warn)
