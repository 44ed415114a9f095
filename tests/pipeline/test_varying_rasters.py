"""A covariate's raster that varies in time. The values are their step's map, so the grid must be that map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbfpipe import InputError
from rbfpipe.config.load import load
from rbfpipe.pipeline.plan import plan_job
from tests.pipeline.jobs import Job, scatter, summary, table, warned

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow
AXIS = np.linspace(0, 1, 41)  # the nodes of the grid, and the cells of the rasters
CELLS = np.random.default_rng(0).choice(41 * 41, 30, replace=False)  # of the stations
DAYS = ["2023-12-31", "2024-01-01", "2024-03-01"]
MONTHS = xr.date_range("2023-11-01", periods=6, freq="MS")


def guess(number):
    return np.random.default_rng(number).random((41, 41))


def write_maps(folder, dim, axis, attrs=None, maps=None, **more):
    maps = [guess(number) for number in range(len(axis))] if maps is None else maps
    coords = {dim: (dim, axis, attrs), "y": AXIS, "x": AXIS}
    xr.Dataset({"guess": ((dim, "y", "x"), np.array(maps)), **more}, coords).to_netcdf(folder / "guess.nc")


def stations(times, numbers):
    points = np.column_stack([AXIS[CELLS % 41], AXIS[CELLS // 41]])
    return pd.concat(
        table(points, guess(n).flat[CELLS] + 1, t=t) for t, n in zip(times, numbers, strict=True)
    )


def job_in(folder, frame, **source):
    return Job(
        folder,
        frame,
        input={"time": "t", "covariates": ["guess"], "outliers": "keep"} | source,
        grid={"covariates": {"guess": str(folder / "guess.nc")}},
        method={"slopes": {"guess": 1}},
    )


def assert_maps(grid, numbers):
    np.testing.assert_allclose(grid.z.dropna("time", how="all"), [guess(n) + 1 for n in numbers], atol=1e-9)


IN_2000 = {"units": "days since 2000-01-01", "climatology": "spans"}
NOLEAP = {"units": "days since 2023-12-30", "calendar": "noleap"}


@pytest.mark.parametrize(
    ("dim", "axis", "attrs", "step", "numbers"),
    [
        ("time", MONTHS + pd.Timedelta(days=14), None, "1MS", [1, 2, 4]),
        ("month", np.roll(np.arange(1, 13), 3), None, None, [2, 3, 5]),
        pytest.param("t", pd.to_datetime(DAYS[::-1]), None, None, [2, 1, 0], marks=slow),
        pytest.param("time", np.arange(70) + 0.5, NOLEAP, "1D", [1, 2, 61], marks=slow),
        pytest.param("dayofyear", np.arange(1, 367), None, "6h", [364, 0, 60], marks=slow),
        pytest.param("time", 15 + 30.5 * np.arange(12), IN_2000, "1D", [11, 0, 2], marks=slow),
        pytest.param(
            "time", np.arange(365), IN_2000 | {"calendar": "noleap"}, None, [364, 0, 59], marks=slow
        ),
    ],
)
def test_each_step_takes_its_own_map(tmp_path, dim, axis, attrs, step, numbers):
    write_maps(tmp_path, dim, axis, attrs)
    assert_maps(job_in(tmp_path, stations(DAYS, numbers), time_step=step).run(), numbers)


@slow
def test_bounds_say_what_a_map_that_is_dated_at_their_end_is_for(tmp_path):
    days = (MONTHS - MONTHS[0]).days.to_numpy()
    attrs = {"units": "days since 2023-11-01", "bounds": "spans"}
    write_maps(tmp_path, "time", days[1:], attrs, spans=(("time", "end"), np.c_[days[:-1], days[1:]]))
    job = job_in(tmp_path, stations(DAYS, [1, 2, 4]))
    for step in "1MS", "1D":
        assert_maps(job.run(input={"time_step": step}), [1, 2, 4])


@slow
def test_steps_that_share_their_points_and_covariates_keep_their_own_maps(tmp_path):
    maps = np.array([guess(number) for number in range(3)])
    maps.reshape(3, -1)[:, CELLS] = guess(0).flat[CELLS]
    write_maps(tmp_path, "time", pd.to_datetime(DAYS), maps=maps)
    frame = stations(DAYS, [0, 0, 0])
    future = table(scatter(5), np.nan, t="2030-01-01")  # it has no value, and so needs no map
    grid = job_in(tmp_path, pd.concat([frame, future]).assign(guess=lambda rows: rows.z - 1)).run()
    np.testing.assert_allclose(grid.z[:3], maps + 1, atol=1e-9)
    assert not warned(grid, "differs from")


@pytest.mark.parametrize(
    ("dim", "axis", "source", "problem"),
    [
        (
            "time",
            MONTHS,
            {},
            "no map for the step at 2023-12-31. Its times run from 2023-11-01 to 2024-04-01",
        ),
        ("time", MONTHS, {"time_step": "1YS"}, "has 2 maps for the step at 2023-01-01"),
        ("time", MONTHS, {"time": None}, "varies in time, and the job does not"),
        ("time", [1, 2], {}, "holds no dates"),
        ("month", [1, 2, 3], {}, "no map for the month of the step at 2023-12-31"),
        ("month", np.arange(1, 13), {"time_step": "3MS"}, "spans several"),
        ("month", np.arange(12), {}, "from 1 to 12"),
        ("member", [1, 2], {}, 'varies along "member"'),
    ],
)
def test_a_step_never_gets_the_map_of_another(tmp_path, dim, axis, source, problem):
    write_maps(tmp_path, dim, axis)
    config = load(job_in(tmp_path, stations(DAYS, range(3)), **source).config()).config
    with pytest.raises(InputError, match=rf"^grid\.covariates\.guess: .*guess\.nc.*{problem}"):
        plan_job(config)


@slow
@pytest.mark.parametrize("first_mode", ["append", "replace"])
def test_an_append_computes_only_the_steps_whose_maps_have_changed(tmp_path, first_mode):
    times = pd.date_range("2024-01-01", periods=4)
    job = job_in(tmp_path, stations(times[:2], range(2)))

    def append(computed):
        grid = job.run(output={"mode": "append"})
        assert summary(grid)["steps"]["computed"] == computed
        return grid

    write_maps(tmp_path, "time", times[:3])
    job.run(output={"mode": first_mode})
    job.write(stations(times[2:3], [2]), "third.parquet")
    append(1)
    write_maps(tmp_path, "time", times)
    job.write(stations(times[3:], [3]), "fourth.parquet")
    assert_maps(append(1), range(4))

    maps = np.array([guess(number) for number in range(4)])
    assert 0 not in CELLS
    maps[1, 0, 0] += 5  # no row shows this
    write_maps(tmp_path, "time", times, maps=maps)
    np.testing.assert_allclose(append(1).z, maps + 1, atol=1e-9)

    write_maps(tmp_path, "time", times[:1])
    assert warned(append(4), "one map, for 2024-01-01, and it is used at every step")
    write_maps(tmp_path, "time", times)
    assert_maps(append(4), range(4))
