"""`input.over`: each slice is fitted alone, and the store keeps the dimensions with their labels."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import rbfpipe
from rbfpipe.config.load import load
from rbfpipe.export import export
from rbfpipe.pipeline.plan import plan_job
from rbfpipe.report.page import render_report
from tests.pipeline.jobs import Job, assert_same_bits, scatter, shrink, summary, table, warned, wave

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow

LEVELS = np.array([1000, 850.5, 0.1], np.float32)
MEMBERS = ["r2", "r10", "Ø1"]
VALUES = {"values": ["t", "ps", "w"], "time": "time", "over": ["member", "lev", "half"]}


def model(day=1, days=2):
    """Planes, which every method reproduces. Three variables have three sets of dimensions."""
    x, y = scatter(150).T
    data = xr.Dataset(
        coords={
            "x": ("cell", x),
            "y": ("cell", y),
            "time": pd.date_range(f"2020-01-{day}", periods=days),
            "member": MEMBERS,
            "lev": ("lev", LEVELS, {"units": "hPa"}),
        }
    )
    return data.assign(truth(data)).assign_coords(lev=data.lev)


def truth(data):
    plane = data.x + 2 * data.y + data.time.dt.day
    members = xr.DataArray([0.0, 30, 10], {"member": MEMBERS})
    return {
        "t": (plane + members + xr.DataArray(LEVELS, {"lev": LEVELS})).transpose("lev", ..., "member"),
        "ps": plane,
        "w": plane * xr.DataArray([1.0, -1.0], dims="half"),
    }


def model_job(folder, **sections):
    job = Job(folder, input=VALUES, grid={"spacing": 0.1}, **sections)
    model().to_netcdf(folder / "in" / "1.nc")
    return job


def assert_right(grid):
    for name, expected in truth(grid).items():
        difference = grid[name] - expected
        assert difference.size == grid[name].size == expected.size  # the labels align
        assert abs(difference).max(skipna=False) < 1e-8


@pytest.mark.parametrize(
    "output", [{}, *(pytest.param(one, marks=slow) for one in ({"zarr_format": 2}, {"shards": "auto"}))]
)
def test_variables_keep_their_own_dimensions_and_coordinates(output, tmp_path):
    grid = model_job(tmp_path, output=output | {"layers": ["std"]}).run()
    assert grid.t.dims == grid.t_std.dims == ("time", "member", "lev", "y", "x")
    assert (grid.ps.dims, grid.w.dims) == (("time", "y", "x"), ("time", "half", "y", "x"))
    np.testing.assert_array_equal(grid.lev.values, LEVELS, strict=True)
    assert (grid.member.values.tolist(), grid.half.values.tolist()) == (MEMBERS, [0, 1])
    assert (grid.lev.units, grid.lev.positive) == ("hPa", "down")
    assert_right(grid)
    rows = summary(grid)["values"]["ps"]["rows"]
    assert rows["read"] == rows["used"] == 300 and not rows["missing"]


@slow
def test_an_append_takes_the_same_slices_and_refuses_new_ones(tmp_path):
    job = model_job(tmp_path, output={"mode": "append"})
    job.run()
    model(day=3).isel(lev=[2, 0, 1]).to_netcdf(tmp_path / "in" / "3.nc")
    grid = job.run()
    assert summary(grid)["steps"] == {"total": 4, "computed": 2, "kept": 2}
    assert_right(grid)
    model(day=5).assign_coords(member=["r2", "r10", "r11"]).to_netcdf(tmp_path / "in" / "5.nc")
    for attempt in job.run, lambda: plan_job(load(job.config()).config):
        with pytest.raises(rbfpipe.InputError, match='it has no member "r11"'):
            attempt()


@slow
def test_a_corrected_label_is_a_change(tmp_path):
    frame = table(scatter(100), t="2020-01-01")
    both = [frame.assign(kind="a"), frame.assign(kind="b", z=frame.z + 1)]
    job = Job(tmp_path, pd.concat(both), input={"time": "t", "over": ["kind"]}, output={"mode": "append"})
    job.run()
    job.write(pd.concat([both[0].assign(kind="b"), both[1].assign(kind="a")]))
    assert_allclose(job.run().z.diff("kind"), -1)


@slow
def test_files_of_one_level_each_are_joined(tmp_path):
    job = Job(tmp_path, input=VALUES | {"values": ["t", "ps"], "over": ["member", "lev"]})
    for number in range(3):
        model().isel(lev=number).to_netcdf(tmp_path / "in" / f"{number}.nc")
    grid = job.run()
    np.testing.assert_array_equal(grid.lev.values, np.sort(LEVELS), strict=True)
    assert abs(grid.t - truth(grid)["t"]).max(skipna=False) < 1e-8
    assert abs(grid.ps - truth(grid)["ps"]).max(skipna=False) < 1e-8


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10", "2.50", "2.5", "1e1", "-3"], [-3, 2.5, 10]),
        pytest.param(["r10", "r2", " r2", "=b", "=b"], ["=b", "r2", "r10"], marks=slow),
        pytest.param(["7", "007", "07", "7", "7"], ["007", "07", "7"], marks=slow),
    ],
)
def test_the_labels_of_a_column(cells, expected, tmp_path):
    frames = [table(scatter(80, seed), kind=cell) for seed, cell in enumerate([*cells, ""])]
    job = Job(tmp_path, input={"over": ["kind"]})
    job.write(pd.concat(frames).sample(frac=1, random_state=0), "a.csv")
    grid = job.run()
    assert grid.kind.values.tolist() == expected
    assert summary(grid)["rows"]["missing"] == 80
    assert abs(grid.z - wave(grid.x, grid.y)).mean() < 0.02


@slow
def test_each_slice_is_as_if_alone_also_out_of_core(tmp_path, monkeypatch):
    frames = {depth: table(scatter(1500, depth), depth=depth).eval(f"z = z * {depth}") for depth in (5, 200)}
    alone = [Job(tmp_path / str(depth), frame).run() for depth, frame in frames.items()]
    shrink(monkeypatch)
    grid = Job(tmp_path / "both", pd.concat(frames.values()), input={"over": ["depth"]}).run()
    assert_allclose(grid.z, [one.z for one in alone], atol=1e-9)


@slow
def test_findings_name_their_slice(tmp_path):
    frames = [table(scatter(400), member=number) for number in range(5)]
    frames[3].loc[7, "z"] = 50
    frames[3]["z"] += np.random.default_rng(0).normal(0, 0.5, 400)
    listed = tmp_path / "suspects.csv"
    job = Job(tmp_path, pd.concat(frames), input={"over": ["member"]}, output={"outliers": str(listed)})
    grid = job.run()
    assert "member 3" in warned(grid, "suspect")[0] and "member 3" in warned(grid, "far higher")[0]
    assert summary(grid)["values"]["z"]["validation"]["worst_steps"][0]["slice"] == {"member": "3"}
    assert pd.read_csv(listed).member.tolist() == [3]
    with pytest.raises(rbfpipe.QualityError, match="member 3"):
        job.run(output={"max_rmse": {"z": 0.3}})


@slow
def test_the_report_the_exports_and_the_plan_know_the_dimensions(tmp_path):
    job = model_job(tmp_path)
    grid = job.run()
    assert render_report(str(job.store)).count("Map of") >= 3
    export(job.store, tmp_path / "a.nc")
    assert_right(xr.load_dataset(tmp_path / "a.nc"))
    export(job.store, tmp_path / "a.tif", ["t"])
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.descriptions[3] == "t time=2020-01-01 member=r10 lev=1000"
    assert plan_job(load(job.config()).config)["store"]["bytes"] == pytest.approx(grid.nbytes, rel=0.02)


@slow
def test_in_memory_as_from_a_file_and_with_dates_for_labels(tmp_path):
    keys = {"spacing": 0.1, "bounds": [[0, 1]] * 2, "kernel": "thin_plate_spline", "dtype": "float64"}
    keys |= {"time": "time", "over": VALUES["over"]}
    assert_same_bits(
        rbfpipe.to_grid(model(), ["x", "y"], VALUES["values"], **keys), model_job(tmp_path).run()
    )
    starts = model().rename(time="start")
    grid = rbfpipe.to_grid(starts, ["x", "y"], ["ps"], **keys | {"time": None, "over": ["start"]})
    np.testing.assert_array_equal(grid.start, starts.start)


def test_what_would_mix_slices_is_refused():
    def grid(data, **keys):
        return rbfpipe.to_grid(data, ["x", "y"], ["t"], spacing=1, time="time", **keys)

    with pytest.raises(rbfpipe.InputError, match=r'Add "member" to `over`'):
        grid(model(), over=["lev"])
    with pytest.raises(rbfpipe.InputError, match="repeated or missing labels"):
        grid(model().assign_coords(member=["a", "a", "b"]), over=["lev", "member"])
    with pytest.raises(rbfpipe.InputError, match="also a coordinate"):
        grid(model(), over=["x"])


def unlike_slices(count=1500):
    """Two slices are exact and smooth, and two are noisy."""
    noise = np.random.default_rng(0).normal(0, 0.3, (4, count)) * [[0], [1], [0], [1]]
    frames = [table(scatter(count), level=level) for level in range(4)]
    return pd.concat(frame.assign(z=frame.z + own) for frame, own in zip(frames, noise, strict=True))


def errors_by_slice(grid):
    return np.sqrt(((grid.z - wave(grid.x, grid.y)) ** 2).mean(["x", "y"])).values


@slow
def test_slices_that_clearly_need_their_own_method_get_it(tmp_path):
    frame = unlike_slices().assign(t="2020-01-01")
    job = Job(tmp_path, frame, input={"over": ["level"], "time": "t"}, method={"kernel": None})
    grid = job.run(output={"mode": "append", "layers": ["std"]})
    assert (errors_by_slice(grid) < [1e-3, 0.06, 1e-3, 0.06]).all()
    assert_allclose(grid.z_std[0, 1::2].median(), 0.3, rtol=0.2)
    method = summary(grid)["method"]
    assert [one["slices"] for one in method["per_slice"]] in ([["0", "2"]], [["1", "3"]])

    job.write(frame.assign(t="2020-01-02"), "later.parquet")
    appended = job.run(output={"mode": "append", "layers": ["std"]})
    assert_same_bits(appended.isel(time=0, drop=True), appended.isel(time=1, drop=True))
    stated = job.run(method=method, output={"path": str(tmp_path / "stated.zarr")})
    np.testing.assert_array_equal(stated.z, appended.z)


@slow
def test_like_slices_share_one_method(tmp_path):
    frames = [table(scatter(800, seed), level=seed) for seed in range(6)]
    frame = pd.concat(frames).eval("z = z * (1 + level)")
    frame["z"] += np.random.default_rng(0).normal(0, 0.1, len(frame)) * (1 + frame.level)
    grid = Job(tmp_path, frame, input={"over": ["level"]}, method={"kernel": None}).run()
    assert "per_slice" not in summary(grid)["method"]


def test_a_stated_method_for_some_slices(tmp_path):
    job = Job(tmp_path, unlike_slices(300), input={"over": ["level"]})
    grid = job.run(method={"per_slice": [{"slices": [1, 3.0], "smoothing": 0.1}]})
    assert (errors_by_slice(grid) < [0.02, 0.15, 0.02, 0.15]).all()
    with pytest.raises(rbfpipe.InputError, match='no slice "4" has points'):
        job.run(method={"per_slice": [{"slices": [4], "smoothing": 0.1}]})


@slow
def test_the_labels_of_several_files_keep_their_type(tmp_path):
    job = Job(tmp_path, input={"values": ["t"], "over": ["start", "lev"]})
    first, second = (model(day).isel(member=0).rename(time="start") for day in (1, 3))
    first.to_netcdf(tmp_path / "in" / "1.nc")
    second.assign_coords(lev=LEVELS.astype(float)).to_netcdf(tmp_path / "in" / "2.nc")
    grid = job.run()
    np.testing.assert_array_equal(grid.start, pd.date_range("2020-01-01", periods=4))
    np.testing.assert_array_equal(grid.lev.values, LEVELS, strict=True)
    assert grid.t.notnull().all() and not warned(grid, "Units are not converted")
