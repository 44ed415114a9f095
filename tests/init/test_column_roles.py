"""What `init` makes of the columns beside the value: depths, masks, names, errors and lines."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbfpipe import run
from rbfpipe.init import first_config
from tests.init.test_init import parsed
from tests.init.test_surveys import accepted

A, B, C, D = np.random.default_rng(0).random((4, 120))
PLACES = {"lon": 10 + A, "lat": 54 + B}
CASTS = {"lon": 10 + A[:20].repeat(6), "lat": 54 + B[:20].repeat(6)}
LEVELS = np.tile(np.arange(6) * 20.0, 20)
ROCKS = np.array(["clay", "sand", "none"])[(3 * A).astype(int)]
IS_WET = A < 0.3  # the fewer, so that the commonest flag is the wrong one


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.fixture
def table(started):
    def table(columns, **options):
        pd.DataFrame(columns).to_csv("a.csv", index=False)
        return started("a.csv", **options)

    return table


def offered_where(found):
    (offer,) = re.findall(r"set (where: .*)", found.text)
    return parsed(offer)["where"]


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("depth_ft", np.round(50 * C / 0.3048)),
        slow("SONDE", np.where(D < 0.1, -9999, 50 * C / 1.8288)),
        slow("bed_elevation", 183 - 50 * C),
    ],
)
def test_one_quantity_in_two_columns_is_no_axis_and_value(table, name, twin):
    assert table(CASTS | {"depth_m": 50 * C, name: twin}).input.coords == ["lon", "lat"]


def test_casts_pass_over_a_second_column_of_depths(table):
    found = table(CASTS | {"depth": LEVELS, "depth_ft": LEVELS / 0.3048, "salinity": 30 + LEVELS / 50}).input
    assert (found.coords, found.values) == (["lon", "lat", "depth"], ["salinity"])


@pytest.mark.parametrize(
    "columns",
    [
        PLACES | {"depth": 200 * C},
        PLACES | {"depth": 0.5 * C},
        {"x": 1e4 * A, "y": 1e4 * B, "depth": 200 * C},
        CASTS | {"depth": 200 * C[:20].repeat(6)},
    ],
    ids=["grabs", "shallow", "projected", "revisited"],
)
def test_the_depth_of_the_sea_bed_is_a_value(table, columns):
    found = table(columns | {"mud": D}).input
    assert (len(found.coords), found.values) == (2, ["depth"])


@pytest.mark.slow
def test_a_negative_z_may_be_the_sea_bed(table):
    found = table(PLACES | {"z": -1 - 200 * C, "mud": D})
    assert found.input.coords == ["lon", "lat"] and "sea bed" in found.checks[0]


@pytest.mark.slow
@pytest.mark.parametrize(("pressure", "axes"), [(1000 + 30 * C, 2), (1000 - 2.5 * LEVELS, 3), (LEVELS, 3)])
def test_a_stations_air_pressure_is_no_axis(table, pressure, axes):
    assert len(table(CASTS | {"pressure": pressure, "temp": D}).input.coords) == axes


@pytest.mark.slow
def test_casts_from_a_drifting_ship_fill_a_volume(table):
    found = table(CASTS | {"lon": CASTS["lon"] + 1e-5 * LEVELS, "depth": LEVELS, "oxygen": D}).input
    assert (found.coords, found.values) == (["lon", "lat", "depth"], ["oxygen"])


def test_zeros_on_land_are_left_out(table):
    found = table(PLACES | {"salinity": np.where(IS_WET, 34 + C, 0), "wet": 1 * IS_WET})
    np.testing.assert_allclose(found.points[:, 2], 34 + C[IS_WET])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "attrs"),
    [
        ("wet_mask", IS_WET.astype("i4"), {}),
        ("mask_rho", IS_WET.astype("f8"), {}),
        ("ocean", np.where(IS_WET, 1, np.nan), {}),
        ("is_land", ~IS_WET, {}),
        ("kind", np.where(IS_WET, 1, 4), {"flag_values": [1, 4], "flag_meanings": "open_sea land"}),
    ],
)
def test_a_models_filled_land_is_left_out(started, name, flags, attrs):
    variables = {"salinity": ("node", np.where(IS_WET, 34 + C, 0)), name: ("node", flags, attrs)}
    xr.Dataset(variables, {axis: ("node", own) for axis, own in PLACES.items()}).to_netcdf("a.nc")
    np.testing.assert_array_equal(started("a.nc").points[:, 2], 34 + C[IS_WET])


@pytest.mark.parametrize(
    ("name", "flags", "on_land", "kept"),
    [
        ("wet", 1 * IS_WET, 0, 1),  # 0 is also a likely measurement
        slow("land", 1 * ~IS_WET, D, 0),
        ("surface_type", np.where(IS_WET, "Sea", "Land"), D, "Sea"),
    ],
)
def test_a_mask_is_only_offered_if_the_land_may_be_measured(table, name, flags, on_land, kept):
    found = table(PLACES | {name: flags, "ice": np.where(IS_WET, C, on_land)})
    assert (found.input.values, found.input.where) == (["ice"], {})
    assert offered_where(found) == {name: [kept]}


@pytest.mark.slow
def test_a_mask_is_not_offered_if_the_land_has_no_values(table):
    assert "where" not in table(PLACES | {"sst": np.where(IS_WET, C, np.nan), "wet": 1 * IS_WET}).text


@pytest.mark.parametrize("save", ["to_csv", slow("to_parquet")])
def test_a_long_table_is_offered_one_of_its_parameters(started, load, save):
    names = np.tile(["pH", "Nitrate, total", "Nitrate, total"], 40)
    columns = CASTS | {"sample": [f"s{k}" for k in range(120)], "lab": "A", "what": names, "value": C}
    getattr(pd.DataFrame(columns), save)("a.data", index=False)
    where = offered_where(started("a.data"))
    assert where == {"what": ["Nitrate, total"]}
    kept = load("a.data", coords=["lon", "lat"], values=["value"], where=where)
    np.testing.assert_allclose(kept.table[:, 2], C[names != "pH"])


@pytest.mark.slow
def test_names_are_not_offered_if_the_time_tells_the_rows_apart(table):
    days = np.tile(pd.date_range("2024-01-01", periods=6), 20)
    found = table(CASTS | {"date": days, "sky": np.where(D < 0.5, "clear", "cloudy"), "temp": C})
    assert found.input.time == "date" and "where" not in found.text


@pytest.mark.parametrize(
    ("value", "columns", "sigma"),
    [
        ("depth", {"uncertainty": D}, "uncertainty"),
        slow("depth_m", {"horizontal_error": D, "TVU": D}, "TVU"),
        slow("z", {"xerr": D, "zerr": D}, "zerr"),
        ("velocity_east", {"sd": D, "std_north": D, "std_east": D}, "std_east"),
        ("temp", {"salinity_error": D, "sigma_t": D, "error": D - 0.5, "std": 0.1}, None),
    ],
)
def test_a_values_own_errors_are_proposed(table, value, columns, sigma):
    text = table(PLACES | columns | {value: 50 * C}).text
    source = parsed(text.replace("# sigma:", "sigma:"))["input"]
    assert (source["values"], source.get("sigma")) == ([value], sigma and {value: sigma})


@pytest.mark.slow
def test_codes_among_the_errors_are_named(table):
    found = table(PLACES | {"temp": C, "temp_std": np.where(D < 0.1, -999, D)})
    assert "nodata: {temp_std: [-999]}" in found.checks[0]


def test_numbers_of_days_as_a_coordinate_point_to_a_window(table):
    found = table(PLACES | {"time": 30 * C, "temp": D}, coords=["lon", "lat", "time"])
    assert "time_window" in found.checks[0]


@pytest.mark.parametrize("header", ["/ X Y MAG\n", ""])
def test_geosoft_lines_are_proposed(started, tmp_path, header):
    lines = [f"Line {x}\n" + "".join(f"{x} {y} {x + y}.5\n" for y in range(20)) for x in range(3)]
    (tmp_path / "a.xyz").write_text(header + "".join(lines))
    assert parsed(accepted(started("a.xyz").text, "line"))["input"]["line"] == "line"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
def test_geosoft_lines_are_levelled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["/ X Y MAG"]
    for number, offset in enumerate([0, 4, 0, -3, 0]):
        rows += [f"Line {number}", *(f"{100 * number} {y} {y / 100 + offset}" for y in range(0, 400, 10))]
    rows += ["Tie 1", *(f"{x} 205 2.05" for x in range(0, 410, 10))]
    (tmp_path / "a.xyz").write_text("\n".join(rows))
    grid = run(parsed(accepted(first_config("a.xyz"), "line")))
    assert abs(grid.MAG - grid.Y / 100).max() < 0.05


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ({"site": [f"s{k}" for k in range(120)], "rock": ROCKS}, None),
        slow({"id": range(120), "crew": np.where(D < 0.5, "Ann", "Bo"), "lithology": ROCKS}, None),
        slow(CASTS | {"depth": LEVELS, "lithology": ROCKS}, None),
        ({"temp": C, "rock": np.where(D < 0.1, "", ROCKS)}, ["rock"]),
    ],
)
def test_a_few_words_are_classes(tmp_path, columns, values):
    pd.DataFrame(PLACES | columns).to_csv(tmp_path / "a.csv", index=False)
    config = parsed(first_config(str(tmp_path / "a.csv"), values=values))
    assert (config["input"]["values"], config["method"]["kernel"]) == ([*columns][-1:], "nearest")
    assert "nodata" not in config["input"] and "layers" not in config["output"]


@pytest.mark.parametrize(
    ("name", "numbers", "is_angle", "units"),
    [
        ("phase (rad)", 2 * np.pi * C - np.pi, True, {}),
        ("phase", 2 * np.pi * C, True, {"phase": "radians"}),
        slow("wind_dir", 2 * np.pi * C, True, {"wind_dir": "radians"}),
        slow("M2_phase", 360 * C, True, {}),
        ("phase (rad)", 30 * C, False, {}),  # unwrapped
        slow("phase", np.floor(6 * C), False, {}),
        slow("phase_velocity", 100 + 250 * C, False, {}),
    ],
)
def test_a_wrapped_phase_is_an_angle(table, name, numbers, is_angle, units):
    found = table(PLACES | {name: numbers})
    assert (found.config.get("method") == {"transform": "angle"}, found.input.units) == (is_angle, units)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
def test_words_and_a_wrapped_phase_are_gridded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 2000))
    columns = {"x": x, "y": y, "rock": np.where(x < 5, "clay", "sand"), "phase": np.angle(np.exp(2j * x))}
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    grid = run(parsed(first_config("a.csv", values=["rock", "phase"])))
    assert grid.rock.attrs["flag_meanings"] == "clay sand"
    assert (grid.rock.sel(x=slice(0, 4.5)) == 1).all() and (grid.rock.sel(x=slice(5.5, 10)) == 2).all()
    assert np.abs(np.angle(np.exp(1j * (grid.phase - 2 * grid.x)))).mean() < 0.01
