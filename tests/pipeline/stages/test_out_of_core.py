"""However the work is cut, the grid is the same."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy.spatial import KDTree

import rbfpipe
from examples.surveys import flight_lines
from rbfpipe.pipeline.stages.index import shuffle
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.sources import columns
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    flat,
    interpolated,
    nodes,
    scatter,
    shrink,
    summary,
    table,
    wave,
)


def clustered(count):
    random = np.random.default_rng(1)
    spread = 10.0 ** random.integers(-4, 0, (count, 1))
    return np.clip(
        scatter(5, 2)[random.integers(5, size=count)] + spread * random.normal(size=(count, 2)), 0, 1
    )


def tracks(count):
    along = scatter(count, 3)[:, 0]
    return np.column_stack([along, (np.arange(count) % 7 + 0.5) / 7 + 0.05 * np.sin(9 * along)])


@pytest.mark.parametrize(
    "layout",
    [pytest.param(scatter, marks=pytest.mark.slow), clustered, pytest.param(tracks, marks=pytest.mark.slow)],
)
def test_many_parts_equal_the_interpolator(tmp_path, monkeypatch, layout):
    frame = table(layout(6000))
    job = Job(tmp_path, frame, output={"layers": ["distance", "gradient"]})
    shrink(monkeypatch)
    unloads, unload = [], Index.unload
    monkeypatch.setattr(Index, "unload", lambda index: unloads.append(unload(index)))
    grid = job.run()
    assert "sort 2" in job.stages and job.stages["index"][1] > 10 and unloads

    surface, targets = rbfpipe.Interpolator(frame[["x", "y"]], frame.z), nodes(grid)
    np.testing.assert_array_equal(flat(grid), surface(targets))
    np.testing.assert_array_equal(flat(grid, "z_dy"), surface.gradient(targets)[:, 1])
    np.testing.assert_allclose(flat(grid, "z_distance"), KDTree(frame[["x", "y"]]).query(targets)[0], 1e-12)


@pytest.mark.parametrize("duplicates", ["mean", pytest.param("median", marks=pytest.mark.slow)])
def test_near_duplicates_merge_across_buckets(tmp_path, monkeypatch, duplicates):
    random, axis = np.random.default_rng(0), np.linspace(0, 1, 40)
    sites = np.column_stack([column.ravel() for column in np.meshgrid(axis, axis)])
    sites += random.uniform(-0.003, 0.003, sites.shape)
    site = np.repeat(np.arange(len(sites)), 3)
    frame = table(sites[site] + random.uniform(-0.002, 0.002, (len(site), 2)))
    frame["z"] += random.normal(0, 0.1, len(frame))
    job = Job(tmp_path, frame, input={"merge_distance": 0.006, "duplicates": duplicates})
    shrink(monkeypatch)
    grid = job.run()
    assert "mend" in job.stages and summary(grid)["rows"]["merged"] == 2 * len(sites)

    merged = frame.groupby(site).agg({"x": "mean", "y": "mean", "z": duplicates})
    merged[["x", "y"]].to_parquet(tmp_path / "sites.parquet")
    at_sites = {"grid": {"points": str(tmp_path / "sites.parquet"), "spacing": None, "bounds": None}}
    np.testing.assert_allclose(flat(job.run(**at_sites)), merged.z, atol=1e-9)
    monkeypatch.undo()
    assert_same_bits(grid, job.run(output={"path": str(tmp_path / "whole.zarr")}))


@pytest.mark.slow
def test_automatic_merging_across_buckets(tmp_path, monkeypatch):
    lattice = Lattice.around(np.zeros(2), np.ones(2))
    border, heights = lattice.corner[0] + lattice.side / 2, np.linspace(0.1, 0.9, 20)
    twins = [np.column_stack([np.full(20, border + side), heights]) for side in (-1e-11, 1e-11)]
    frame = table(np.vstack([[[0, 0], [1, 1]], scatter(4000), *twins]))
    frame.loc[len(frame) - 20 :, "z"] += 0.01
    job = Job(tmp_path, frame)
    shrink(monkeypatch)
    grid = job.run()
    assert "mend" in job.stages and summary(grid)["rows"]["merged"] == 20
    np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(grid)))


@pytest.mark.slow
@pytest.mark.parametrize("stray", [(1e3, 1e3), (-1e3, 0.5)])
def test_a_stray_point_does_not_stall_the_shuffle(tmp_path, monkeypatch, stray):
    frame = table(np.vstack([scatter(3000), stray]))
    shrink(monkeypatch)

    def watch(stage, *_):
        assert stage != "sort 9"

    grid = Job(tmp_path, frame).run(watch=watch)
    np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(grid)))


def test_more_repeats_of_one_point_than_a_bucket_holds(tmp_path, monkeypatch):
    frame = table(np.vstack([scatter(500), np.full((2000, 2), 0.5)]))
    shrink(monkeypatch)
    grid = Job(tmp_path, frame).run()
    assert summary(grid)["rows"]["used"] == 501
    np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(grid)))


@pytest.mark.slow
def test_three_dimensions_in_parts(tmp_path, monkeypatch):
    points = scatter(3000, dim=3)
    frame = table(points[:, :2], wave(*points.T[:2]) * points[:, 2], h=100 * points[:, 2])
    scale = {"axis_scale": [1, 1, 0.01]}
    shrink(monkeypatch)
    box = {"spacing": [0.1, 0.125, 20], "bounds": [[0, 1], [0, 1], [0, 100]]}
    grid = Job(tmp_path, frame, input={"coords": ["x", "y", "h"]}, grid=box, method=scale).run()
    assert grid.z.dims == ("h", "y", "x")
    expected = rbfpipe.Interpolator(frame[["x", "y", "h"]], frame.z, **scale)(nodes(grid, "x", "y", "h"))
    np.testing.assert_array_equal(flat(grid), expected)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A job of several tiles with every layer, its points and its grid."""
    frame = table(np.vstack([tracks(2000), scatter(1000)]))
    output = {"layers": ["std", "distance", "gradient"], "chunks": [70, 60]}
    grid = {"spacing": 0.008, "max_distance": 0.03, "hull": True}
    job = Job(tmp_path_factory.mktemp("survey"), frame, grid=grid, output=output)
    return job, frame, job.run()


