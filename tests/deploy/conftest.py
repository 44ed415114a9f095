import os
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    """The files under test call `rbfpipe` and `dask` by name."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[2]


class PlaneJob:
    """`job.yaml` and its input in a folder. Any correct run reproduces the plane."""

    def __init__(self, folder):
        self.folder = folder
        self.config = folder / "job.yaml"
        x, y = np.random.default_rng(0).uniform(0, 10, (2, 500))
        np.savetxt(folder / "a.csv", np.c_[x, y, 2 * x - y], delimiter=",", header="x,y,z", comments="")
        self.config.write_text(
            "input: {path: a.csv, coords: [x, y], values: [z]}\n"
            "grid: {spacing: 0.5, bounds: [[0, 10], [0, 10]]}\n"
            "method: {kernel: thin_plate_spline}\n"
            "output: {path: plane.zarr, chunks: [8, 8]}\n"
        )

    def check(self):
        grid = xr.open_zarr(self.folder / "plane.zarr")
        assert grid.z.shape == (21, 21)
        np.testing.assert_allclose(grid.z, (2 * grid.x - grid.y).transpose("y", "x"), atol=1e-4)


@pytest.fixture
def plane_job(tmp_path):
    return PlaneJob(tmp_path)
