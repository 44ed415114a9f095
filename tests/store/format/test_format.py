import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from rbfpipe.errors import InputError
from rbfpipe.store import Folder, Layout, Workspace, open_dataset, read_published
from tests.store.jobs import WHOLE, X, Y, grid, load, plane, publish

formats = pytest.mark.parametrize("zarr_format", [2, 3])
NO_EPSG = "+proj=lcc +lat_1=43 +lat_2=45.5 +lat_0=41.75 +lon_0=-121.3 +x_0=400000 +ellps=GRS80 +units=ft"


@formats
@pytest.mark.parametrize("consolidated", [None, False])
def test_xarray_reads_values_zeros_gaps_and_times(tmp_path, zarr_format, consolidated):
    times = np.array([-(10**18), 0, 1_700_000_000_000_000_001])
    cube = np.stack([plane(), np.zeros((7, 13)), np.full((7, 13), np.nan)])
    attrs = {"units": "days", "scale_factor": 10, "_FillValue": 0, "range": np.array([0, 1])}
    crs = pyproj.CRS(32612).to_cf()
    layout = grid(
        times=times, chunks=(4, 5), zarr_format=zarr_format, variables={"v": attrs}, grid_mapping=crs
    )
    publish(tmp_path / "a.zarr", layout, {"v": cube})
    dataset = load(tmp_path / "a.zarr", consolidated=consolidated)
    assert list(dataset.data_vars) == ["v"]
    assert dataset.v.dims == ("time", "y", "x") and dataset.v.dtype == np.float32
    np.testing.assert_array_equal(dataset.v, cube)
    np.testing.assert_array_equal(dataset.time, times.astype("M8[ns]"))
    np.testing.assert_array_equal(dataset.x, X)
    assert dataset.attrs["rbfpipe_format"] == 1 and dataset.attrs["title"] == "test"
    assert dataset.v.attrs["range"] == [0, 1]


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(2, 6)), min_size=1, max_size=3), st.sampled_from([2, 3])
)
def test_any_shape_and_chunks(tmp_path_factory, axes, zarr_format):
    shape, chunks = zip(*axes, strict=True)
    values = np.random.default_rng(0).normal(size=shape)
    layout = Layout(tuple("abc"[: len(shape)]), shape, chunks, {}, {"v": {}}, None, "float64", zarr_format)
    path = tmp_path_factory.mktemp("any") / "a.zarr"
    publish(path, layout, {"v": values})
    np.testing.assert_array_equal(load(path).v, values)


@formats
@pytest.mark.parametrize("dims", [("point",), ("j", "i")])
def test_layout_reads_back(tmp_path, zarr_format, dims):
    shape = (5, 3)[: len(dims)]
    numbers = np.arange(np.prod(shape)).reshape(shape)
    coordinates = {"lon": (dims, numbers / 2, {"units": "degrees_east"}), "id": (dims, numbers, {})}
    layout = Layout(
        dims, shape, (2,) * len(dims), coordinates, {"é (m)": {}}, np.array([3, 9]), "f8", zarr_format
    )
    publish(tmp_path / "a.zarr", layout, {})
    dataset, again = load(tmp_path / "a.zarr"), read_published(str(tmp_path / "a.zarr")).layout()
    assert (again.dims, again.shape, again.chunks, again.dtype) == (dims, shape, layout.chunks, "float64")
    assert again.times.tolist() == [3, 9] and again.variables == layout.variables
    for name, (_, array, attrs) in coordinates.items():
        np.testing.assert_array_equal(dataset.coords[name], array, strict=True)
        np.testing.assert_array_equal(again.coordinates[name][1], array, strict=True)
        assert again.coordinates[name][2] == attrs


@formats
@pytest.mark.parametrize("crs", ["EPSG:32612", NO_EPSG])
def test_rioxarray_reads_crs_and_transform(tmp_path, zarr_format, crs):
    pytest.importorskip("rioxarray")
    axes = {"northing": (("northing",), Y, {}), "easting": (("easting",), X, {})}
    mapping = pyproj.CRS(crs).to_cf()
    layout = grid(dims=tuple(axes), coordinates=axes, zarr_format=zarr_format, grid_mapping=mapping)
    publish(tmp_path / "a.zarr", layout, {"v": plane()})
    rio = load(tmp_path / "a.zarr").v.rio
    assert pyproj.CRS(rio.crs.to_wkt()).equals(crs)
    assert tuple(rio.transform())[:6] == (10, 0, X[0] - 5, 0, 20, Y[0] - 10)


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
@pytest.mark.parametrize("crs", ["EPSG:32612", "EPSG:4326", NO_EPSG])
def test_gdal_reads_crs_and_corners(tmp_path, crs):
    x, y = (np.arange(13.0) + 100, np.arange(7.0) - 20) if crs == "EPSG:4326" else (X, Y)
    axes = {"y": (("y",), y, {}), "x": (("x",), x, {})}
    layout = grid(coordinates=axes, zarr_format=2, grid_mapping=pyproj.CRS(crs).to_cf())
    publish(tmp_path / "a.zarr", layout, {"v": plane()})
    name = f'ZARR:"{tmp_path}/a.zarr":/v'
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", name]))
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).equals(crs)
    places = "".join(f"{x[i]} {y[j]}\n" for j, i in [(0, 0), (0, 12), (6, 0), (6, 12)])
    found = subprocess.check_output(
        ["gdallocationinfo", "-valonly", "-geoloc", name], input=places, text=True
    )
    np.testing.assert_array_equal([float(word) for word in found.split()], [0, 12, 600, np.nan])


