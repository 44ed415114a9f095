"""However a raster or a CF grid is cut, its pieces add up to what the format's own library reads at once."""

import netCDF4
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose


def cut_small(monkeypatch, rng):
    monkeypatch.setattr("rbfpipe.sources.columns.PIECE_BYTES", 32 * int(rng.integers(20, 300)))
    monkeypatch.setattr("rbfpipe.sources.columns.BATCH_ROWS", int(rng.integers(15, 200)))


@pytest.mark.parametrize("seed", range(4))
def test_a_rasters_pieces_add_up_to_the_whole(load, tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(20, 40, 2)
    affine = rasterio.Affine(10, seed % 2, 5e5, seed % 2, -10, 5e6)
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    layout = tiles if seed < 2 else {"blockysize": int(rng.integers(1, 8))}
    path = tmp_path / "a.tif"
    with rasterio.open(path, "w", "GTiff", width, height, 1, None, affine, "int16", 3, **layout) as raster:
        raster.write(rng.integers(0, 20, (1, height, width), "int16"))
        raster.scales = (0.25,)
    with rasterio.open(path) as raster:
        values = raster.read(1, masked=True).astype(float).filled(np.nan).ravel() * 0.25
    east, north = rasterio.transform.xy(affine, *np.indices((height, width)).reshape(2, -1))
    cut_small(monkeypatch, rng)
    found = load(path)
    assert len(found.survey.pieces) > 1 and found.survey.rows == height * width
    assert_allclose(found.table, np.column_stack([east, north, values]), rtol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_a_netcdf_files_pieces_add_up_to_the_whole(load, tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    sizes = {str(dim): int(rng.integers(8, 14)) for dim in rng.permutation(["x", "y", "h"])}
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            file.createVariable(dim, "f8", dim)[:] = rng.random(size)
        variable = file.createVariable(
            "z", "i2", tuple(sizes), fill_value=3, chunksizes=rng.integers(1, 8, 3)
        )
        variable[:] = rng.integers(0, 20, tuple(sizes.values()))
        variable.scale_factor = 0.25
    with netCDF4.Dataset(path) as file:
        nodes = np.meshgrid(*(file[dim][:] for dim in sizes), indexing="ij")
        columns = [*nodes, file["z"][:].filled(np.nan)]
    cut_small(monkeypatch, rng)
    found = load(path, coords=list(sizes))
    assert len(found.survey.pieces) > 1
    assert_allclose(found.table, np.column_stack([column.ravel() for column in columns]), rtol=1e-14)
