"""`input.duplicates: last`. The oracle is a run on the rows that pandas keeps."""

import numpy as np
import pandas as pd
import pytest

from rbfpipe import to_grid
from tests.pipeline.jobs import UNIT_SQUARE, Job, scatter, shrink, summary, table

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
LAST = {"duplicates": "last", "outliers": "keep"}
DAYS = pd.date_range("2024-01-01", periods=3)


def readings(points, seed, **more):
    """Random values at the stations, which have numbers."""
    return table(points, np.random.default_rng(seed).random(len(points)), station=range(len(points)), **more)


def assert_last_wins(grid, frames, name="z", **source):
    rows = pd.concat(frames).dropna(subset=name)
    kept = rows.drop_duplicates(["station", "t"] if "t" in rows else "station", keep="last")
    settings = {"spacing": 0.025, "bounds": UNIT_SQUARE, "kernel": "thin_plate_spline", "dtype": "float64"}
    expected = to_grid(kept, coords=["x", "y"], values=[name], outliers="keep", **settings, **source)
    np.testing.assert_allclose(grid[name], expected[name], atol=1e-7)


def test_the_listed_order_of_the_files_counts_and_an_empty_cell_corrects_nothing(tmp_path):
    points = scatter(60)
    first = readings(points, 1, w=1.0)
    fixes = pd.concat([readings(points, 2, w=2.0)[:30], readings(points, 3, w=np.nan)[20:40]])
    job = Job(tmp_path, input=LAST | {"values": ["z", "w"]})
    job.write(first, "b.csv")
    grid = job.run(input={"path": [str(tmp_path / "in"), str(job.write(fixes, "a.csv"))]})
    assert_last_wins(grid, [first, fixes])
    assert_last_wins(grid, [first, fixes], "w")
    assert summary(grid)["rows"]["merged"] == 50


@pytest.mark.slow
def test_near_points_across_buckets_at_steps_with_the_same_and_other_orders(tmp_path, monkeypatch):
    side = np.linspace(0, 1, 33)
    points = np.array(np.meshgrid(side, side)).reshape(2, -1).T  # on the borders of the buckets
    moved = [points + np.random.default_rng(seed).uniform(-1e-3, 1e-3, points.shape) for seed in range(3)]
    source = {"time": "t", "merge_distance": 0.005}
    table(np.concatenate(moved)).to_parquet(tmp_path / "targets.parquet")
    targets = {"points": str(tmp_path / "targets.parquet"), "spacing": None, "bounds": None}
    job, frames = Job(tmp_path, input=LAST | source, grid=targets), []
    for number, day in enumerate(DAYS):
        rows = pd.concat(
            [readings(own, 3 * number + seed, t=day) for seed, own in enumerate(moved)], ignore_index=True
        )
        frames.append(rows.sample(frac=1, random_state=number // 2))
        job.write(frames[-1][:2000], f"{number}a.parquet")
        job.write(frames[-1][2000:], f"{number}b.parquet")
    shrink(monkeypatch)
    grid = job.run()
    assert job.stages["mend"][1] > 0
    assert summary(grid)["rows"]["used"] == len(DAYS) * len(points)
    for values, frame in zip(grid.z.values, frames, strict=True):
        kept = frame.drop_duplicates("station", keep="last")  # the exact surface passes through these
        np.testing.assert_allclose(values[kept.index], kept.z, atol=1e-8)


@pytest.mark.slow
def test_an_append_follows_every_change_of_order(tmp_path):
    points = scatter(40)
    job = Job(tmp_path, input=LAST | {"time": "t"}, output={"mode": "append"})
    frames = {}

    def write(name, *parts):
        frames[name] = pd.concat(parts)
        job.write(frames[name], f"{name}.csv")

    def append(names, computed):
        grid = job.run(input={"path": [str(tmp_path / "in" / f"{name}.csv") for name in names]})
        assert summary(grid)["steps"]["computed"] == computed
        assert_last_wins(grid, [frames[name] for name in names], time="t")

    old = [readings(points, seed, t=day) for seed, day in enumerate(DAYS)]
    one, other = (readings(points, seed, t=DAYS[1])[:10] for seed in (5, 6))
    write("b", *old[:2])
    append("b", 2)
    write("a", one, other)
    append("ba", 1)
    write("b", readings(points, 7, t=DAYS[1]), old[0])  # it still comes before the correction
    write("c", old[2])
    append("bac", 2)
    write("a", other, one)
    append("bac", 1)
    append("cab", 1)
    assert job.execute(input={"path": str(tmp_path / "in")})["up_to_date"]  # c shares no step with the others
