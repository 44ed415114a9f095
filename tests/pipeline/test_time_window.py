"""`input.time_window`: a drifting wave, seen at each place at another moment."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

import rbfpipe
from rbfpipe import InputError
from rbfpipe.config.load import load
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.plan import plan_job
from tests.pipeline.jobs import Job, assert_same_bits, nodes, scatter, shrink, summary, table, warned

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
START, HOUR = pd.Timestamp("2024-03-01"), pd.Timedelta("1h")
WINDOW = {"time": "t", "time_step": "2h", "time_window": "3h"}


def truth(x, y, hours, pace=0.3):
    return np.sin(5 * x + 1) * np.cos(4 * y) * np.cos(pace * hours) + np.cos(5 * x) * np.sin(pace * hours)


def floats(count=600, first=0, last=24, seed=0, pace=0.3):
    x, y, share = scatter(count, seed, 3).T
    hours = np.floor((first + (last - first) * share) * 4) / 4  # so that some lie on the windows' very ends
    return table(np.c_[x, y], truth(x, y, hours, pace), t=START + hours * HOUR)


def hours_of(times):
    return np.asarray((times - START.to_datetime64()) / HOUR.to_timedelta64())


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, floats(), input=WINDOW, grid={"spacing": 0.1}, method={"time_scale": 0.07})


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(1, 12), st.integers(1, 30))
def test_slices_lie_wholly_inside_or_outside_a_window_and_have_one_owner(step, window):
    clock, times, steps = Clock(step, window), np.arange(-60, 60), step * np.arange(-100, 100)[:, None]
    slices, inside = clock.stretch_of(times), abs(times - steps) <= window
    np.testing.assert_array_equal(abs(slices - steps) <= window, inside)
    np.testing.assert_array_equal(clock.is_own(slices - steps), clock.is_own(times - steps))
    np.testing.assert_array_equal((clock.is_own(times - steps) & inside).sum(axis=0), inside.any(axis=0))


@pytest.mark.parametrize(("step", "window"), [("2h", 3), ("6h", 2), (None, 3)])
def test_each_step_is_the_global_fit_to_its_window(job, step, window):
    job.write(frame := floats(last=24 if step else 5, count=600 if step else 150))
    grid = job.run(input={"time_step": step, "time_window": f"{window}h"}, method={"patch_points": 300})
    targets, hours, used = nodes(grid), hours_of(frame.t), False
    for now, found in zip(hours_of(grid.time.values), grid.z.values, strict=True):
        used |= (near := abs(hours - now) <= window)
        surface = RBFInterpolator(np.c_[frame.x, frame.y, 0.07 * (hours - now)][near], frame.z[near])
        np.testing.assert_allclose(found.ravel(), surface(np.c_[targets, 0 * targets[:, 0]]), atol=1e-8)
    rows = summary(grid)["rows"]
    assert rows["used"] + rows["outside_window"] == rows["read"] and rows["merged"] == 0
    assert 0 <= used.sum() - rows["used"] < 0.05 * len(frame)  # the last step owns no later bin


@pytest.mark.slow
def test_the_scale_is_tuned_and_reported_and_std_is_honest(job):
    found = []
    for pace in 0.03, 0.3:
        frame = floats(900, pace=pace)
        job.write(frame.assign(z=frame.z + np.random.default_rng(0).normal(0, 0.03, 900)))
        sections = {"method": {"time_scale": None, "kernel": None}, "output": {"layers": ["std"]}}
        grid = job.run(input={"time_window": "6h"}, **sections)
        found.append(summary(grid)["method"]["time_scale"])
    exact = truth(grid.x.values, grid.y.values[:, None], hours_of(grid.time.values)[:, None, None])
    misses = abs(grid.z - exact - np.random.default_rng(1).normal(0, 0.03, exact.shape))
    assert 0.9 < (misses < 1.96 * grid.z_std).mean() < 0.99
    assert 0.02 < found[1] < 0.15 and found[1] > 3 * found[0]  # the pace over the wavenumber is 0.06
    assert_same_bits(job.run(input={"time_window": "6h"}, method=summary(grid)["method"])[["z"]], grid[["z"]])
    binned = job.run(input={"time_window": None}, **sections)
    assert abs(grid.z - exact).mean() < 0.4 * abs(binned.z - exact).mean()


@pytest.mark.slow
def test_an_append_computes_the_steps_whose_windows_changed(job):
    job.sections["output"]["mode"] = "append"
    job.run()
    for name, frame, computed, total in [
        ("late", floats(20, 11.25, 12.75, 1), 3, 12),  # the steps at 10, 12 and 14 h
        ("next", floats(100, 24, 30, 2), 4, 15),
        ("after a gap", floats(100, 44, 46, 3), 4, 23),  # two steps of the gap reach back, and one ahead
        ("late", floats(20, 11.25, 12.75, 4), 3, 23),
    ]:
        job.write(frame, f"{name}.parquet")
        grid = job.run()
        assert summary(grid)["steps"] == {
            "total": total,
            "computed": computed,
            "kept": summary(grid)["steps"]["kept"],
        }
        assert_same_bits(grid, job.run(output={"mode": "replace", "path": str(job.folder / "full.zarr")}))
    assert warned(grid, "late") == [] and np.isnan(grid.z).all(["x", "y"]).sum() == 4
    (job.folder / "in" / "points.parquet").unlink()
    job.write(floats(20, 24, 25, 5), "more.parquet")
    assert warned(job.run(), "points.parquet is gone")


@pytest.mark.slow
def test_an_append_keeps_the_tuned_scale(job):
    job.sections = job.config(method={"time_scale": None}, output={"mode": "append"})
    method = summary(job.run())["method"]
    job.write(floats(300, 24, 30, 2, pace=3), "next.parquet")
    full = job.run(method=method, output={"mode": "replace", "path": str(job.folder / "full.zarr")})
    assert_same_bits(job.run(), full)


@pytest.mark.slow
def test_chunks_files_order_and_memory_do_not_matter(job, monkeypatch):
    job.write(frame := floats(3000, last=6))
    job.sections = job.config(method={"time_scale": None}, output={"layers": ["std", "gradient"]})
    whole = job.run()
    job.write(frame[:1000:-1]), job.write(frame[:1001], "more.parquet")
    shrink(monkeypatch)
    xr.testing.assert_allclose(job.run(output={"chunks": [4, 7]}), whole, atol=1e-9)


def test_fixed_stations_are_exact_and_a_plane_in_space_and_time_is_reproduced():
    places = np.tile(scatter(40), (30, 1))
    hours = np.repeat(np.arange(30), 40)
    frame = table(places, 2 * places[:, 0] - places[:, 1] + 0.3 * hours, t=START + hours * HOUR)
    given = {"time": "t", "time_window": "2h", "time_scale": 0.1, "kernel": "cubic", "dtype": "float64"}
    grid = rbfpipe.to_grid(frame, ["x", "y"], ["z"], spacing=0.25, layers=["gradient"], **given)
    np.testing.assert_allclose(
        grid.z - 2 * grid.x + grid.y, 0.3 * np.arange(30)[:, None, None] + 0 * grid.z, atol=1e-9
    )
    np.testing.assert_allclose(grid.z_dy, -1, atol=1e-8)


@pytest.mark.slow
def test_masks_go_by_distance_in_space(job):
    job.write(frame := floats(60).eval("x = x / 2"))
    grid = job.run(grid={"max_distance": 0.15}, method={"time_scale": 5.0}, output={"layers": ["distance"]})
    for now, found in zip(hours_of(grid.time.values), grid.z_distance.values, strict=True):
        distances = KDTree(frame[["x", "y"]][abs(hours_of(frame.t) - now) <= 3]).query(nodes(grid))[0]
        np.testing.assert_allclose(found.ravel(), np.where(distances <= 0.15, distances, np.nan))
    assert (
        np.isfinite(job.run(grid={"hull": True}).z).any(["time", "y"]).values.tolist()
        == [False] + [True] * 4 + [False] * 6
    )


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["warn", "drop"])
def test_a_blunder_is_listed_once_and_leaves_every_window(job, rule):
    job.write(frame := floats(2000, last=12))
    clean = job.run()
    frame.loc[k := np.argmin(np.hypot(frame.x - 0.5, frame.y - 0.5) + abs(hours_of(frame.t) - 5)), "z"] = 50
    job.write(frame)
    grid = job.run(input={"outliers": rule}, output={"outliers": str(job.folder / "suspects.csv")})
    assert pd.read_csv(job.folder / "suspects.csv").x.tolist() == pytest.approx([frame.x[k]])
    assert summary(grid)["rows"]["used"] == 2000 - (rule == "drop")
    assert (abs(grid.z - clean.z).max() < 0.05) == (rule == "drop")


@pytest.mark.parametrize(
    "sections",
    [
        {"input": {"reduce": {"spacing": 0.05}}},
        {"grid": {"sampling": "mean"}},
        {"input": {"crs": 4326}, "method": {"time_scale": 7000.0}},
        pytest.param({"method": {"axis_scale": "auto", "time_scale": None}}, marks=pytest.mark.slow),
    ],
)
def test_with_other_keys(job, sections):
    job.write(floats(4000, last=8))
    grid = job.run(**sections)
    exact = truth(grid.x.values, grid.y.values[:, None], hours_of(grid.time.values)[:, None, None])
    assert abs(grid.z - exact).mean() < 0.025


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"input": {"time": None, "time_step": None}}, "input.time_window: needs input.time"),
        ({"input": {"time_window": None}}, "method.time_scale: needs input.time_window"),
        ({"input": {"line": "cruise"}}, "input.line: would take change within"),
        ({"input": {"time_window": "soon"}}, "input.time_window"),
    ],
)
def test_refusals(job, sections, message):
    with pytest.raises(InputError, match=message):
        job.run(**sections)


@pytest.mark.parametrize("step", [None, "10s"])
def test_windows_over_thousands_of_times_are_refused_by_plan_and_run_alike(tmp_path, step):
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(20 * np.arange(1000), "s")
    job = Job(
        tmp_path,
        table(scatter(1000), t=times),
        input={"time": "t", "time_window": "1D", "time_step": step},
        cluster={"memory": "1GB", "workers": 1},
    )
    with pytest.raises(
        InputError, match=r"input.time_window: .* 1,000 different times.*input.time_step"
    ) as run:
        job.execute()
    with pytest.raises(InputError) as plan:
        plan_job(load(job.config()).config)
    assert str(plan.value) == str(run.value)
