"""`output.mode: append` on a growing folder of daily files."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from rbfpipe import InputError, QualityError
from rbfpipe.pipeline import attempts
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    contents,
    flat,
    interpolated,
    nodes,
    scatter,
    summary,
    table,
    warned,
)


def day(number, seed=0):
    frame = table(scatter(200, 10 * number + seed), t=pd.Timestamp(2024, 1, number))
    return frame.assign(z=frame.z + number)


def days_of(grid):
    return grid.time.dt.day.values.tolist()


def assert_holds(grid, *frames):
    assert days_of(grid) == [frame.t.iloc[0].day for frame in frames]
    for step, frame in enumerate(frames):
        expected = interpolated(frame, nodes(grid), **summary(grid)["method"])
        np.testing.assert_array_equal(flat(grid.isel(time=step)), expected)


@pytest.fixture
def job(tmp_path):
    """With days 1 and 3 to be read."""
    job = Job(tmp_path, input={"time": "t"}, grid={"bounds": None}, output={"mode": "append"})
    for number in 1, 3:
        job.write(day(number), f"{number}.parquet")
    return job


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_new_late_and_vanished_days(job, monkeypatch, zarr_format):
    job.sections["output"]["zarr_format"] = zarr_format
    first = job.run()
    (job.folder / "in" / "1.parquet").unlink()
    wider = day(4).eval("x = 2 * x")
    job.write(wider, "4.parquet")
    job.write(day(2), "2.parquet")
    grid = job.run()
    assert_holds(grid, day(1), day(2), day(3), wider)
    np.testing.assert_array_equal(grid.x, first.x)
    assert summary(grid)["steps"] == {"total": 4, "computed": 2, "kept": 2} and job.stages["scan"] == (0, 2)

    before = contents(job.store)
    monkeypatch.delattr(attempts, "_import_connect")
    assert job.execute()["up_to_date"]
    (job.folder / "in" / "2.parquet").unlink()
    assert job.execute()["up_to_date"] and contents(job.store) == before and not job.work.exists()


def test_a_file_that_grows_costs_only_its_new_steps(job):
    job.run()
    job.write(pd.concat([day(5), day(3)[::-1]]), "3.parquet")
    grid = job.run()
    assert_holds(grid, day(1), day(3), day(5))
    assert summary(grid)["steps"]["computed"] == 1 and summary(grid)["rows"]["unchanged"] == 200


@pytest.mark.slow
def test_a_step_follows_all_its_files(job):
    job.run()
    job.write(pd.concat([day(3, seed=1), day(4)]), "more.parquet")
    assert_holds(job.run(), day(1), pd.concat([day(3), day(3, seed=1)]), day(4))
    job.write(day(5), "more.parquet")  # day 3 loses these rows, and day 4 its only source
    assert_holds(job.run(), day(1), day(3), day(4), day(5))

    kept = (job.folder / "in" / "3.parquet").rename(job.folder / "3.parquet")
    job.write(day(3, seed=2), "other.parquet")
    grid = job.run()
    assert_holds(grid, day(1), day(3, seed=2), day(4), day(5))
    assert warned(grid, "3.parquet is gone, so steps such as 2024-01-03")
    kept.rename(job.folder / "in" / "3.parquet")
    assert_holds(job.run(), day(1), pd.concat([day(3), day(3, seed=2)]), day(4), day(5))


def test_a_touched_file_is_read_once(job):
    first = job.run()
    job.write(day(3), "3.parquet")
    assert job.execute()["up_to_date"] and job.stages.keys() == {"scan"} and not job.work.exists()
    grid = job.run()
    assert not job.stages and summary(grid) == summary(first)
    assert_same_bits(grid, first)


@pytest.mark.slow
def test_changed_reading_settings_and_attributes_take_effect(job):
    flawed = day(3).assign(z=lambda frame: frame.z.mask(frame.index < 5, -999))
    job.write(flawed, "3.parquet")
    job.run(output={"mode": "replace"})
    grid = job.run(input={"nodata": [-999]})
    assert_holds(grid, day(1), flawed[5:])
    assert summary(grid)["steps"]["computed"] == 1
    assert job.run(input={"nodata": [-999]}, output={"attrs": {"z": {"units": "K"}}}).z.units == "K"


@pytest.mark.slow
def test_empty_steps_are_filled_later(job):
    job.sections["input"]["time_step"] = "1D"
    assert job.run().z[1].isnull().all()
    job.write(day(3).assign(z=np.nan), "3.parquet")
    grid = job.run()
    assert grid.z[1:].isnull().all() and warned(grid, "no data in 1 time step(s), which are NaN: 2024-01-03")
    job.write(day(2), "2.parquet")
    assert_holds(job.run().isel(time=[0, 1]), day(1), day(2))


@pytest.mark.slow
def test_the_first_runs_method_and_calibration_stay(job):
    job.sections = job.config(method={"kernel": "cubic", "smoothing": "auto"}, output={"layers": ["std"]})
    first = job.run()
    noisy = day(1).assign(t=pd.Timestamp(2024, 1, 4), z=scatter(200, 7)[:, 0])
    job.write(noisy, "4.parquet")
    job.write(day(1).assign(t=pd.Timestamp(2024, 1, 5)), "5.parquet")
    grid = job.run()
    assert summary(grid)["method"] == summary(first)["method"]
    expected = interpolated(noisy, nodes(grid), **summary(first)["method"])
    np.testing.assert_allclose(flat(grid.isel(time=2)), expected, atol=1e-7)
    np.testing.assert_allclose(grid.z_std[3], first.z_std[0], rtol=1e-6)


def test_mismatches_and_bad_days_change_nothing(job):
    job.run()
    before = contents(job.store)
    job.write(day(4).assign(z=scatter(200)[:, 0] * 100), "4.parquet")
    mismatches = {
        "grid.spacing": 0.05,
        "input.crs": "EPSG:32612",
        "input.values": ["z", "w"],
        "method.kernel": "cubic",
        "output.layers": ["std"],
        "output.dtype": "float32",
    }
    for key, setting in mismatches.items():
        section, name = key.split(".")
        with pytest.raises(InputError, match=f"{key}: cannot append"):
            job.run(**{section: {name: setting}})
        assert not job.stages
    with pytest.raises(QualityError):
        job.run(output={"max_rmse": {"z": 1}})
    assert contents(job.store) == before and not job.work.exists()


def test_changed_targets_are_refused_with_no_new_day(job):
    path = job.folder / "stations.parquet"
    job.sections = job.config(grid={"points": str(path), "spacing": None})
    table(scatter(5)).to_parquet(path)
    assert job.run().z.dims == ("time", "point")
    table(scatter(5, 1)).to_parquet(path)
    with pytest.raises(InputError, match=r'cannot append .* other "x" coordinates'):
        job.run()


@pytest.mark.slow
def test_an_interrupted_append_leaves_the_old_steps(job):
    job.run()
    before = contents(job.store)
    for number in 2, 4:
        job.write(day(number), f"{number}.parquet")
    job.interrupt("tiles")
    assert contents(job.store) == before
    assert_holds(job.run(), *map(day, (1, 2, 3, 4)))
    assert job.stages == {"tiles": (1, 2)}


@pytest.mark.slow
def test_append_on_s3(job, s3):
    job.sections["output"] |= {"path": f"{s3.url}/grid.zarr", "storage_options": s3.options}
    job.execute()
    job.write(day(1), "1.parquet")
    assert job.execute()["up_to_date"]
    for number in 2, 4:
        job.write(day(number), f"{number}.parquet")
    assert_holds(job.run(), *map(day, (1, 2, 3, 4)))


@pytest.mark.slow
def test_a_store_with_no_crs_takes_an_append_that_brings_a_projected_one(tmp_path):
    def write(day, **mapping):
        x, y = scatter(50, seed=day).T
        variables = {
            "x": ("n", x, {"standard_name": "projection_x_coordinate"}),
            "y": ("n", y, {"standard_name": "projection_y_coordinate"}),
            "z": ("n", day + x),
            "t": np.datetime64(f"2024-03-0{day}", "ns"),
        }
        xr.Dataset(variables | mapping).to_netcdf(tmp_path / "in" / f"{day}.nc")

    job = Job(tmp_path, input={"time": "t"}, output={"mode": "append"})
    write(1)
    first = job.run()
    for day in 1, 2:
        write(day, crs=((), 0, pyproj.CRS(32632).to_cf()))
    grid = job.run()
    assert pyproj.CRS(grid.spatial_ref.attrs["crs_wkt"]).to_epsg() == 32632
    assert summary(grid)["steps"]["kept"] == 1
    np.testing.assert_allclose(grid.z, [first.z[0], first.z[0] + 1], atol=1e-9)
