import fsspec
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.space import CurvilinearGrid
from rbfpipe.space.cf_attrs import grid_mapping_attrs

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
LON, LAT = np.meshgrid([178.0, 179, -180, -179], [10.0, 11, 12])
NORTH_UP = rasterio.Affine(30, 0, 5e5, 0, -20, 4e6)


def save(tmp_path, dims, coords, name="like.nc", **variables):
    dataset = xr.Dataset(variables, coords)
    dataset["field"] = (dims, np.zeros([dataset.sizes.get(dim, 2) for dim in dims]))
    if name.endswith(".zarr"):
        dataset.to_zarr(tmp_path / name, consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / name, engine="netcdf4")
    return str(tmp_path / name)


def save_tiff(path, affine):
    with rasterio.open(path, "w", "GTiff", 4, 3, 1, "EPSG:32612", affine, "uint8") as image:
        image.write(np.zeros((1, 3, 4), "uint8"))
    return str(path)


@pytest.mark.parametrize("name", ["like.nc", "like.zarr"])
def test_axes_are_found_by_attributes_and_made_to_ascend(job, tmp_path, name):
    coords = {
        "a": ("a", [170, 180, -170], EAST),
        "b": ("b", [30, 10, 5], NORTH),
        "level": [1000, 850],
        "t": ("t", [0, 1], {"units": "days since 2000-01-01"}),
    }
    path = save(tmp_path, ("t", "level", "a", "b"), coords, name)
    flat, cube = job(like=path), job(coords=("x", "y", "p"), like=path)
    assert flat.space.sphere and flat.targets().dims == ("y", "x")
    assert [axis.tolist() for axis in cube.axes()] == [[170, 180, 190], [5, 10, 30], [850, 1000]]


@pytest.mark.parametrize("crs", [None, 4326, 3031])
def test_a_grid_of_our_own_is_copied_exactly(job, tmp_path, crs):
    names = ("b", "a", "c")
    made = job(crs, names, shape=[7, 5, 2], bounds=[[0, 1], [2, 3], [4, 5]])
    grid, mapping = made.targets(), grid_mapping_attrs(made.space.crs_wkt) if made.space.crs_wkt else {}
    copy = job(crs, names, like=save(tmp_path, grid.dims, grid.coordinates(), "a.zarr", crs=((), 0, mapping)))
    assert (copy.space, copy.targets().dims) == (made.space, grid.dims)
    assert_array_equal(copy.targets().columns(), grid.columns())


def test_unmarked_axes_follow_the_order_of_dimensions(job, tmp_path):
    path = save(tmp_path, ("across", "along"), {"along": [1, 2, 3], "across": [5, 6]})
    assert [axis.tolist() for axis in job(like=path).axes()] == [[1, 2, 3], [5, 6]]
    with pytest.raises(InputError, match="do not match"):
        job(coords=("x", "y", "z"), like=path).targets()


def test_a_projected_grid_in_kilometres_wins_over_its_longitudes(job, tmp_path):
    mapping = pyproj.CRS(32612).to_cf()
    del mapping["crs_wkt"]
    coords = {
        "x": ("x", [500, 501, 502, 503], {"units": "km"}),
        "y": ("y", [0, 1, 2], {"units": "km"}),
        "lon": (("y", "x"), LON, EAST),
        "lat": (("y", "x"), LAT, NORTH),
    }
    made = job(4326, like=save(tmp_path, ("y", "x"), coords, crs=((), 0, mapping)))
    assert made.axes([-111], [0])[0].tolist() == [500_000, 501_000, 502_000, 503_000]


def test_a_curvilinear_grid_keeps_its_nodes_and_gaps(job, tmp_path):
    lon = np.where(LAT == 12, np.nan, LON)
    coords = {"x": range(4), "y": range(3), "lo": (("y", "x"), lon, EAST), "la": (("x", "y"), LAT.T, NORTH)}
    path = save(tmp_path, ("y", "x"), coords)
    grid = job(4326, ("lon", "lat"), like=path).targets([180.5], [10.5])
    assert isinstance(grid, CurvilinearGrid) and grid.dims == ("y", "x")
    assert_array_equal(grid.columns(), [lon.ravel(), LAT.ravel()])
    assert job(4326, ("x", "y"), like=path).targets().dims == ("row", "column")
    with pytest.raises(InputError, match="misses the data"):
        job(4326, like=path).targets([0], [10.5])


@pytest.mark.parametrize("affine", [NORTH_UP, rasterio.Affine(28, -10, 5e5, -7, -19, 4e6)])
def test_geotiff_targets_are_pixel_centres(job, tmp_path, affine):
    made = job(4326, like=save_tiff(tmp_path / "a.tif", affine))
    rows, columns = np.indices((3, 4))
    rows = rows if affine.b else rows[::-1]
    assert_allclose(made.targets().columns(), rasterio.transform.xy(affine, rows, columns), rtol=1e-14)
    assert pyproj.CRS(made.space.crs_wkt).to_epsg() == 32612


def test_another_grid_crs_is_refused(job, tmp_path):
    with pytest.raises(InputError, match="differs from"):
        job(4326, grid_crs=32611, like=save_tiff(tmp_path / "a.tif", NORTH_UP))


def test_urls_are_read_through_fsspec(job, tmp_path):
    files, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    files.put(save_tiff(tmp_path / "a.tif", NORTH_UP), f"{root}/a.tif")
    files.put(save(tmp_path, ("y", "x"), {"x": [1, 2], "y": [3]}, "a.zarr"), f"{root}/a.zarr", recursive=True)
    assert job(like=f"{root}/a.tif").like.arrays["x"][0] == 500_015
    assert job(like=f"{root}/a.zarr").like.arrays["x"].tolist() == [1, 2]
    files.rm(root, recursive=True)


def test_files_that_hold_no_grid_are_named(job, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    (tmp_path / "cut.nc").write_bytes(b"\x89HDF\r\n")
    (tmp_path / "folder").mkdir()
    save(tmp_path, ("n",), {"lon": ("n", [1, 2], EAST), "lat": ("n", [1, 2], NORTH)}, "list.nc")
    save(tmp_path, ("y", "x"), {}, "bare.nc")
    save(tmp_path, ("y", "x"), {"x": [1, 3, 2], "y": [1, 2]}, "jumbled.nc")
    causes = {
        "absent.nc": "does not exist",
        "folder": "holds no data",
        "a.csv": "use grid.points",
        "cut.nc": "must be a whole",
        "list.nc": "list of positions",
        "bare.nc": "no coordinate variables",
        "jumbled.nc": "neither rises nor falls",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"grid.like: .*{name}.*{cause}"):
            job(like=str(tmp_path / name))


def test_a_real_swath_is_curvilinear(job, real_data):
    path = next((real_data / "files").glob("ascat_*.nc"))
    with xr.open_dataset(path) as swath:
        assert_array_equal(job(4326, like=str(path)).targets().columns()[1], swath.lat.values.ravel())
