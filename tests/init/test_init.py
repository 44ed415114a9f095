import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from rbfpipe.config.checks import parse_config
from rbfpipe.config.environment import expand
from rbfpipe.errors import InputError
from rbfpipe.init import first_config
from rbfpipe.init.render import Draft, render
from rbfpipe.init.source.columns import choose_table
from rbfpipe.init.source.missing import guess_codes, state_missing
from rbfpipe.init.trial import Trial
from rbfpipe.sources import list_files, read, survey

A, B, C, D = np.random.default_rng(0).random((4, 400))


def parsed(text):
    return expand(YAML(typ="safe", pure=True).load(text))


def guess(path, **options):
    """The starter config, once it has read all of its input."""
    config = parse_config(parsed(first_config(str(path), **options)))
    pieces = survey(config.input, list_files(config.input)).pieces
    assert sum(len(batch.coords[0]) for piece in pieces for batch in read(piece, config.input))
    return config


@pytest.fixture
def write(tmp_path):
    def write(columns, name="a.csv", **options):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False, **options)
        return tmp_path / name

    return write


def test_a_station_table(write):
    temperature = np.where(C < 0.1, -999, 20 * C)
    config = guess(
        write({"ID": range(400), "Lat": 40 + A, "Lon": 10 + B, "elev": D, "air_temp": temperature})
    )
    source = config.input
    assert (source.coords, source.values, source.crs) == (["Lon", "Lat"], ["air_temp"], "EPSG:4326")
    assert (source.nodata, source.time) == ({"air_temp": [-999]}, None)
    assert config.grid.spacing == 0.005
    assert 5e3 < config.grid.max_distance < 3e4  # stations are about 5 km apart
    assert config.output.path == "a-grid.zarr"


def test_a_survey_across_the_date_line_is_sized_by_its_short_side(write):
    assert guess(write({"lon": (359.5 + A) % 360 - 180, "lat": B, "z": C})).grid.spacing == 0.005


@pytest.mark.parametrize(("east", "north", "crs"), [(0, 0, None), (245, 20, "EPSG:4326"), (5e5, 4e6, None)])
def test_no_header(write, east, north, crs):
    source = guess(write({0: east + A, 1: north + B, 2: C, 3: D}, header=False, sep=" ")).input
    assert (source.columns, source.crs) == (["x", "y", "z", "column4"], crs)


def test_options_replace_guesses(write):
    path = write({"p": A, "q": B, "r": C, "s": D})
    with pytest.raises(InputError, match=r"--coords.*p, q, r, s"):
        first_config(str(path))
    source = guess(path, coords=["Q", "p"], values=["s"], crs="32612").input
    assert (source.coords, source.values, source.crs) == (["q", "p"], ["s"], "32612")
    with pytest.raises(InputError, match='--values: no column "t"'):
        first_config(str(path), coords=["p", "q"], values=["t"])
    with pytest.raises(InputError, match="not a known CRS"):
        first_config(str(path), coords=["p", "q"], crs="nowhere")
    bare = write({0: A, 1: B, 2: C, 3: D}, header=False)
    assert guess(bare, coords=["e", "n"], values=["column4"]).input.columns == [
        "e",
        "n",
        "column3",
        "column4",
    ]
    assert guess(bare, coords=["column2"], values=["v"]).input.columns[:2] == ["v", "column2"]


