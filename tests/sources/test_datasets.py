"""netCDF files, Zarr stores and data in memory."""

from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import batches_of, describe, read
from rbfpipe.sources.columns import cut

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


@pytest.fixture
def save(tmp_path):
    def save(data, name="a.nc", **options):
        if name.endswith(".zarr"):
            data.to_zarr(tmp_path / name, consolidated=False, **options)
        else:
            data.to_netcdf(tmp_path / name, engine="netcdf4", **options)
        return tmp_path / name

    return save


def cube():
    z = np.random.default_rng(0).random((10, 30, 12))
    coords = {"x": ("x", np.arange(10.0), EAST), "y": ("y", np.arange(12.0), NORTH)}
    return xr.Dataset(
        {"z": (("x", "t", "y"), z, {"units": "K"})}, {**coords, "t": pd.date_range("2024", periods=30)}
    )


@pytest.mark.parametrize(("name", "options"), [("a.nc", {}), ("a.zarr", {}), ("b.zarr", {"zarr_format": 2})])
def test_a_cube_gives_the_rows_of_its_dataframe_in_whole_steps(load, save, small_pieces, name, options):
    result = load(save(cube(), name, **options), time="t")
    expected = cube().to_dataframe(["t", "x", "y"]).reset_index()
    assert_array_equal(result.table, expected[["x", "y", "z"]])
    assert_array_equal(result.time, expected["t"])
    assert len(result.survey.pieces) > 1
    assert all(batch.read % 120 == 0 for batch in result.batches)
    assert (result.survey.crs, result.survey.attrs["z"]) == ("EPSG:4326", {"units": "K"})


def test_threads_can_share_a_file(load, save, gather, small_pieces):
    data = cube().assign(name=("x", list("abcdefghij")))
    result = load(save(data, encoding={"z": {"zlib": True}}), time="t", where={"name": ["a", "c"]})
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda piece: list(read(piece, result.config)), result.survey.pieces * 4))
    assert len(result.table) == 720
    assert_array_equal(gather(batch for part in parts for batch in part).table, np.tile(result.table, (4, 1)))


