"""Classes that are written as words, and angles in radians."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import rbfpipe
from rbfpipe import InputError
from rbfpipe.config.load import load
from rbfpipe.pipeline.plan import plan_job
from tests.pipeline.jobs import Job, flat, nodes, scatter, summary, table, warned

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
NEAREST = {"kernel": "nearest"}


def beds(words, seed=0, **more):
    points = scatter(120, seed)
    return table(points, np.array(words, object)[(points[:, 0] * len(words)).astype(int)], **more)


def nearest_words(frame, grid):
    return frame.z.to_numpy()[KDTree(frame[["x", "y"]]).query(nodes(grid))[1]]


def words_of(grid):
    meanings = dict(zip(grid.z.attrs["flag_values"], grid.z.attrs["flag_meanings"].split(), strict=True))
    return [meanings[code] for code in flat(grid)]


def test_words_are_stored_as_codes_with_their_meanings(tmp_path):
    one, other = beds(["sand", "silty clay", "NA"]), beds(["None", "M", "gravel", "-99"], seed=1)
    job = Job(tmp_path, one, method=NEAREST, input={"nodata": {"z": ["M", -99]}})
    job.write(other, "other.csv")
    grid = job.run()
    assert summary(grid)["values"]["z"]["classes"] == {"None": 1, "gravel": 2, "sand": 3, "silty clay": 4}
    assert summary(grid)["values"]["z"]["dropped_by"] == {
        'the missing mark "NA" of "z"': (one.z == "NA").sum(),
        'input.nodata of "z"': other.z.isin(["M", "-99"]).sum(),
    }
    present = pd.concat([one, other]).query("z not in ['NA', 'M', '-99']")
    assert words_of(grid) == [word.replace(" ", "_") for word in nearest_words(present, grid)]


@pytest.mark.slow
def test_words_in_memory_and_their_twins():
    frame = beds(["Sand", "sand", "a b", "a/b"]).astype({"z": "category"})
    grid = rbfpipe.to_grid(frame, ["x", "y"], ["z"], spacing=0.1, kernel="nearest")
    assert grid.z.attrs["flag_meanings"] == "Sand a_b a_b_3 sand"
    assert warned(grid, '"Sand" and "sand"')


@pytest.mark.slow
def test_an_append_keeps_the_codes_and_adds_new_words(tmp_path):
    job = Job(tmp_path, method=NEAREST, input={"time": "t"}, output={"mode": "append"})
    job.write(beds(["sand", "peat"], t="2024-01-01"), "1.csv")
    first = job.run()
    day = beds(["clay", "sand"], t="2024-01-02")
    job.write(day, "2.csv")
    grid = job.run()
    assert grid.z.attrs["flag_meanings"] == "peat sand clay"
    assert_array_equal(grid.z[0], first.z[0])
    assert words_of(grid.isel(time=1)) == list(nearest_words(day, grid))

    job.write(beds([1, 2], t="2024-01-03"), "3.csv")
    with pytest.raises(InputError, match=r"numbers in .*3.csv, but words such as \"peat\" in the store"):
        job.run()


@pytest.mark.slow
def test_words_cannot_be_appended_to_numbers(tmp_path):
    job = Job(tmp_path, method=NEAREST, input={"time": "t"}, output={"mode": "append"})
    job.write(beds([1, 2, "none"], t="2024-01-01"), "1.csv")
    job.write(beds(["none"], t="2024-01-01"), "gaps.csv")
    assert set(flat(job.run())) == {1, 2}
    job.write(beds(["clay"], t="2024-01-02"), "2.csv")
    with pytest.raises(InputError, match="numbers in the store"):
        job.run()


@pytest.mark.slow
def test_a_mark_for_missing_numbers_may_be_a_class_even_alone_in_its_file(tmp_path):
    one, other = beds(["SD", "ND", "Na"]), beds(["none"], seed=1)
    job = Job(tmp_path, method=NEAREST)
    job.write(one, "a.csv")
    assert plan_job(load(job.config()).config)["input"]["points"] == len(one)
    job.write(other, "b.csv")
    grid = job.run()
    assert words_of(grid) == list(nearest_words(pd.concat([one, other]), grid))


@pytest.mark.slow
def test_the_fill_value_of_netcdf_strings_is_no_class(tmp_path):
    job = Job(tmp_path, method=NEAREST)
    data = xr.Dataset({name: ("n", column.to_numpy()) for name, column in beds(["UNSET", "a", "b"]).items()})
    data.z.attrs["missing_value"] = "UNSET"
    data.to_netcdf(tmp_path / "in" / "a.nc")
    assert job.run().z.attrs["flag_meanings"] == "a b"


@pytest.mark.slow
def test_an_append_mends_steps_that_took_radians_for_degrees(tmp_path):
    points = scatter(300)
    job = Job(tmp_path, method={"transform": "angle"}, input={"time": "t"}, output={"mode": "append"})
    job.write(table(points, phases(points), t="2024-01-01"), "1.csv")
    assert job.run().z.max() > 300
    job.write(table(points, phases(points), t="2024-01-02"), "2.csv")
    grid = job.run(input={"units": {"z": "rad"}})
    assert_array_equal(grid.z[0], grid.z[1])
    assert grid.z.max() <= 2 * np.pi


def test_words_among_numbers_are_refused(tmp_path):
    job = Job(tmp_path, method=NEAREST)
    job.write(beds([1, 2, "2a"]), "a.csv")
    with pytest.raises(InputError, match=r'a.csv.*"2a"'):
        job.run()
    job.write(beds([1, 2]), "a.csv")
    job.write(beds(["M"]), "b.csv")
    with pytest.raises(InputError, match=r'numbers in .*a.csv, but words such as "M" in .*b.csv'):
        job.run()


def phases(points):
    return np.angle(np.exp(1j * (9 * points[:, 0] + 3 * points[:, 1])))


@pytest.mark.parametrize("sampling", ["point", pytest.param("mean", marks=pytest.mark.slow)])
def test_an_angle_in_radians_gives_the_map_that_it_gives_in_degrees(tmp_path, sampling):
    points = scatter(300)
    frame = table(points, phases(points), s=0.01).assign(d=np.degrees(phases(points)), ds=np.degrees(0.01))
    grid = Job(
        tmp_path,
        frame,
        input={"values": ["z", "d"], "units": {"z": "rad"}, "sigma": {"z": "s", "d": "ds"}},
        grid={"spacing": 0.1, "bounds": [[0.1, 0.9]] * 2, "sampling": sampling},
        method={"transform": "angle", "smoothing": 0.01},
        output={"layers": ["std", "gradient"]},
    ).run()
    assert np.abs(np.angle(np.exp(1j * (flat(grid) - phases(nodes(grid)))))).max() < 0.03
    for layer in "", "_std", "_dx":
        assert_allclose(np.degrees(grid[f"z{layer}"]), grid[f"d{layer}"], rtol=1e-4)
    errors = {name: entry["validation"]["rmse"] for name, entry in summary(grid)["values"].items()}
    assert np.degrees(errors["z"]) == pytest.approx(errors["d"], rel=1e-3)
    assert not warned(grid, "radians")


@pytest.mark.slow
def test_degrees_that_look_like_radians_get_a_warning(tmp_path):
    points = scatter(100)
    grid = Job(tmp_path, table(points, phases(points)), method={"transform": "angle"}).run()
    assert warned(grid, "input.units: {z: radians}")
