"""Where each covariate comes from, at the points and at the targets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.model.steps import Places
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.sources.map_times import MapTimes
from rbfpipe.sources.sampled import Raster, find_raster
from rbfpipe.space import Space


@dataclass(frozen=True)
class CovariateSources:
    """Each covariate has a raster, a column of `grid.points`, or both. At the targets the column wins."""

    names: Sequence[str]
    rasters: dict[str, Raster]
    columns: dict[str, Floats]  # with an entry for each target
    clock: Clock
    map_times: dict[str, MapTimes]  # of the rasters that vary in time, in the clock's calendar
    maps: dict[str, int] = field(default_factory=dict)  # which map of each `at` reads. `at_time` sets them

    def map_number(self, name: str, time: int) -> int:
        """Which of a raster's maps belongs to the step whose bin holds this time. It must have one."""
        clock, raster = self.clock, self.rasters[name]
        first = int(clock.step_of(np.array([time]))[0])
        last = int(clock.steps_after(first, 1)) - 1 if clock.has_bins else first
        try:
            return self.map_times[name].number(first, last)
        except InputError as error:
            raise InputError(f"{raster.file.name} {error.message}", raster.key) from None

    def at_time(self, time: int) -> "CovariateSources":
        """For the targets of one step."""
        names = self.map_times.keys() - self.columns.keys()
        return replace(self, maps={name: self.map_number(name, time) for name in names})

    def window(self, targets: slice) -> "CovariateSources":
        """For only these of the targets."""
        return replace(self, columns={name: column[targets] for name, column in self.columns.items()})

    def sample(self, name: str, space: Space, grid: Sequence[Floats], maps: Ints | None = None) -> Floats:
        """One raster at these grid coordinates. It is NaN where the raster has no value.

        If it varies in time, each place has its own of the `maps`, or else all have that of `at_time`.
        """
        raster = self.rasters[name]
        east, north = space.to_crs(grid, raster.crs)
        if name not in self.map_times:
            return raster.sample(east, north)
        return raster.sample(east, north, self.maps[name] if maps is None else maps)

    def at(self, space: Space, grid: Sequence[Floats], targets: Ints | slice = slice(None)) -> Floats:
        """(places, covariates) at these grid coordinates. `targets` picks the same places in any columns."""
        return np.column_stack(
            [
                self.columns[name][targets] if name in self.columns else self.sample(name, space, grid)
                for name in self.names
            ]
        )

    def with_gradients(self, space: Space, positions: Floats, values: Floats, step: float) -> Places:
        """The rasters' values at these fit positions, with their gradients by differences over `step`.

        At a raster's edge the difference is one-sided.
        """
        gradients = np.zeros((*positions.shape, len(self.names)))
        horizontal_axes = 3 if space.sphere else 2
        for axis, move in enumerate(step * np.eye(space.fit_dim)[:horizontal_axes]):
            ahead = self.at(space, space.unembed(positions + move)) - values
            behind = values - self.at(space, space.unembed(positions - move))
            known_sides = np.maximum(np.isfinite([ahead, behind]).sum(axis=0), 1)
            gradients[:, axis] = np.nansum([ahead, behind], axis=0) / known_sides / step
        return Places(values, gradients)


def find_covariates(config: Config, space: Space, clock: Clock, warn: Warn) -> CovariateSources:
    rasters, map_times = {}, {}
    for name, path in (config.grid.covariates or {}).items():
        key = f"grid.covariates.{name}"
        file = sources.file_behind(path, config.input, key)
        raster = find_raster(
            file, name, config.input, space.project_from or space.crs_wkt, key, may_vary=True
        )
        if raster.crs:
            space.check_crs_of(file.name, raster.crs, key, warn)
        if raster.band.times and not config.input.time:
            raise InputError(
                f"{file.name} varies in time, and the job does not. Set input.time, or save a single map", key
            )
        if raster.band.times:
            map_times[name] = raster.band.times.in_calendar(clock.calendar)
        if raster.band.lone_time and config.input.time:
            warn(
                f"{file.name} has one map, for {raster.band.lone_time}, and it is used at every step. "
                "If that is meant, save it with no dimension of time"
            )
        rasters[name] = raster
    columns = columns_at_targets(config)
    if columns and "gradient" in config.output.layers:
        raise InputError(
            f'the gradient needs the slopes of "{min(columns)}", and a column of grid.points has none. '
            "Drop the layer, or remove the column and give its raster in grid.covariates",
            "output.layers",
        )
    return CovariateSources(config.input.covariates or [], rasters, columns, clock, map_times)


def columns_at_targets(config: Config) -> dict[str, Floats]:
    """The covariates that `grid.points` has as columns. Refuses one that has neither that nor a raster."""
    source, columns = config.input, {}
    if not config.grid.points:
        return {}
    for name in source.covariates or ():
        try:
            columns[name] = sources.read_columns(config.grid.points, [*source.coords, name], source)[-1]
        except sources.NoColumn as error:
            if name not in (config.grid.covariates or {}):
                raise InputError(
                    f"{error.message} Add it, or give its raster in grid.covariates", error.key
                ) from None
    return columns