def test_store_of_ten_billion_nodes_holds_only_what_is_written(tmp_path):
    axis = np.arange(100_000.0)
    axes = {"y": (("y",), axis, {}), "x": (("x",), axis, {})}
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f") as workspace:
        writer = workspace.stage(grid(shape=(100_000,) * 2, chunks=(512, 512), coordinates=axes))
        assert len(pickle.dumps(writer)) < 1000
        with writer.folder.receipts() as chunks:
            writer.write("v", None, (slice(99_840, 100_000),) * 2, np.ones((160, 160)))
            writer.write("v", None, (slice(0, 512),) * 2, np.full((512, 512), np.nan))
        workspace.publish(chunks, {})
    assert Folder(tmp_path / "a.zarr/v/c").files() == ["195/195"]
    np.testing.assert_array_equal(open_dataset(str(tmp_path / "a.zarr")).v[-1, 99_839:99_841], [np.nan, 1])


def test_chunk_bytes_are_deterministic(tmp_path):
    values = np.random.default_rng(0).normal(size=(1000, 1000)).cumsum(0)
    for name, array in ("a", values), ("b", np.asfortranarray(values)):
        publish(tmp_path / name, grid(shape=values.shape, chunks=values.shape, coordinates={}), {"v": array})
    assert (tmp_path / "a/v/c/0/0").read_bytes() == (tmp_path / "b/v/c/0/0").read_bytes()


def test_writer_refuses_what_it_cannot_write_whole(tmp_path):
    with Workspace(str(tmp_path / "a.zarr"), None, None, "f") as workspace:
        writer = workspace.stage(grid([0]))
        with pytest.raises(ValueError, match="whole chunks"):
            writer.write("v", 0, (slice(1, 4), slice(0, 13)), np.ones((3, 13)))
        with pytest.raises(ValueError, match="does not fit"):
            writer.write("v", 0, WHOLE, plane().T)
        for variable, step in ("w", 0), ("v", 1), ("v", None):
            with pytest.raises(ValueError, match="no variable"):
                writer.write(variable, step, WHOLE, plane())
        with pytest.raises(InputError, match="too large for float32"):
            writer.write("v", 0, WHOLE, plane(1e300))


@pytest.mark.parametrize(
    "name", ["m/s", "a\\b", "", "..", ".zattrs", "zarr.json", "__a", "a\n", "a ", "x", "Y", "time", "é" * 200]
)
def test_impossible_names_are_refused(name):
    with pytest.raises(InputError, match=r"input\.values: .* cannot name a variable"):
        grid([0], variables={name: {}})


def test_oversized_chunks_are_refused():
    with pytest.raises(InputError, match="40,000,000,000 bytes"):
        grid(chunks=(100_000, 100_000))


def test_newer_format_is_refused(tmp_path):
    publish(tmp_path / "a.zarr", grid(), {})
    root = tmp_path / "a.zarr/zarr.json"
    root.write_text(root.read_text().replace('"rbfpipe_format": 1', '"rbfpipe_format": 2'))
    for read in read_published, open_dataset:
        with pytest.raises(InputError, match="Upgrade rbfpipe"):
            read(str(tmp_path / "a.zarr"))


def test_copy_saved_by_xarray_is_foreign(tmp_path):
    publish(tmp_path / "a.zarr", grid(zarr_format=2), {"v": plane()})
    xarray.open_zarr(tmp_path / "a.zarr", chunks=None).to_zarr(tmp_path / "b.zarr", zarr_format=2)
    assert read_published(str(tmp_path / "b.zarr")) is None


def test_writing_imports_no_heavy_package(tmp_path, pytestconfig):
    script = f"""
import sys
from tests.store.jobs import run
run({str(tmp_path / "a.zarr")!r}, None, {{0: 1}})
run({str(tmp_path / "a.zarr")!r}, None, {{0: 1, 1: 2}}, keep=[0])
print(*{{"xarray", "pandas", "zarr", "pyproj", "fsspec"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=pytestconfig.rootpath).split() == []
