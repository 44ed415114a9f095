"""`grid.mask` as a raster. Polygons are in `space.shapes`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe import sources
from rbfpipe.config.schema import Config
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.sources.grids import is_grid
from rbfpipe.sources.sampled import Raster, find_raster
from rbfpipe.space import Space

_KEY = "grid.mask"


class RasterMask(NamedTuple):
    """A target is kept if the cell in which it lies is neither 0 nor missing."""

    raster: Raster

    def contains(self, space: Space, grid: Sequence[Floats]) -> Flags:
        return np.nan_to_num(self.raster.nearest(*space.to_crs(grid, self.raster.crs))) != 0


def find_raster_mask(config: Config, space: Space, warn: Warn) -> RasterMask | None:
    """None if the job has no mask, or one of another kind."""
    if not config.grid.mask:
        return None
    file = sources.file_behind(config.grid.mask, config.input, _KEY)
    if not is_grid(file, config.input, _KEY):
        return None
    raster = find_raster(file, "mask", config.input, space.project_from or space.crs_wkt, _KEY)
    if raster.crs:
        space.check_crs_of(file.name, raster.crs, _KEY, warn)
    return RasterMask(raster)
