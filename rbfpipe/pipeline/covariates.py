"""Where each covariate comes from, at the points and at the targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.model.steps import Places
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.sources.sampled import Raster, find_raster
from rbfpipe.space import Space


@dataclass(frozen=True)
class CovariateSources:
    """Each covariate has a raster, a column of `grid.points`, or both. At the targets the column wins."""

    names: Sequence[str]
    rasters: dict[str, Raster]
    columns: dict[str, Floats]  # with an entry for each target

    def window(self, targets: slice) -> "CovariateSources":
        """For only these of the targets."""
        return replace(self, columns={name: column[targets] for name, column in self.columns.items()})

    def sample(self, name: str, space: Space, grid: Sequence[Floats]) -> Floats:
        """One raster at these grid coordinates. It is NaN where the raster has no value."""
        raster = self.rasters[name]
        return raster.sample(*space.to_crs(grid, raster.crs))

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


def find_covariates(config: Config, space: Space, warn: Warn) -> CovariateSources:
    rasters = {}
    for name, path in (config.grid.covariates or {}).items():
        key = f"grid.covariates.{name}"
        file = sources.file_behind(path, config.input, key)
        raster = find_raster(file, name, config.input, space.project_from or space.crs_wkt, key)
        if raster.crs:
            space.check_crs_of(file.name, raster.crs, key, warn)
        rasters[name] = raster
    columns = columns_at_targets(config)
    if columns and "gradient" in config.output.layers:
        raise InputError(
            f'the gradient needs the slopes of "{min(columns)}", and a column of grid.points has none. '
            "Drop the layer, or remove the column and give its raster in grid.covariates",
            "output.layers",
        )
    return CovariateSources(config.input.covariates or [], rasters, columns)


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
