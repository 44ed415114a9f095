import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import xarray

from rbfpipe.errors import InputError, RunError
from rbfpipe.export import export
from rbfpipe.store import Layout
from rbfpipe.store.format import stored
from tests.store.jobs import X, Y, grid, load, plane, publish, run

rasterio = pytest.importorskip("rasterio")
netCDF4 = pytest.importorskip("netCDF4")

NO_EPSG = "+proj=laea +lat_0=33 +lon_0=-117.3 +ellps=GRS80 +units=m"
CUBE = np.array([[plane(1000 * (2 * step + level)) for level in range(2)] for step in range(3)])


@pytest.fixture(params=[2, 3])
def cube(request, tmp_path, monkeypatch):
    """A store with time, depth and two variables, which is exported in many blocks."""
    monkeypatch.setattr(stored, "BLOCK_BYTES", 1)
    depth = np.array([0, 50.5])
    layout = grid(
        [0, 1, 2],
        dims=("depth", "y", "x"),
        shape=(2, 7, 13),
        chunks=(2, 5, 10),
        coordinates={"depth": (("depth",), depth, {}), **grid().coordinates},
        variables={"v": {"units": "m", "flags": {"a": True}}, "v_std": {}},
        zarr_format=request.param,
        grid_mapping=pyproj.CRS(32612).to_cf(),
    )
    publish(tmp_path / "a.zarr", layout, {"v": CUBE, "v_std": -CUBE})
    return tmp_path / "a.zarr"


def test_netcdf_holds_the_same_dataset(cube, tmp_path):
    export(cube, tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as dataset:
        xarray.testing.assert_equal(dataset, load(cube))
        assert dataset.v.attrs.pop("actual_range").tolist() == [np.nanmin(CUBE), np.nanmax(CUBE)]
        assert dataset.v.attrs == {
            "units": "m",
            "flags": '{"a": true}',
            "grid_mapping": "spatial_ref",
            "long_name": "v",
        }
        assert dataset.time.encoding["units"].startswith("seconds") and dataset.attrs["title"] == "test"


def test_times_with_fractions_of_a_second_come_back_exactly(tmp_path):
    milliseconds = np.unique(np.random.default_rng(0).integers(0, 10**9, 300))
    publish(tmp_path / "a.zarr", grid(times=np.datetime64("2024-05-06", "ms") + milliseconds), {})
    export(tmp_path / "a.zarr", tmp_path / "a.nc")
    np.testing.assert_array_equal(xarray.load_dataset(tmp_path / "a.nc").time, load(tmp_path / "a.zarr").time)


def test_geotiff_has_a_band_per_variable_time_and_level(cube, tmp_path):
    export(cube, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read(), np.reshape([CUBE, -CUBE], (12, 7, 13))[:, ::-1])
        assert raster.descriptions[3] == "v time=1970-01-02 depth=50.5" and raster.units[3] == "m"
        assert raster.descriptions[6] == "v_std time=1970-01-01 depth=0"
    export(cube, tmp_path / "a.tif", ["v_std"], overwrite=True)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.count == 6
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "a.zarr"]


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
@pytest.mark.parametrize("crs", ["EPSG:32612", NO_EPSG])
def test_gdal_reads_it_north_up(tmp_path, name, crs):
    publish(tmp_path / "a.zarr", grid(grid_mapping=pyproj.CRS(crs).to_cf()), {"v": plane()})
    export(tmp_path / "a.zarr", tmp_path / name)
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", tmp_path / name]))
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).equals(crs)
    assert info["geoTransform"] == [X[0] - 5, 10, 0, Y[-1] + 10, 0, -20]
    assert str(info["bands"][0]["noDataValue"]).lower() == "nan"
    assert name == "a.nc" or info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    places = f"{X[0]} {Y[0]}\n{X[-1]} {Y[0]}\n{X[0]} {Y[-1]}\n"
    command = ["gdallocationinfo", "-valonly", "-geoloc", tmp_path / name]
    assert subprocess.check_output(command, input=places, text=True).split() == ["0", "12", "600"]


