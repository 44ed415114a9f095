"""Where each covariate comes from, at the points and at the targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.sampled import Raster, find_raster
from rbfpipe.space import Space


@dataclass(frozen=True)
class Covariates:
    """`columns` are those of `grid.points`, and come before the `rasters`."""

    names: Sequence[str]
    rasters: dict[str, Raster]
    columns: dict[str, Floats]

    def window(self, rows: slice) -> "Covariates":
        return replace(self, columns={name: column[rows] for name, column in self.columns.items()})

    def sample(self, name: str, space: Space, grid: Sequence[Floats]) -> Floats:
        """One raster at these grid coordinates."""
        raster = self.rasters[name]
        return raster.sample(*space.to_crs(grid, raster.crs))

    def at(self, space: Space, grid: Sequence[Floats], rows: np.ndarray | slice = slice(None)) -> Floats:
        """(places, covariates), at these grid coordinates, which are those of these `rows` of the columns."""
        return np.column_stack(
            [
                self.columns[name][rows] if name in self.columns else self.sample(name, space, grid)
                for name in self.names
            ]
        )

    def slopes(self, space: Space, positions: Floats, step: float) -> Floats:
        """(positions, fit_dim, covariates), by differences over `step`. They are one-sided at an edge."""
        slopes = np.zeros((*positions.shape, len(self.names)))
        here = self.at(space, space.unembed(positions))
        for axis, move in enumerate(step * np.eye(space.fit_dim)[: 2 + space.sphere]):
            sides = [s * (self.at(space, space.unembed(positions + s * move)) - here) for s in (1, -1)]
            slopes[:, axis] = np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1) / step
        return slopes


def find_covariates(config: Config, space: Space, warn: Callable[[str], None]) -> Covariates:
    """With the columns of `grid.points`, if there is such a file."""
    source, rasters, columns = config.input, {}, {}
    for name, path in (config.grid.covariates or {}).items():
        key = f"grid.covariates.{name}"
        file = sources.file_behind(path, source, key)
        rasters[name] = raster = find_raster(file, name, source.storage_options, key)
        if raster.crs:
            space.check_crs_of(file.name, raster.crs, key, warn)
    for name in source.covariates or () if config.grid.points else ():
        try:
            columns[name] = sources.read_columns(str(config.grid.points), [*source.coords, name], source)[-1]
        except sources.NoColumn as error:
            if name not in rasters:
                raise InputError(
                    f"{error.message} Add it, or give its raster in grid.covariates", error.key
                ) from None
    if columns and "gradient" in config.output.layers:
        raise InputError(
            f'the gradient needs the slopes of "{min(columns)}", and a column of grid.points has none. '
            "Drop the layer, or remove the column and give its raster in grid.covariates",
            "output.layers",
        )
    return Covariates(source.covariates or [], rasters, columns)
