"""netCDF files as models, satellites and floats write them, from `init` to their rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError, run
from rbfpipe.report.page import render_report
from tests.sources.samples import (
    EAST,
    LAT,
    LON,
    NORTH,
    PLACES,
    STATIONS,
    TEMP,
    US_FOOT,
    U,
    V,
    in_degrees,
    write_netcdf,
)

UTM = np.column_stack([4e5 + 1e5 * U, 5.4e6 + 1e5 * V])
MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


def projected(units, size, false_easting, stated="crs", group="", crs_group=""):
    return {
        f"{group}x": ("n", UTM[:, 0] / size, {"units": units}),
        f"{group}y": ("n", UTM[:, 1] / size, {"units": units}),
        f"{group}temp": ("n", TEMP, {"grid_mapping": stated}),
        f"{crs_group}crs": ("", 0, MERCATOR | {"false_easting": false_easting}),
        "wgs": ("", 0, {"grid_mapping_name": "latitude_longitude"}),
    }


@pytest.mark.parametrize(
    ("variables", "crs"),
    [
        (projected("m", 1, 5e5), None),
        (projected("km", 1000, 500.0), None),
        (projected("kilometers", 1000, 5e5), None),
        (projected("US_survey_foot", US_FOOT, 5e5 / US_FOOT), None),
        (projected("100 km", 1e5, 5.0), None),
        (projected("km", 1000, 0.0, stated=""), "EPSG:32632"),
        (projected("m", 1, 5e5, "wgs: lat lon crs: x y"), None),
        (projected("m", 1, 5e5, group="data/", crs_group="data/"), None),
        (projected("m", 1, 5e5, group="a/b/"), None),
        (projected("m", 1, 5e5, "../meta/crs", "data/", "meta/"), None),
    ],
)
def test_projected_points_land_in_their_place(started, variables, crs):
    found = started(write_netcdf("a.nc", variables), crs=crs)
    assert_allclose(in_degrees(found.crs, found.points), in_degrees(32632, UTM), atol=1e-7)


@pytest.mark.slow
def test_variables_in_a_group_are_stored_without_it(started):
    lon, lat = np.meshgrid(np.linspace(8, 12, 8), np.linspace(48, 51, 6))
    arrays = {"longitude": (lon, EAST), "latitude": (lat, NORTH), "temperature": (lon - lat, {})}
    found = started(
        write_netcdf("a.nc", {f"PRODUCT/{name}": ("row pixel", *own) for name, own in arrays.items()})
    )
    grid = run(found.config | {"grid": {"spacing": 1}, "method": {"kernel": "cubic"}})
    assert_allclose(grid.temperature - grid.longitude + grid.latitude, 0, atol=0.01)
    assert grid.temperature.long_name == "PRODUCT/temperature"
    assert "Map of PRODUCT/temperature" in render_report("a-grid.zarr", ["temperature"])


def test_radians_with_no_units(started):
    lon, lat = 2 * np.pi * U, np.arcsin(2 * V - 1)
    found = started(
        write_netcdf("a.nc", {"lonCell": ("n", lon, {}), "latCell": ("n", lat, {}), "t": ("n", TEMP, {})})
    )
    assert_allclose(found.points[:, :2], np.degrees([lon, lat]).T)
    assert "radians" in found.checks[0]
    del found.config["input"]["units"]
    with pytest.warns(match="span a globe in radians"):
        run(found.config | {"grid": {"spacing": 1}, "method": {"kernel": "linear"}})


@pytest.mark.parametrize("is_indexed", [False, True])
def test_ragged_profiles(started, is_indexed, monkeypatch):
    monkeypatch.setattr("rbfpipe.sources.columns.BATCH_ROWS", 17)
    sizes = np.arange(40) % 7
    owner = np.repeat(np.arange(40), sizes)
    owner = np.random.default_rng(0).permutation(owner) if is_indexed else owner
    depth = np.random.default_rng(1).uniform(0, 100, len(owner))
    link = (
        ("obs", owner, {"instance_dimension": "n"})
        if is_indexed
        else ("n", sizes, {"sample_dimension": "obs"})
    )
    samples = {"link": link, "depth": ("obs", depth, {}), "oxygen": ("obs", TEMP[owner], {})}
    found = started(write_netcdf("a.nc", PLACES | samples))
    assert_array_equal(found.points, np.column_stack([LON[owner], LAT[owner], depth, TEMP[owner]]))


def test_ragged_time_series_of_profiles(started):
    station, day, profile = np.tile(np.arange(40), 2), np.repeat([0, 1], 40), np.repeat(np.arange(80), 2)
    variables = PLACES | {
        "station": ("profile", station, {"instance_dimension": "n"}),
        "size": ("profile", np.full(80, 2), {"sample_dimension": "obs"}),
        "time": ("profile", day, {"units": "days since 2020-01-01"}),
        "z": ("obs", np.tile([0.0, 10], 80), {}),
        "temp": ("obs", profile * 1.0, {}),
    }
    found = started(write_netcdf("a.nc", variables), values=["temp"])
    assert_array_equal(found.points[:, [0, 2, 3]].T, [LON[station[profile]], variables["z"][1], profile])
    assert_array_equal(found.times, np.datetime64("2020-01-01") + day[profile])


def test_a_ragged_array_whose_counts_fall_short(started):
    samples = {
        "size": ("n", np.full(40, 2), {"sample_dimension": "obs"}),
        "temp": ("obs", np.arange(90.0), {}),
    }
    with pytest.raises(InputError, match=r'"size" in .*a\.nc does not give every "obs"'):
        started(write_netcdf("a.nc", PLACES | samples))


@pytest.mark.parametrize("path", ["data.nc", "*.nc"])
def test_a_mesh_in_another_file(started, path):
    write_netcdf("mesh.nc", PLACES | {"area": ("n", U, {})})
    write_netcdf("data.nc", {"q": ("n", TEMP, {})})
    found = started(path)
    assert_array_equal(found.points, STATIONS)
    config = found.config | {"grid": {"spacing": 1}, "method": {"kernel": "linear"}}
    before = run(config).lon.values
    write_netcdf("mesh.nc", {"lon": ("cell", LON + 100, EAST), "lat": ("cell", LAT, NORTH)})
    assert_array_equal(run(config).lon, before + 100)
    write_netcdf("mesh.nc", {"lon": ("n", LON[:9], EAST), "lat": ("n", LAT[:9], NORTH)})
    with pytest.raises(InputError, match=r'input.mesh: "n" has 9 places'):
        run(config)


def test_one_index_of_a_dimension(started, load):
    found = started(write_netcdf("a.nc", PLACES | {"temp": ("layer n", [TEMP, TEMP - 5, TEMP - 10], {})}))
    assert found.config["input"]["over"] == ["layer"] and len(found.points) == 3 * len(STATIONS)
    columns = {"coords": ["lon", "lat"], "values": ["temp"]}
    assert_array_equal(load("a.nc", select={"layer": -1}, **columns).table[:, 2], TEMP - 10)
    for select, message in (
        ({}, "input.select: {layer: 0}"),
        ({"layer": 3}, "from 0 to 2"),
        ({"lev": 0}, "no dimension"),
    ):
        with pytest.raises(InputError, match=message):
            load("a.nc", select=select, **columns)


def test_a_time_that_holds_no_dates_gives_slices(started):
    months = {"time": ("time", [1, 7], {"units": "month"}), "temp": ("time n", [TEMP, TEMP + 9], {})}
    found = started(write_netcdf("a.nc", PLACES | months))
    grid = run(found.config | {"grid": {"spacing": 1}, "method": {"kernel": "linear"}})
    assert_allclose(grid.temp.sel(time=7) - grid.temp.sel(time=1), 9, atol=1e-4)


@pytest.mark.parametrize("attrs", [{"coordinates": "face_x face_y"}, {"mesh": "mesh", "location": "face"}])
@pytest.mark.parametrize("values", [[], ["level"]])
def test_a_values_own_coordinates(started, attrs, values):
    variables = {
        "mesh": ("", 0, {"node_coordinates": "x y", "face_coordinates": "face_x face_y"}),
        **{name: ("node", own[:25], {}) for name, own in (("x", U), ("y", V))},
        **{name: ("face", own, {}) for name, own in (("face_x", LON), ("face_y", LAT))},
        "level": ("face", TEMP, attrs),
    }
    assert_array_equal(started(write_netcdf("a.nc", variables), values=values).points, STATIONS)


def test_floats_with_a_pressure_for_each_level(started, load):
    pressure, flags = np.array([5.0, 50, 100]) + U[:, None], np.full((40, 3), b"1")
    flags[4] = b"4"
    levels = {
        name: ("n level", own, {})
        for name, own in (("PRES", pressure), ("TEMP", -pressure), ("TEMP_QC", flags))
    }
    found = started(write_netcdf("a.nc", PLACES | {"CYCLE_NUMBER": ("n", np.arange(40), {})} | levels))
    assert found.input.coords == ["lon", "lat", "PRES"] and len(found.points) == 120
    assert "where: {TEMP_QC: [1]}" in found.checks[0]
    assert len(load("a.nc", coords=found.input.coords, values=["TEMP"], where={"TEMP_QC": [1]}).table) == 117


def test_flags_with_stated_meanings_are_applied(started):
    quality = np.where(np.arange(40) % 4, 5, 1)
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    flags = ("n", quality, {"flag_values": np.arange(6), "flag_meanings": meanings})
    found = started(write_netcdf("a.nc", PLACES | {"quality_level": flags, "skin": ("n", TEMP, {})}))
    assert_array_equal(found.points, STATIONS[quality == 5])


def test_julian_days_are_ordinary_dates(started, recwarn):
    units, offset, date = "days since -4713-01-01T00:00:00Z", 2451545, "2000-01-01"
    time = ("time", [offset, offset + 1], {"units": units, "calendar": "julian"})
    found = started(write_netcdf("a.nc", PLACES | {"time": time, "temp": ("time n", [TEMP, TEMP], {})}))
    assert found.times[0] == np.datetime64(date) and not [w for w in recwarn if "CF" in w.category.__name__]


@pytest.mark.parametrize("limits", [[2500.0, 10000.0], [25.0, 100.0]])
def test_a_valid_range_of_floats_in_either_unit(started, limits):
    packed = np.append(np.round(100 * TEMP[:39] + 2000), 20_000).astype("i2")
    found = started(
        write_netcdf("a.nc", PLACES | {"temp": ("n", packed, {"scale_factor": 0.01, "valid_range": limits})})
    )
    assert_allclose(found.points[:, 2], TEMP[:39] + 20)


def test_casts_that_count_each_quantitys_samples(started):
    has_temp = np.arange(40) % 4 > 0
    depth, cast = np.tile([0.0, 10, 30], 40) + np.repeat(U, 3), np.repeat(np.arange(40), 3)
    variables = PLACES | {
        "z_row_size": ("n", np.full(40, 3), {"sample_dimension": "z_obs"}),
        "temp_row_size": ("n", 3 * has_temp, {"sample_dimension": "temp_obs"}),
        "z": ("z_obs", depth, {}),
        "temp": ("temp_obs", -depth[has_temp[cast]], {}),
    }
    expected = np.column_stack([LON[cast], LAT[cast], depth, -depth])[has_temp[cast]]
    assert_array_equal(started(write_netcdf("a.nc", variables)).points, expected)


@pytest.mark.parametrize(
    "times",
    [
        {
            "Itime": ([60370] * 2, "days since 1858-11-17"),
            "time": ([60370, 60370.5], "days since 1858-11-17"),
        },
        {"time": ([20240301, 20240301.5], "day as %Y%m%d.%f")},
    ],
)
def test_a_models_times(started, times):
    variables = {name: ("time", numbers, {"units": units}) for name, (numbers, units) in times.items()}
    found = started(write_netcdf("a.nc", PLACES | variables | {"temp": ("time n", [TEMP, TEMP], {})}))
    assert_array_equal(np.unique(found.times), np.array(["2024-03-01T00", "2024-03-01T12"], "M8[ns]"))


def test_a_satellite_product_among_its_support_data(started):
    variables = {
        "P/qa_value": ("n", U, {}),
        "P/no2": ("n", TEMP, {"coordinates": "/P/lon /P/lat"}),
        **{f"P/{name}": own for name, own in PLACES.items()},
        "P/INPUT_DATA/surface_pressure": ("n", 1e5 + V, {"units": "Pa"}),
        "P/GEO/satellite_lon": ("scan", LON[:4], EAST),
        "P/GEO/satellite_lat": ("scan", LAT[:4], NORTH),
    }
    found = started(write_netcdf("a.nc", variables))
    assert_array_equal(found.points, STATIONS)
    assert "{P/qa_value: {min: 0.5}}" in found.checks[0]


def test_a_mapping_that_gives_only_a_code(started):
    variables = projected("m", 1, 0) | {
        "crs": ("", 0, {"grid_mapping_name": "Unknown projected", "epsg": 32632})
    }
    assert started(write_netcdf("a.nc", variables)).crs == "EPSG:32632"
