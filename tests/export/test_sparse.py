"""Grids that are mostly empty, and the overviews of a GeoTIFF."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rbfpipe
from rbfpipe.errors import RunError
from rbfpipe.export import blocks, export, geotiff
from rbfpipe.store import Folder, open_dataset
from rbfpipe.store.format import stored
from tests.cli.invoke import succeed
from tests.marks import slow_except
from tests.store.jobs import grid, publish

rasterio = pytest.importorskip("rasterio")
pytest.importorskip("netCDF4")


def square(path, values, chunk, **changes):
    axes = {
        dim: ((dim,), np.arange(size, dtype=float), {}) for dim, size in zip("yx", values.shape, strict=True)
    }
    publish(path, grid(shape=values.shape, chunks=(chunk, chunk), coordinates=axes, **changes), {"v": values})


def diagonal(size):
    return np.where(np.eye(size), np.arange(size), np.nan)


@pytest.fixture
def nodes_read(monkeypatch):
    """The size of each block of "v" that an export reads."""
    sizes, original = [], blocks.read_region

    def read_region(name, variable, region):
        block = original(name, variable, region)
        sizes.append(block.size if name == "v" else 0)
        return block

    monkeypatch.setattr(blocks, "read_region", read_region)
    return sizes


def exported_values(store, path):
    export(store, path)
    if path.suffix == ".nc":
        return xr.load_dataset(path).v.values
    with rasterio.open(path) as raster:
        return raster.read(1)[::-1]


@pytest.mark.parametrize(("name", "zarr_format"), [("a.nc", 3), ("a.tif", 2)])
def test_only_stored_chunks_are_read(tmp_path, nodes_read, name, zarr_format):
    square(tmp_path / "a.zarr", diagonal(45), 10, zarr_format=zarr_format)
    assert_array_equal(exported_values(tmp_path / "a.zarr", tmp_path / name), diagonal(45))
    assert sum(nodes_read) == 4 * 10**2 + 5**2


@pytest.mark.slow
def test_only_the_stored_chunks_of_a_shard_are_read(tmp_path, nodes_read):
    along = np.arange(45.0)
    pd.DataFrame({"x": along, "y": along, "v": along}).to_csv(tmp_path / "a.csv", index=False)
    source = {"path": str(tmp_path / "a.csv"), "coords": ["x", "y"], "values": ["v"]}
    output = {"path": str(tmp_path / "a.zarr"), "chunks": [10, 10], "shards": [20, 30]}
    nearby = {"spacing": 1, "max_distance": 0.1}
    rbfpipe.run({"input": source, "grid": nearby, "method": {"kernel": "nearest"}, "output": output})
    assert_array_equal(exported_values(tmp_path / "a.zarr", tmp_path / "a.nc"), diagonal(45))
    assert sum(nodes_read) == 4 * 10**2 + 5**2

    shard = tmp_path / "a.zarr/v/c/0/0"
    shard.write_bytes(shard.read_bytes()[:-100] + b"\xff" * 100)  # this index says that every chunk is absent
    with pytest.raises(RunError, match="damaged"):
        export(tmp_path / "a.zarr", tmp_path / "b.nc")


def test_an_absent_chunk_of_a_foreign_store_may_be_data(tmp_path):
    zeros = xr.Dataset({"v": (("y", "x"), np.zeros((4, 4)))}, {"y": np.arange(4.0), "x": np.arange(4.0)})
    zeros.to_zarr(tmp_path / "a.zarr", encoding={"v": {"fill_value": 0.0}}, consolidated=False)
    assert not (tmp_path / "a.zarr/v/c").exists()
    with pytest.warns(RuntimeWarning, match="consolidated"):
        assert_array_equal(exported_values(tmp_path / "a.zarr", tmp_path / "a.nc"), zeros.v)


def test_chunks_behind_a_link_are_not_taken_for_absent(tmp_path):
    square(tmp_path / "a.zarr", diagonal(20), 10)
    (tmp_path / "a.zarr/v/c/1").rename(tmp_path / "moved")
    (tmp_path / "a.zarr/v/c/1").symlink_to(tmp_path / "moved")
    variable = open_dataset(str(tmp_path / "a.zarr")).variables["v"]
    assert stored.stored_chunks(Folder(tmp_path / "a.zarr"), "v", variable) is None


@pytest.mark.parametrize("share", [0, 0.3, 0.9, 1])
def test_blocks_cover_each_given_chunk_once_and_no_other(monkeypatch, share):
    monkeypatch.setattr(stored, "BLOCK_BYTES", 1000)
    covered = xr.Variable(("t", "y", "x"), np.zeros((3, 19, 26)), encoding={"chunks": (1, 4, 3)})
    is_given = np.random.default_rng(0).random((3, 5, 9)) < share
    for region in stored.block_regions(covered, np.argwhere(is_given)):
        assert covered[region].nbytes <= 1000
        covered[region] += 1
    assert_array_equal(covered, np.kron(is_given, np.ones((1, 4, 3)))[:, :19, :26])


def test_the_command_shows_its_progress_unless_it_is_quiet(tmp_path):
    square(tmp_path / "a.zarr", diagonal(30), 10)
    assert "export: 3 of 3" in succeed("export", tmp_path / "a.zarr", tmp_path / "a.nc").err
    assert succeed("export", tmp_path / "a.zarr", tmp_path / "a.tif", "--quiet").err == ""


@pytest.mark.parametrize("size", slow_except([512, 515, 1027], 515))
def test_overviews_of_a_sparse_grid_equal_gdals_own(tmp_path, monkeypatch, size):
    monkeypatch.setattr(geotiff, "TILE_SIDES", (128,))
    row, column = np.mgrid[:size, :size]
    square(tmp_path / "a.zarr", np.where(abs(row - column) < 9, row + 2.0 * column, np.nan), 32)
    export(tmp_path / "a.zarr", tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        levels = len(raster.overviews(1))
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1) is None  # an empty tile takes no room
        finer = raster.read(1)
    for level in range(levels):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as overview:
            pixels = overview.read(1)
        assert_allclose(pixels, averaged_by_gdal(finer, pixels.shape), rtol=1e-4)
        finer = pixels
    assert 64 < max(finer.shape) <= 128


def averaged_by_gdal(pixels, shape):
    height, width = pixels.shape
    profile = {"driver": "MEM", "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(
        "", "w+", height=height, width=width, transform=rasterio.Affine.scale(2), **profile
    ) as whole:
        whole.write(pixels, 1)
        return whole.read(1, out_shape=shape, resampling=rasterio.enums.Resampling.average)


@pytest.mark.slow
def test_overviews_do_not_average_angles_or_classes(tmp_path, monkeypatch):
    monkeypatch.setattr(geotiff, "TILE_SIDES", (128,))
    x, y = np.transpose(list(itertools.product(range(200), range(4))))
    is_odd = x % 2 == 1
    values = {"a/b": np.where(is_odd, 359, 1), "kind": np.where(is_odd, 9, 1), "v": np.where(is_odd, 9, 1)}
    pd.DataFrame({"x": x, "y": y, **values}).to_csv(tmp_path / "a.csv", index=False)
    source = {"path": str(tmp_path / "a.csv"), "coords": ["x", "y"], "values": [*values], "outliers": "keep"}
    method = {"kernel": "linear", "per_value": {"a/b": {"transform": "angle"}, "kind": {"kernel": "nearest"}}}
    output = {"path": str(tmp_path / "a.zarr")}
    rbfpipe.run({"input": source, "grid": {"spacing": 1}, "method": method, "output": output})
    export(tmp_path / "a.zarr", tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        angles, classes, numbers = overview.read()
    assert set(angles.round().ravel()) <= {1, 359}
    assert set(classes.ravel()) <= {1, 9}
    assert_allclose(numbers, 5, atol=1e-3)
