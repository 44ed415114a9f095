"""Real files, from `init` or an example config to a plausible grid."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbfpipe import Interpolator
from tests.cli.invoke import succeed

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.fixture
def files(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return real_data / "files"


def starter(path, *options):
    Path("job.yaml").write_text(succeed("init", path, *options).out)
    return "job.yaml"


def run(config, *settings):
    """The grid and the summary. With no layers, for speed."""
    store = Path("out.zarr").absolute()
    settings = [*settings, f"output.path={store}", "output.layers=null"]
    result = succeed("run", config, "--json", *(word for one in settings for word in ("--set", one)))
    return xr.open_zarr(store).load(), json.loads(result.out)


@pytest.mark.parametrize(
    ("name", "value", "points", "low", "high"),
    [
        ("autzen_trim.laz", "z", 26_107, 404, 436),
        ("ascat_*.nc", "wind_speed", 38_780, 0, 25),
        ("camse_unstructured_grid.nc", "T850", 48_602, 236, 299),
        ("32WC20070511.exc.csv", "CTDTMP", 2_348, 1, 19),
    ],
)
def test_a_starter_config_gives_a_plausible_grid(files, name, value, points, low, high):
    grid, summary = run(starter(next(files.glob(name))), "method.kernel=linear")
    errors = summary["values"][value]["validation"]
    assert summary["rows"]["used"] + summary["rows"]["merged"] == points
    assert low < grid[value].min() and grid[value].max() < high
    assert errors["rmse"] < errors["value_std"] / 2


def test_daily_stations_make_a_global_cube(files):
    source = f"input.path={files / 'meteo_daily_temp_2011-07.csv.gz'}", "input.values=tempc"
    changes = "output.attrs=null", "grid.max_distance=null", "method.kernel=linear"
    grid, summary = run(CONFIGS / "stations.yaml", *source, *changes)
    cube = grid.tempc
    assert cube.shape == (12, 361, 720) and cube.notnull().all()
    assert (summary["rows"]["read"], summary["rows"]["missing"]) == (133_372, 3_594)
    assert np.ptp(cube.sel(lat=-90).values, axis=1).max() == 0
    assert cube.sel(lat=-90).max() < -35 and cube.sel(lon=47, lat=29).min() > 30  # in July: Kuwait
    seam, beside = (abs(cube[..., 0] - cube[..., other]).mean() for other in (-1, 1))
    assert seam < 1.5 * beside


@pytest.mark.parametrize("kernel", ["auto", "thin_plate_spline"])
def test_gps_velocities_are_sane(files, kernel):
    """Most stations are listed several times, millimetres to metres apart."""
    path, values = files / "california-gps.csv.xz", ["velocity_north", "velocity_up"]
    values = values[:1] if kernel == "auto" else values
    grid, _ = run(starter(path, "--values", ",".join(values)), f"method.kernel={kernel}")
    for name, measured in pd.read_csv(path)[values].items():
        margin = np.ptp(measured) / 2
        assert measured.min() - margin < grid[name].min() and grid[name].max() < measured.max() + margin


@pytest.mark.parametrize("name", ["autzen", "glacier"])
def test_dropping_blunders_restores_the_hold_out_error(real_data, name):
    train, test = (
        pd.read_parquet(real_data / f"holdout/{name}.{part}.parquet") for part in ("train", "test")
    )
    random = np.random.default_rng(0)
    shifts = random.choice([-1, 1], len(train)) * random.uniform(1, 3, len(train)) * train.value.std()

    def error(values, outliers):
        surface = Interpolator(train[["x", "y"]], values, outliers=outliers)
        return np.sqrt(np.mean((surface(test[["x", "y"]]) - test.value) ** 2))

    clean, spoilt = error(train.value, "keep"), train.value + shifts * (random.random(len(train)) < 0.01)
    assert error(spoilt, "keep") > 2 * clean
    assert error(spoilt, "drop") < 1.1 * clean and error(train.value, "drop") < 1.02 * clean


def test_the_starter_mask_leaves_no_holes_between_ship_tracks(files):
    grid, _ = run(starter(files / "baja-bathymetry.csv.xz"), "method.kernel=linear", "grid.spacing=0.1")
    assert grid.bathymetry_m.sel(longitude=slice(245, 250), latitude=slice(20, 24)).notnull().all()