def test_a_packed_swath_agrees_with_the_netcdf_library(load, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("row", 2), file.createDimension("cell", 3)
        for name, kind, fill, attrs, raw in [
            ("x", "i4", None, {"scale_factor": 1e-5}, [35999999, 1, 2, 3, 4, -2147483647]),
            ("y", "i1", None, {"_Unsigned": "true"}, [-56, 1, 2, 3, 4, 5]),
            (
                "z",
                "i2",
                -1,
                {"scale_factor": 0.01, "add_offset": 273.0, "valid_max": np.int16(900)},
                [-1, 901, 900, 0, 5, 6],
            ),
        ]:
            variable = file.createVariable(name, kind, ("row", "cell"), fill_value=fill)
            variable[:] = np.reshape(raw, (2, 3))
            variable.setncatts(attrs)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        expected = np.column_stack([file[name][:].astype(float).filled(np.nan).ravel() for name in "xyz"])
    assert np.isnan(expected).sum() == 3
    assert_allclose(load(tmp_path / "a.nc").table, expected, rtol=1e-14)
    assert np.isnan(load(tmp_path / "a.nc", nodata=273.05).table[4, 2])


def test_a_mesh_in_radians_with_times_as_characters(load, save):
    radians = {"units": "rad"}
    data = xr.Dataset(
        {
            "lonCell": ("cell", [0, np.pi], radians),
            "latCell": ("cell", np.float32([np.pi / 2, 0]), radians),
            "xtime": ("Time", np.array([b"2024-01-01_00:00:00", b"2024-01-01_06:00:00"])),
            "z": (("Time", "cell", "level"), [[[1], [2]], [[3], [4]]]),
        }
    )
    result = load(save(data, format="NETCDF3_CLASSIC"), coords=["lonCell", "latCell"], time="xtime")
    assert_allclose(result.table, [[0, 90, 1], [180, 0, 2], [0, 90, 3], [180, 0, 4]], rtol=1e-15)
    assert_array_equal(result.time, np.repeat(np.array(["2024-01-01T00", "2024-01-01T06"], "M8[ns]"), 2))
    assert (result.survey.crs, result.survey.attrs["latCell"]["units"]) == ("EPSG:4326", "degrees")


def test_a_grid_mapping_applies_to_projected_coordinates_only(load, save):
    data = xr.Dataset(
        {
            "z": ("n", [1.0], {"grid_mapping": "crs"}),
            "crs": ((), 0, pyproj.CRS(3413).to_cf()),
            "x": ("n", [2.0], {"units": "km"}),
            "y": ("n", [3.0], {"units": "km"}),
            "lon": ("n", [4.0], EAST),
            "lat": ("n", [5.0], NORTH),
        }
    )
    result = load(path := save(data))
    assert (result.survey.crs, result.table.tolist()) == ("EPSG:3413", [[2000, 3000, 1]])
    assert load(path, coords=["lon", "lat"]).survey.crs == "EPSG:4326"
    with pytest.raises(InputError, match=r"east comes first. Write \[lon, lat\]"):
        load(path, coords=["lat", "lon"])


def test_variables_in_groups(load, save):
    save(xr.Dataset({"x": ("n", [1.0]), "y": ("n", [2.0])}))
    path = save(xr.Dataset({"z": ("n", [3.0])}), mode="a", group="data")
    assert load(path, values="data/z").table.tolist() == [[1, 2, 3]]


def test_unexplained_dimensions_say_what_to_do(load, save):
    with pytest.raises(InputError, match=r'dimension "t" of length 30.*Set input\.time: t'):
        load(save(cube()))
    with pytest.raises(InputError, match=r'Add "t" to input\.over.* or to input\.coords'):
        load(save(cube().assign_coords(t=np.arange(30))))
    with pytest.raises(InputError, match='lacks the dimension "y"'):
        load(save(cube().assign(z=("x", np.arange(10)))))
    assert load(save(cube().isel(t=[3]))).read == 120


def test_files_in_other_units_give_a_warning(load, save):
    other = cube()
    other["z"].attrs["units"] = "degC"
    assert "degC" in load([save(cube()), save(other, "b.nc")], time="t").survey.warnings[0]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(load, save, form):
    path = save(cube(), format=form)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"a\.nc.*truncated"):
        load(path, time="t")


@given(st.lists(st.integers(0, 6), max_size=4), st.integers(1, 50), st.integers(1, 4))
def test_slabs_cover_every_cell_once_in_order(shape, limit, chunk):
    cells = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    slabs = cut(tuple(map(range, shape)), limit, [chunk] * len(shape))
    parts = [cells[tuple(slice(span.start, span.stop) for span in slab)].ravel() for slab in slabs]
    assert all(len(part) <= limit for part in parts)
    assert [cell for part in parts for cell in part] == cells.ravel().tolist()


def test_memory_gives_what_the_file_gives(load, save, gather, small_pieces):
    data = cube()
    data["z"].attrs["valid_range"] = np.int16([100, 900])
    encoding = {"z": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1}}
    data["z"] = data["z"].clip(0.1, 0.9)
    result = load(path := save(data, encoding=encoding), time="t")
    with xr.open_dataset(path) as opened:
        assert describe(opened, result.config)[0] == "EPSG:4326"
        for points in (opened, opened.to_dataframe(["t", "x", "y"])):
            found = gather(batches_of(points, result.config))
            assert_allclose(found.table, result.table, equal_nan=False)
            assert_array_equal(found.time, result.time)


def test_a_dataframe_of_nullable_types_is_left_untouched(gather):
    frame = pd.DataFrame(
        {"x": [1.0, 2.0], "y": pd.array([None, 4], "Int64"), "z": [5, "NA"], "k": pd.Categorical(["a", "b"])}
    )
    config = InputConfig(path="-", coords=["x", "y"], values="z", where={"k": ["a", "b"]})
    result = gather(batches_of(frame, config))
    assert_array_equal(result.table, [[1, np.nan, 5], [2, 4, np.nan]])
    assert not np.shares_memory(result.batches[0].coords[0], frame["x"].to_numpy())
    with pytest.raises(InputError, match='no column "x" in the DataFrame'):
        describe(frame.drop(columns="x"), config)
    with pytest.raises(InputError, match="not list"):
        describe([1], config)
