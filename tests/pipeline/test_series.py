"""Many fields on one mesh: the scan of frames equals that of rows, and weights equal the patches."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rbfpipe
from rbfpipe.pipeline.stages import scan
from rbfpipe.pipeline.stages.series import find, weigh
from tests.pipeline.jobs import Job, assert_same_bits, scatter, summary, warned, wave

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow

STEPS = 50


def model(steps=STEPS, first=0, count=500, dtype=float):
    """A moving wave on a mesh with a few repeated positions."""
    x, y = scatter(count).T
    x[:5], y[:5] = x[5:10], y[5:10]
    days = np.arange(first, first + steps)
    z = 3 + wave(x + days[:, None] / 20, y) + np.arange(count) % 2 / 1000
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    return xr.Dataset(
        {"z": (("time", "cell"), z.astype(dtype))}, {"x": ("cell", x), "y": ("cell", y), "time": time}
    )


def with_levels(data):
    """Each level has its own coast, and a second variable has no levels."""
    depth = xr.DataArray([0.1, 0.3], {"depth": [0.1, 0.3]})
    return data.assign(z=(data.z + depth).where(np.hypot(data.x - 0.5, data.y - 0.5) > depth), top=2 * data.z)


def job_of(folder, data, **sections):
    job = Job(folder, **sections | {"input": {"time": "time"} | sections.get("input", {})})
    data.to_netcdf(folder / "in" / "a.nc")
    return job


def by_patches(job, monkeypatch, **sections):
    with monkeypatch.context() as patch:
        patch.setattr(find, "FEWEST_FIELDS", 10**9)
        patch.setattr(scan, "may_have_frames", lambda config: False)
        return job.run(**sections | {"output": {"path": str(job.folder / "patches.zarr")}})


LEVELS = {"input": {"over": ["depth"], "values": ["z", "top"]}, "grid": {"keep_missing": True}}
CASES = {
    "plain": {},
    "levels": LEVELS,
    "sphere": {"input": {"crs": 4326}, "method": {"kernel": "quintic", "degree": 3}},
    "log and clip": {"method": {"transform": "log", "clip": {"max": 4}}},
    "masks": {"grid": {"hull": True, "max_distance": 0.03}},
    "pooled": {"method": {"smoothing": 1.0}},
    "scaled": {"method": {"axis_scale": [1, 3]}, "input": {"merge_distance": 0.02}},
    "shards": {"grid": {"spacing": 0.004}, "output": {"chunks": [64, 64], "shards": "auto"}},
}


@pytest.mark.parametrize("case", [one if one == "levels" else pytest.param(one, marks=slow) for one in CASES])
def test_weights_give_the_grid_and_the_summary_of_the_patches(case, tmp_path, monkeypatch):
    monkeypatch.setattr(weigh, "_PART_TARGETS", 1000)
    # The two paths draw different holes. A limit on the error makes them draw enough to agree.
    sections = CASES[case] | {"output": CASES[case].get("output", {}) | {"max_rmse": {"z": 10}}}
    job = job_of(tmp_path, with_levels(model()) if case == "levels" else model(), **sections)
    grid, expected = job.run(), by_patches(job, monkeypatch)
    assert summary(grid)["by_weights"] > STEPS / 2 and "by_weights" not in summary(expected)
    xr.testing.assert_allclose(grid, expected, rtol=1e-7 if case == "sphere" else 1e-9)
    found, wanted = (summary(one)["values"]["z"] for one in (grid, expected))
    for key in "rows", "filled", "clipped", "masked_share", "method":
        assert found[key] == wanted[key]
    # Not the RMSE, which one hole in a corner can double.
    assert found["validation"]["mae"] == pytest.approx(wanted["validation"]["mae"], rel=0.2)


@slow
def test_barriers_and_listed_targets(tmp_path, monkeypatch):
    (tmp_path / "fault.geojson").write_text(
        json.dumps({"type": "LineString", "coordinates": [[0.4, -1], [0.4, 2]]})
    )
    pd.DataFrame(scatter(200, 1), columns=["x", "y"]).to_csv(tmp_path / "targets.csv")
    targets = {"points": str(tmp_path / "targets.csv"), "spacing": None, "bounds": None}
    job = job_of(tmp_path, model(), grid=targets, method={"barriers": str(tmp_path / "fault.geojson")})
    grid = job.run()
    assert summary(grid)["by_weights"]
    xr.testing.assert_allclose(grid, by_patches(job, monkeypatch), rtol=1e-9)


@slow
def test_a_tuned_method_is_linear_and_its_printed_form_gives_the_same_grid(tmp_path, monkeypatch):
    job = job_of(tmp_path, model(), method={"kernel": "auto"})
    grid = job.run()
    assert summary(grid)["by_weights"]
    assert_allclose(grid.z, by_patches(job, monkeypatch, method=summary(grid)["method"]).z, rtol=1e-7)


@slow
@pytest.mark.parametrize(
    "sections",
    [
        {"method": {"local_anisotropy": 2}},
        {"method": {"clip": "local"}},
        {"method": {"kernel": "gaussian", "epsilon": 0.01}},
        {"input": {"outliers": "drop"}},
        {"input": {"duplicates": "median"}},
        {"input": {"time_step": "2D"}},
        {"output": {"layers": ["std"]}},
    ],
    ids=str,
)
def test_what_is_not_linear_takes_the_patches(sections, tmp_path, monkeypatch):
    job = job_of(tmp_path, model(), **sections)
    grid = job.run()
    assert "by_weights" not in summary(grid)
    assert_same_bits(grid, by_patches(job, monkeypatch))


@slow
def test_a_bad_step_among_the_followers_stops_the_run_and_a_gross_blunder_is_named(tmp_path):
    data = model()
    data.z[31] = float(data.z[31].mean()) + 0.2 * np.random.default_rng(0).normal(size=500)
    data.z[17, 100] = 9999
    job = job_of(tmp_path, data)
    assert "2020-01-18" in warned(job.run(), "suspect")[0]
    with pytest.raises(rbfpipe.QualityError, match="2020-02-01"):
        job.run(output={"max_rmse": {"z": 0.1}})


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(float, marks=slow)])
def test_frames_are_scanned_as_their_rows_are(dtype, tmp_path, monkeypatch):
    data = with_levels(model(steps=3, dtype=dtype)).astype(dtype)
    data.z[1, :7] = -99
    data.z.attrs["valid_max"] = 4.5
    job = job_of(tmp_path, data, input=LEVELS["input"] | {"nodata": [-99]}, grid=LEVELS["grid"])
    grid, expected = job.run(), by_patches(job, monkeypatch)
    assert_same_bits(grid, expected)
    assert summary(grid)["values"] == summary(expected)["values"]
    ledgers = [
        json.loads(path.read_text())["sources"]["files"] for path in tmp_path.glob("*.zarr/z/*ledger.json")
    ]
    assert ledgers[0] == ledgers[1]


@slow
def test_frames_with_a_missing_position_or_time(tmp_path, monkeypatch):
    data = model(steps=3)
    data.x.values[20] = np.nan
    job = job_of(tmp_path, data)
    model(steps=2, first=3).assign_coords(time=pd.to_datetime(["2020-02-01", None])).to_netcdf(
        tmp_path / "in/b.nc"
    )
    grid, expected = job.run(), by_patches(job, monkeypatch)
    assert_same_bits(grid, expected)
    assert summary(grid)["rows"] == summary(expected)["rows"]


@slow
def test_files_of_one_step_and_of_another_order_and_appends(tmp_path, monkeypatch):
    job = Job(tmp_path, input={"time": "time"}, output={"mode": "append"})
    for day in range(STEPS):
        model(steps=1, first=day).isel(time=0).to_netcdf(tmp_path / "in" / f"{day}.nc")
    model(steps=2, first=STEPS).isel(cell=slice(None, None, -1)).to_netcdf(tmp_path / "in" / "reversed.nc")
    assert summary(job.run())["by_weights"]
    model(first=STEPS + 2).to_netcdf(tmp_path / "in" / "later.nc")
    grid = job.run()
    assert summary(grid)["by_weights"] and summary(grid)["steps"]["kept"] == STEPS + 2
    assert summary(grid)["rows"]["unchanged"] == 0
    xr.testing.assert_allclose(grid, by_patches(job, monkeypatch), rtol=1e-9)


@slow
@pytest.mark.parametrize("stage", ["weights", "apply weights"])
def test_a_resumed_run_and_worker_processes_change_no_bit(stage, tmp_path):
    job = job_of(tmp_path, model(steps=300))
    job.interrupt(stage)
    resumed = job.run()
    cluster = {"processes": True, "workers": 2} if stage == "weights" else {"threads": 1}
    assert_same_bits(resumed, job.run(cluster=cluster, output={"path": str(tmp_path / "other.zarr")}))


@slow
def test_followers_get_the_method_of_their_slice(tmp_path, monkeypatch):
    data = model()
    noise = xr.DataArray(np.random.default_rng(0).normal(0, 0.3, data.z.shape), dims=data.z.dims)
    data["z"] = xr.concat([data.z, data.z + noise], "member")
    job = job_of(tmp_path, data, input={"over": ["member"]}, method={"kernel": None})
    grid = job.run()
    assert summary(grid)["by_weights"] and summary(grid)["method"]["per_slice"]
    assert_allclose(grid.z, by_patches(job, monkeypatch, method=summary(grid)["method"]).z, rtol=1e-7)
