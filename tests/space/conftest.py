import numpy as np
import pytest

from rbfpipe.config.checks import parse_config
from rbfpipe.sources import read_like
from rbfpipe.space import Extent, check_overlap, make_space, make_targets


class Job:
    """A config with its space, and the warnings that making its targets gave."""

    def __init__(self, crs=None, coords=("x", "y"), file_crs=None, method=None, grid_crs=None, **grid):
        source = {"path": "a.csv", "coords": coords, "values": ["v"], "crs": crs}
        grid = (grid or {"spacing": 1}) | {"crs": grid_crs}
        settings = {"input": source, "grid": grid, "method": method or {}, "output": {"path": "a.zarr"}}
        self.config = parse_config(settings)
        self.like = (
            read_like(self.config.grid.like, self.config.input, crs and str(crs)) if "like" in grid else None
        )
        self.space = make_space(self.config, file_crs, self.like and self.like.crs)
        self.warnings = []

    def extent(self, *columns):
        return Extent.of(self.space.to_grid([np.array(c, float) for c in columns]), self.space.sphere)

    def targets(self, *data, points=None):
        extent = self.extent(*data) if data else None
        targets = make_targets(self.config, self.space, extent, self.like, points, self.warnings.append)
        if extent:
            check_overlap(targets, extent, self.space)
        return targets

    def axes(self, *data):
        return [values for _, values, _ in self.targets(*data).coordinates().values()]


@pytest.fixture(scope="session")
def job():
    return Job
