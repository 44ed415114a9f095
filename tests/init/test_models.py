"""What `init` writes for model output and swaths, judged by the grid that it gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rbfpipe
from rbfpipe.init.draft import draft_job

pytestmark = [pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")]
slow = pytest.mark.slow

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DEPTHS = np.array([5.0, 20, 70, 200, 600])


def config_for(path, values=()):
    draft = draft_job(str(path), [], list(values), None)
    return {name: draft.section(name) for name in ("input", "grid", "method", "output")}


def gridded(path, spacing, values=()):
    config = config_for(path, values)
    config["grid"]["spacing"] = spacing
    store = {"path": str(path.parent / "grid.zarr")}
    return rbfpipe.run(config | {"method": {"kernel": "linear"}, "output": store}).load()


def mesh(count=700, **coords):
    lon, lat = 10 * np.random.default_rng(0).random((2, count))
    return xr.Dataset(coords={"lon": ("cell", lon, EAST), "lat": ("cell", lat, NORTH), **coords})


def test_zeros_below_the_sea_floor_and_on_land_are_missing(tmp_path):
    data = mesh(depth=DEPTHS)
    floor = 100 * (data.lon - 2)
    data["temp"] = (20 - np.log(data.depth) + data.lat / 10).where(data.depth < floor, 0)
    data["ssh"] = (1 + data.lat / 10).where(floor > 5, 0)
    data.to_netcdf(tmp_path / "a.nc")
    grid = gridded(tmp_path / "a.nc", 0.5, ["temp", "ssh"])
    np.testing.assert_array_equal(grid.depth, DEPTHS)
    beyond_floor = grid.depth - 100 * (grid.lon - 2)
    assert not grid.temp.where(beyond_floor > 60).count()
    assert not (grid.temp.isnull() & (beyond_floor < -60)).any()
    assert grid.temp.min() > 13 and grid.ssh.min() > 0.9


def test_a_quantity_that_fades_to_zero_has_no_floor(tmp_path):
    data = mesh(depth=DEPTHS)
    data["ice"] = np.maximum(data.lon / 2 - xr.DataArray(np.arange(5.0), dims="depth"), 0)
    data.to_netcdf(tmp_path / "a.nc")
    assert "nodata" not in config_for(tmp_path / "a.nc")["input"]


@slow
@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        (np.arange(0, 360.0), np.arange(80, 90.0)),
        (np.arange(0, 20.0), np.arange(0, 10, 0.1)),
        (np.r_[0:4, 4:6:0.02, 6:11], np.r_[0:4, 4:6:0.02, 6:11]),
    ],
    ids=["polar", "long cells", "telescoped"],
)
def test_a_whole_grid_gets_no_holes(lon, lat, tmp_path):
    data = xr.Dataset(coords={"lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)})
    data.assign(temp=np.cos(np.radians(data.lon)) + data.lat).to_netcdf(tmp_path / "a.nc")
    assert gridded(tmp_path / "a.nc", 0.25).temp.sel(lon=slice(0, 10)).notnull().all()


@slow
def test_cloud_and_the_gap_between_two_swaths_stay_empty(tmp_path):
    across, along = np.meshgrid(np.r_[0:3:0.1, 6:9:0.1], np.arange(0, 5, 0.1))
    vapour = np.where(np.hypot(across - 1.5, along - 2.5) < 0.8, np.nan, 30 + along)
    dims = "row", "column"
    data = xr.Dataset({"tpw": (dims, vapour)}, {"lon": (dims, across, EAST), "lat": (dims, along, NORTH)})
    data.to_netcdf(tmp_path / "a.nc")
    middle = gridded(tmp_path / "a.nc", 0.25).tpw.sel(lat=2.5)
    assert middle.sel(lon=[0.25, 1.5, 2.75, 3.25, 5.75, 7]).notnull().values.tolist() == [1, 0, 1, 0, 0, 1]


@slow
def test_files_that_differ_in_scalar_coordinates_are_told_apart(tmp_path):
    for day in 1, 2:
        for member, offset in ("r10", 10), ("r2", 2):
            data = mesh(100, time=pd.Timestamp(2020, 1, day), member=member, height=2.0)
            data.assign(temp=data.lon + day + offset).to_netcdf(tmp_path / f"{member}-{day}.nc")
    grid = gridded(tmp_path / "*.nc", 1)
    assert grid.temp.dims[:2] == ("time", "member") and grid.member.values.tolist() == ["r2", "r10"]
    assert_allclose(grid.temp.sel(lon=5, lat=5), [[8, 16], [9, 17]], atol=0.01)


def test_many_steps_of_a_mesh_get_no_layer_but_stations_keep_theirs_and_their_gaps_are_filled(tmp_path):
    data = mesh(time=pd.date_range("2020", periods=50))
    data["temp"] = (data.time.dt.day + data.lat).where(data.lon > 3)
    data.to_netcdf(tmp_path / "mesh.nc")
    data.assign_attrs(featureType="timeSeries").to_netcdf(tmp_path / "stations.nc")
    model, stations = (config_for(tmp_path / name) for name in ("mesh.nc", "stations.nc"))
    assert model["grid"]["keep_missing"] and "layers" not in model["output"]
    assert "keep_missing" not in stations["grid"] and stations["output"]["layers"] == ["std"]


@slow
def test_an_ocean_model_needs_no_edit(real_data, tmp_path):
    path = real_data / "files" / "temp.fesom.1985.nc"
    config = config_for(path)
    grid = rbfpipe.run(config | {"output": {"path": str(tmp_path / "grid.zarr")}}).load()
    source = xr.load_dataset(path)
    xr.align(grid.temp, source.temp, join="exact")
    assert grid.sizes["nz1"] == 47
    for lon, lat in (20, 20), (100, 50), (-60, -10), (-100, 40):
        assert grid.temp.sel(lon=lon, lat=lat).isnull().all()
    pacific = grid.temp.sel(lon=-150, lat=0).squeeze()
    assert 24 < pacific[0] < 31 and 0.5 < pacific.sel(nz1=3025) < 2.5 and pacific[-1].isnull()