def test_time_is_used_only_if_positions_recur(write):
    hours = pd.Timestamp("2024-05-01") + pd.to_timedelta(np.arange(400) // 100, "h")
    ragged = hours + pd.to_timedelta((D * 3000).round(), "s")
    stations = {"x": np.tile(A[:100], 4), "y": np.tile(B[:100], 4), "z": C}
    for columns, expected in [
        (stations | {"time": hours}, ("time", None)),
        (stations | {"time": ragged}, ("time", "1h")),
        ({"x": A, "y": B, "z": C, "time": ragged}, (None, None)),
    ]:
        source = guess(write(columns)).input
        assert (source.time, source.time_step) == expected


def test_ambiguities_are_settled_and_marked(write):
    dates = np.repeat(["01/02/2024", "02/02/2024"], 2)
    path = write({"x": [1, 2, 1, 2], "y": [1, 3, 1, 3], "z": ["1,234"] * 4, "date": dates}, sep=";")
    source = guess(path).input
    assert (source.decimal, source.date_order) == (",", "dmy")
    assert first_config(str(path)).count("CHECK") == 2


def test_a_height_is_an_axis_only_if_the_points_fill_a_volume(write):
    surface = guess(write({"x": A, "y": B, "z": 100 * A * B, "intensity": D})).input
    assert (surface.coords, surface.values) == (["x", "y"], ["z"])
    casts = guess(write({"lon": A[:20].repeat(20), "lat": B[:20].repeat(20), "depth": 1000 * C, "oxygen": D}))
    assert (casts.input.coords, casts.input.values) == (["lon", "lat", "depth"], ["oxygen"])
    assert casts.grid.spacing[2] == 50
    assert casts.method.axis_scale == [1, 1, 100]


def test_a_value_that_few_rows_have_is_passed_over(write):
    path = write({"x": A, "y": B, "rain": np.where(C < 0.05, C, np.nan), "pressure_hpa": A})
    assert guess(path).input.values == ["pressure_hpa"]


def test_a_model_file_with_time_and_levels(tmp_path):
    variables = {
        "area": ("cell", A),
        "temp": (("time", "lev", "cell"), np.ones((2, 3, 400))),
        "clon": ("cell", A, {"units": "radian"}),
        "clat": ("cell", B, {"units": "radian"}),
    }
    xr.Dataset(variables, {"time": pd.date_range("2024", periods=2), "lev": [1, 2, 3]}).to_netcdf(
        tmp_path / "a.nc"
    )
    config = guess(tmp_path / "a.nc")
    source = config.input
    assert (source.coords, source.values) == (["clon", "clat"], ["temp"])
    assert (source.time, source.over) == ("time", ["lev"])
    assert config.grid.spacing == 0.2


@pytest.mark.parametrize(("kinds", "where"), [(3, {"classification": [2]}), (2, {})])
def test_lidar_keeps_the_ground_if_there_is_any(tmp_path, kinds, where):
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.add_crs(pyproj.CRS(26910))
    cloud.x, cloud.y, cloud.z, cloud.classification = 100 * A, 100 * B, C, np.arange(400) % kinds
    cloud.write(tmp_path / "a.laz")
    source = guess(tmp_path / "a.laz").input
    assert (source.values, source.where, source.crs) == (["z"], where, None)


def test_a_glob_is_sampled_from_end_to_end(write, tmp_path):
    for i in range(20):
        write({"x": i + A, "y": 20 * B, "z": C}, f"{i:02}.csv")
    config = guess(tmp_path / "*.csv")
    assert config.grid.spacing == 0.1
    assert config.output.path == f"{tmp_path.name}-grid.zarr"


def test_finding_no_codes_for_missing_values_does_not_read_the_sample_again(tmp_path):
    pd.DataFrame({"x": A, "y": B, "z": C}).to_csv(tmp_path / "plain.csv", index=False)
    trial = Trial(str(tmp_path / "plain.csv"))
    for key, setting in {"path": trial.files[0].url, "coords": ["x", "y"], "values": ["z"]}.items():
        trial.draft.set(f"input.{key}", setting)
    choose_table(trial, [])
    first = trial.sample()
    guess_codes(trial)
    state_missing(trial)
    assert trial.sample() is first


def test_one_position_and_no_rows(write):
    assert guess(write({"x": [1, 1], "y": [2, 2], "z": [3, 4]})).grid.bounds == [[0, 3], [1, 4]]
    with pytest.raises(InputError, match="no row"):
        first_config(str(write({"x": [np.nan] * 2, "y": [2, 2], "z": [3, 4]})))


@given(st.text(min_size=1) | st.sampled_from(["no", "1e3", "a: b #c", "${HOME}", "x\n", "null", '"\\']))
def test_any_name_stays_text(name):
    draft = Draft(notes=[name])
    draft.set("input.values", [name], name)
    draft.set("input.where", {name: [1e-7]})
    assert parsed(render(draft)) == {"input": {"values": [name], "where": {name: [1e-7]}}}


def test_every_real_file_gets_a_config(real_data):
    configs = {path.name[:6]: guess(path) for path in (real_data / "files").iterdir()}
    assert configs["meteo_"].input.time == "time"
    assert configs["32WC20"].input.coords == ["LONGITUDE", "LATITUDE", "CTDPRS"]
    assert configs["califo"].input.coords == ["longitude", "latitude"]
    assert configs["tut_sh"].grid == configs["baja-b"].grid
