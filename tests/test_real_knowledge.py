"""Covariates, barriers and time windows on real surveys. With `-s` each test prints its errors."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.jobs import Job, summary

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")


def split(real_data, name):
    return (
        pd.read_parquet(real_data / "holdout-more" / f"{name}.{part}.parquet") for part in ("train", "test")
    )


def predicted(folder, train, targets, grid=None, method=None, **source):
    job = Job(folder, train, input={"values": ["value"]} | source, output={"layers": ["std"]})
    targets.to_parquet(path := folder / "targets.parquet")
    grid = {"spacing": None, "bounds": None, "points": str(path)} | (grid or {})
    return job.run(grid=grid, method={"kernel": None} | (method or {}))


def scored(found, std, truth):
    misses = np.asarray(found) - np.asarray(truth)
    rmse, share = np.sqrt(np.mean(misses**2)), np.mean(abs(misses) < 1.96 * np.asarray(std))
    print(f"RMSE {rmse:.3f}, and {share:.1%} within 1.96 std")
    assert 0.9 < share < 0.98
    return rmse


@pytest.mark.parametrize(("is_column", "most"), [(True, 0.75), (False, 0.87)])
def test_colorado_follows_elevation(real_data, tmp_path, is_column, most):
    train, test = split(real_data, "colorado")
    dropped, raster = [] if is_column else ["elevation"], str(real_data / "holdout-more/colorado.dem.nc")
    grid = predicted(
        tmp_path,
        train.drop(columns=dropped),
        test.drop(columns=["value", *dropped]),
        {"covariates": {"elevation": raster}},
        covariates=["elevation"],
        crs="+proj=laea +lon_0=-105 +lat_0=39 +ellps=WGS84",
    )
    assert scored(grid.value, grid.value_std, test.value) < most
    assert -0.01 < summary(grid)["values"]["value"]["covariates"]["elevation"]["slope"] < -0.005


def test_daily_temperatures_on_the_sphere_cool_with_height(real_data, tmp_path):
    frame = pd.read_csv(real_data / "files/meteo_daily_temp_2011-07.csv.gz").rename(
        columns={"tempc": "value"}
    )
    frame = frame[frame.time < "2011-07-04"].dropna()
    is_hidden = pd.factorize(frame.lon)[0] % 10 == 0
    test = frame[is_hidden & (frame.time == "2011-07-02")]
    source, errors = {"coords": ["lon", "lat"], "crs": "EPSG:4326", "time": "time"}, []
    for covariates in None, ["elev_1m"]:
        grid = predicted(
            tmp_path / str(len(errors)),
            frame[~is_hidden],
            test[["lon", "lat", "elev_1m"]],
            covariates=covariates,
            **source,
        )
        scored(grid.value[1], grid.value_std[1], test.value)
        errors.append(np.mean(abs(grid.value[1].values - test.value)))  # blunders rule the RMSE
    print(errors)
    assert errors[1] < 0.95 * errors[0]
    assert -0.008 < summary(grid)["values"]["value"]["covariates"]["elev_1m"]["slope"] < -0.004


def test_altimeter_winds_in_a_window_of_a_day(real_data, tmp_path):
    train, test = split(real_data, "jason3")
    grid = predicted(
        tmp_path,
        train,
        test[["lon", "lat"]],
        coords=["lon", "lat"],
        crs="EPSG:4326",
        time="time",
        time_step="1h",
        time_window="1D",
    )
    own = grid.indexes["time"].get_indexer(test.time, "nearest"), np.arange(len(test))
    assert scored(grid.value.values[own], grid.value_std.values[own], test.value) < 2.25


def test_the_aral_sea_has_two_basins(real_data, tmp_path):
    (train, test), errors = split(real_data, "aral"), []
    for shore in None, str(real_data / "holdout-more/aral.shore.geojson"):
        grid = predicted(tmp_path / str(len(errors)), train, test[["x", "y"]], method={"barriers": shore})
        errors.append(np.sqrt(np.mean((grid.value.values - test.value) ** 2)))
    print(errors)
    assert errors[1] < 1.01 * errors[0]