@pytest.mark.slow
def test_store_in_a_bucket(s3, tmp_path):
    run(f"{s3.url}/a.zarr", s3.options, {0: 1})
    export(f"{s3.url}/a.zarr", tmp_path / "a.tif", storage_options=s3.options)
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), plane(1)[::-1])


ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +ellps=WGS84"
NOT_RASTERS = {
    "two axes": Layout(("point",), (13,), (5,), {"x": (("point",), X, {})}, {"v": {}}, np.array([0, 1])),
    "curvilinear": grid(coordinates={"lon": (("y", "x"), plane(), {})}),
    "unevenly": grid(coordinates={"y": (("y",), Y, {}), "x": (("x",), np.arange(13.0) ** 2, {})}),
    "one node": grid(shape=(1, 13), coordinates={"y": (("y",), Y[:1], {}), "x": (("x",), X, {})}),
    "5,000 bands": grid(range(5000)),
    "CRS": grid(grid_mapping=pyproj.CRS(ROTATED).to_cf()),
}


@pytest.mark.parametrize("cause", NOT_RASTERS)
def test_what_geotiff_cannot_hold_goes_to_netcdf(tmp_path, cause):
    publish(tmp_path / "a.zarr", NOT_RASTERS[cause], {})
    with pytest.raises(InputError, match=f"{cause}.*netCDF"):
        export(tmp_path / "a.zarr", tmp_path / "a.tif")
    assert os.listdir(tmp_path) == ["a.zarr"]
    if "bands" not in cause:
        export(tmp_path / "a.zarr", tmp_path / "a.nc")
        with xarray.open_dataset(tmp_path / "a.nc") as dataset:
            xarray.testing.assert_equal(dataset, load(tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    ("store", "name", "variables", "message"),
    [
        ("a.zarr", "a.png", None, r"\.nc for netCDF"),
        ("a.zarr", "old.nc", None, "--overwrite"),
        ("a.zarr", "a.zarr/a.nc", None, "inside the store"),
        ("a.zarr", "a.nc", ["V"], 'Did you mean "v"'),
        ("b.zarr", "a.nc", None, "no Zarr store"),
    ],
)
def test_mistakes(tmp_path, store, name, variables, message):
    publish(tmp_path / "a.zarr", grid(), {})
    (tmp_path / "old.nc").touch()
    with pytest.raises(InputError, match=message):
        export(tmp_path / store, tmp_path / name, variables)


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("netCDF4", "a.nc", "netcdf"), ("rasterio", "a.tif", "geotiff")]
)
def test_missing_extra_is_named(tmp_path, monkeypatch, module, name, extra):
    publish(tmp_path / "a.zarr", grid(), {})
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"rbfpipe\[{extra}\]"):
        export(tmp_path / "a.zarr", tmp_path / name)


@pytest.mark.parametrize("name", ["old.nc", "old.tif"])
def test_damaged_store_leaves_the_old_file(tmp_path, name):
    publish(tmp_path / "a.zarr", grid(), {"v": plane()})
    (tmp_path / "a.zarr/v/c/1/0").write_bytes(b"garbage" * 9)
    (tmp_path / name).write_text("old")
    with pytest.raises(RunError, match="damaged"):
        export(tmp_path / "a.zarr", tmp_path / name, overwrite=True)
    assert (tmp_path / name).read_text() == "old" and len(os.listdir(tmp_path)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
def test_failed_write_leaves_no_file(tmp_path, name):
    axis = np.arange(1024.0)
    axes = {"y": (("y",), axis, {}), "x": (("x",), axis, {})}
    values = np.random.default_rng(0).normal(size=(1024, 1024))
    publish(tmp_path / "a.zarr", grid(shape=values.shape, chunks=(512, 512), coordinates=axes), {"v": values})
    script = """
import resource, sys
from rbfpipe.export import export
resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000))
export(*sys.argv[1:])
"""
    command = [sys.executable, "-c", script, tmp_path / "a.zarr", tmp_path / name]
    assert "RunError: cannot write" in subprocess.run(command, capture_output=True, text=True).stderr
    assert os.listdir(tmp_path) == ["a.zarr"]
