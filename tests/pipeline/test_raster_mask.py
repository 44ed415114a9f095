"""`grid.mask` as a raster. GDAL and xarray say in which cell each target lies."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from rbfpipe import InputError
from rbfpipe.sources import sampled
from tests.pipeline.jobs import Job, flat, nodes, scatter, table
from tests.pipeline.test_covariates import write_tiff

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")


def speckles(*shape):
    return np.random.default_rng(0).choice([0, 1, -2, 0.5, np.nan], shape)


@pytest.mark.parametrize("turn", [0, pytest.param(25, marks=pytest.mark.slow)])
def test_a_geotiff_in_another_crs_that_covers_a_part_of_the_grid(tmp_path, monkeypatch, turn):
    monkeypatch.setattr(sampled, "_WINDOW", 16)
    affine = rasterio.Affine(2100, 0, 180_000, 0, -1900, 90_000) @ rasterio.Affine.rotation(turn)
    write_tiff(
        tmp_path / "mask.tif", affine, (35, 40), lambda x, y: speckles(*x.shape), "EPSG:32631", nodata=-2
    )
    job = Job(tmp_path, table(scatter(50)), input={"crs": 4326})
    whole, grid = job.run(), job.run(grid={"mask": str(tmp_path / "mask.tif")})

    places = pyproj.Transformer.from_crs(4326, 32631, always_xy=True).transform(*nodes(grid).T)
    with rasterio.open(tmp_path / "mask.tif") as image:
        is_kept = np.array([cell[0] > 0 for cell in image.sample(np.transpose(places))])
    assert 100 < is_kept.sum() < 400
    np.testing.assert_array_equal(flat(grid), np.where(is_kept, flat(whole), np.nan))


@pytest.mark.parametrize("name", ["land.nc", pytest.param("land.zarr", marks=pytest.mark.slow)])
def test_a_global_variable_is_read_across_its_seam(tmp_path, name):
    axes = {"lat": np.arange(89.0, -90, -2), "lon": np.arange(0.0, 360, 2)}
    land = xr.Dataset(
        {"mask": (list(axes), speckles(90, 180)), "height": (list(axes), np.ones((90, 180)))}, axes
    )
    land.to_netcdf(tmp_path / name) if name.endswith(".nc") else land.to_zarr(tmp_path / name, zarr_format=2)
    job = Job(tmp_path, table(20 * scatter(50) - 10), input={"crs": 4326})
    grid = job.run(grid={"mask": str(tmp_path / name), "bounds": [[-9.9, 9.9]] * 2, "spacing": 0.6})
    cells = land["mask"].sel(lon=(grid.x + 1) % 360 - 1, lat=grid.y, method="nearest")
    np.testing.assert_array_equal(grid.z.notnull(), cells.fillna(0) != 0)


def test_a_raster_that_is_not_one_map_is_refused(tmp_path):
    job, path = Job(tmp_path, table(scatter(20))), str(tmp_path / "mask.nc")
    months = xr.DataArray(np.ones((2, 2, 2)), {"month": [1, 2], "y": [0.0, 1], "x": [0.0, 1]})
    for data, problem in (
        (months.to_dataset(name="ice"), 'varies along "month"'),
        (xr.Dataset({"land": months[0], "lake": months[0]}), 'no variable "mask". It has: .*land'),
    ):
        data.to_netcdf(path)
        with pytest.raises(InputError, match=rf"grid\.mask: .*mask\.nc.*{problem}"):
            job.run(grid={"mask": path})
