"""Awkward surveys, from `init` to a grid that is right."""

import numpy as np
import pandas as pd
import pytest

from examples import surveys
from rbfpipe import run
from rbfpipe.init import first_config
from tests.init.test_init import parsed
from tests.pipeline.jobs import summary, warned

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draft(columns, **options):
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    return first_config("a.csv", **options)


def gridded(text, **sections):
    config = parsed(text)
    return run(config | {name: (config.get(name) or {}) | own for name, own in sections.items()}).load()


def mesh(variable):
    return np.meshgrid(*(variable[axis].values for axis in variable.dims[::-1]))


def accepted(text, key):
    """The config with one proposal taken."""
    assert f"  # {key}: " in text
    return text.replace(f"  # {key}: ", f"  {key}: ")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_broken_sensors_do_not_change_the_map_far_away(seed):
    errors = []
    for broken in (False, True):
        table, truth = surveys.stations(seed, broken)
        text = draft(table[["lon", "lat", "temp"]])
        far = (grid := gridded(text)).temp.sel(lon=slice(22, 23.4), lat=slice(41.5, 42.9))
        errors.append(float((far - truth(*mesh(far))).std()))
    (message,) = warned(grid, "3 suspect values")
    assert all(f"{value} for" in message for value in (85, -40, 127))
    assert errors[1] < 1.3 * errors[0] and parsed(accepted(text, "outliers"))["input"]["outliers"] == "drop"


def test_lines_are_proposed_and_the_mask_bridges_them():
    table, truth = surveys.flight_lines()
    grid = gridded(accepted(draft(table), "line"))
    assert summary(grid)["values"]["mag"]["masked_share"] == 0
    assert (grid.mag - truth(*mesh(grid.mag))).std() < 1


@pytest.mark.slow
def test_a_plume():
    def truth(x, y):
        return 0.5 + 2e4 * np.exp(-(((x - 150) / np.where(x > 150, 90, 25)) ** 2) - ((y - 200) / 22) ** 2)

    area_errors = []
    for random in map(np.random.default_rng, range(5)):
        x, y = np.vstack([random.uniform(0, [600, 400], (50, 2)), random.normal(200, [50, 25], (30, 2))]).T
        text = draft({"x": x, "y": y, "conc": truth(x, y) * random.lognormal(0, 0.4, 80)})
        conc = gridded(accepted(text, "transform")).conc
        assert conc.min() > 0
        area_errors.append(abs((conc > 5).mean() - (truth(*mesh(conc)) > 5).mean()))
    assert np.mean(area_errors) < 0.04 and warned(gridded(text), "method.transform: log")


def test_a_wind_from_the_north():
    direction = gridded(draft(surveys.stations()[0][["lon", "lat", "wind_dir"]])).wind_dir
    assert direction.min() >= 0 and direction.max() <= 360
    assert abs((direction - 25 * surveys.waves(1, 5, 2)(*mesh(direction)) + 180) % 360 - 180).mean() < 5


def test_land_cover():
    def truth(x, y):
        return np.array([11, 42, 90])[np.digitize(surveys.waves(0, 80, 20)(x, y), [-0.4, 0.5])]

    x, y = np.random.default_rng(0).uniform(0, 100, (2, 4000))
    cover = gridded(draft({"x": x, "y": y, "land_cover": truth(x, y)})).land_cover
    assert set(np.unique(cover)) == {11, 42, 90} and (cover != truth(*mesh(cover))).mean() < 0.08


@pytest.mark.slow
def test_a_section_gets_a_spacing_for_each_axis_and_a_tuned_scale():
    def truth(dist, depth):
        return 13 - 9 * np.tanh((depth - 70 - 25 * np.sin(dist / 5e4)) / 24)

    random = np.random.default_rng(0)
    dist, depth = (
        a.ravel() for a in np.meshgrid(np.arange(20) * 15e3 + random.normal(0, 2e3, 20), range(300))
    )
    text = draft({"dist": dist, "depth": depth, "temp": truth(dist, depth)}, coords=["dist", "depth"])
    grid = gridded(text)
    assert min(grid.temp.shape) > 100 and (grid.temp - truth(*mesh(grid.temp))).std() < 0.1
    assert not warned(grid, "axis_scale") and summary(grid)["method"]["axis_scale"][1] > 100
    unscaled = gridded(text, method={"axis_scale": None, "kernel": "linear"})
    assert warned(unscaled, "times as far along dist as along depth")


@pytest.mark.slow
def test_sparse_points_beside_a_dense_block_leave_no_holes():
    random = np.random.default_rng(0)
    x, y = np.concatenate([random.uniform(0, 100, (20_000, 2)), random.uniform(0, 1000, (150, 2))]).T
    grid = gridded(
        draft({"x": x, "y": y, "depth": x / 100}), method={"kernel": "linear"}, output={"layers": []}
    )
    assert grid.depth.sel(x=slice(100, 900), y=slice(100, 900)).notnull().all()


def test_a_lake_among_dense_points_stays_masked():
    x, y = np.random.default_rng(0).uniform(-500, 500, (2, 20_000))
    on_land = np.hypot(x, y) > 200
    assert parsed(draft({"x": x[on_land], "y": y[on_land], "z": 1.0}))["grid"]["max_distance"] < 50


@pytest.mark.parametrize("strays", [[(0, 0)], [(-11.2, 47.3), (11.5, 4.73), (0, 0)]])
def test_stray_positions_do_not_set_the_extent(strays):
    lon, lat = np.concatenate([np.random.default_rng(0).uniform([11, 47], [12, 48], (500, 2)), strays]).T
    text = draft({"lon": lon, "lat": lat, "temp": lon + lat})
    grid = gridded(text, method={"kernel": "linear"})
    assert f"CHECK: leaves out {len(strays)} stray" in text and summary(grid)["rows"]["used"] == 500
    assert np.ptp(grid.lon.values) < 1.1 and np.ptp(grid.lat.values) < 1.1


def test_daily_data_stays_daily_when_stations_come_and_go():
    random = np.random.default_rng(0)
    stations = pd.DataFrame({"lon": random.uniform(8, 12, 400), "lat": random.uniform(48, 51, 400)})
    dates = pd.date_range("2024-01-01", periods=200)
    table = pd.concat(stations[2 * day : 2 * day + 30].assign(date=date) for day, date in enumerate(dates))
    source = parsed(draft(table.assign(temp=random.normal(size=len(table)))))["input"]
    assert source["time"] == "date" and "time_step" not in source