@pytest.mark.slow
@pytest.mark.parametrize(
    "cluster",
    [
        {"threads": 1},
        {"workers": 2, "threads": 2},
        {"memory": "610MB"},
        {"processes": True, "workers": 2},
    ],
    ids=str,
)
def test_any_cluster_gives_the_same_bits(survey, tmp_path, cluster):
    job, _, expected = survey
    assert_same_bits(job.run(cluster=cluster, output={"path": str(tmp_path / "a.zarr")}), expected)


@pytest.mark.slow
def test_every_optional_stage_runs_in_other_processes_and_resumes(tmp_path):
    frame = flight_lines()[0].rename(columns={"mag": "z"}).assign(z=lambda f: np.exp(f.z / 100))
    frame.iloc[::500, -1] *= 9
    job = Job(
        tmp_path,
        frame,
        input={"line": "line", "outliers": "drop"},
        grid={"spacing": 400, "bounds": None, "sampling": "mean"},
        method={"transform": "log", "axis_scale": "auto"},
    )
    here = job.run()
    assert summary(here)["rows"]["outliers"] >= 18
    output = {"path": str(tmp_path / "other.zarr")}
    for stage in ("shift", "outliers"):
        job.interrupt(stage, 1, output=output)
    assert_same_bits(job.run(output=output, cluster={"processes": True, "workers": 1}), here)


@pytest.mark.slow
def test_a_callers_client_gives_the_same_bits_and_stays_open(survey, tmp_path):
    job, _, expected = survey
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **local) as client:
        grid = rbfpipe.run(job.config(output={"path": str(tmp_path / "a.zarr")}), client=client)
        assert client.submit(abs, -1).result() == 1
    assert_same_bits(grid, expected)


def test_resuming_in_every_stage_gives_the_same_bits(survey, tmp_path, monkeypatch):
    job, _, expected = survey
    shrink(monkeypatch)
    output, finished = {"path": str(tmp_path / "a.zarr")}, set()
    for stage, share in [("scan", 1), ("sort 1", 1), ("sort 2", 0.5), ("index", 0.5), ("tiles", 0.5)]:
        job.interrupt(stage, share, output=output)
        assert not finished & job.stages.keys()
        finished |= job.stages.keys() - {stage}
    assert_same_bits(job.run(output=output), expected)
    (stage, (before, total)), *others = job.stages.items()
    assert stage == "tiles" and before >= total / 2 and not others


@pytest.mark.slow
def test_chunks_change_nothing(survey, tmp_path):
    job, _, expected = survey
    assert_same_bits(job.run(output={"path": str(tmp_path / "a.zarr"), "chunks": [23, 126]}), expected)


@pytest.mark.slow
def test_row_order_and_files_change_nothing(survey, tmp_path, monkeypatch):
    first, frame, expected = survey
    job = Job(tmp_path, grid=first.sections["grid"], output={"layers": first.sections["output"]["layers"]})
    shuffled = frame.sample(frac=1, random_state=0)
    job.write(shuffled[:1], "a.parquet")
    job.write(shuffled[1:1700], "b.csv")
    job.write(shuffled[1700:], "c.parquet")
    monkeypatch.setattr(columns, "BATCH_ROWS", 400)
    monkeypatch.setattr(shuffle, "BUCKET_BYTES", 20_000)
    assert_same_bits(job.run(), expected)


def test_cropping_changes_no_value(survey, tmp_path):
    job, _, whole = survey
    crop = job.run(grid={"bounds": [[0.2, 0.6], [0.4, 0.48]]}, output={"path": str(tmp_path / "a.zarr")})
    np.testing.assert_array_equal(crop.z, whole.z.sel(x=crop.x, y=crop.y))


def test_utm_offsets_and_units_cost_no_accuracy(tmp_path):
    frame = table(scatter(2000))
    moved = pd.DataFrame({"x": 5e5 + 1000 * frame.x, "y": 4e6 + 1000 * frame.y, "z": frame.z})
    box = {"spacing": 25, "bounds": [[5e5, 5e5 + 1000], [4e6, 4e6 + 1000]]}
    grids = Job(tmp_path / "a", frame).run(), Job(tmp_path / "b", moved, grid=box).run()
    np.testing.assert_allclose(*map(flat, grids), atol=1e-9)
