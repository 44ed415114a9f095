"""Masks, layers, weights, reducing and the quality gate."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay, KDTree

from rbfpipe import InputError, QualityError
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    contents,
    flat,
    interpolated,
    nodes,
    scatter,
    shrink,
    summary,
    table,
    warned,
    wave,
)


@pytest.mark.slow
def test_masks_over_many_tiles_and_parts(tmp_path, monkeypatch):
    turn = 5 * scatter(3000)[:, 0]
    points = 0.5 + (0.3 + 0.02 * scatter(3000, 1)[:, :1]) * np.column_stack([np.cos(turn), np.sin(turn)])
    masks = {"spacing": 0.002, "max_distance": 0.015, "hull": True}
    job = Job(tmp_path, table(points), grid=masks, output={"chunks": [64, 64]})
    shrink(monkeypatch)
    grid = job.run()
    targets = nodes(grid)
    wanted = KDTree(points).query(targets, distance_upper_bound=0.015)[0] < np.inf
    wanted[wanted] = Delaunay(points).find_simplex(targets[wanted]) >= 0
    np.testing.assert_array_equal(np.isfinite(flat(grid)), wanted)
    assert job.stages["tiles"][1] < 64


@pytest.mark.parametrize("mask", [{"hull": True}, {"max_distance": 1e-7}])
def test_a_mask_that_leaves_nothing_is_reported(tmp_path, mask):
    grid = Job(tmp_path, table(0.505 + 0.01 * scatter(30)), grid=mask).run()
    assert grid.z.isnull().all() and warned(grid, "every target is masked")


def test_layers(tmp_path):
    points, noise = scatter(1500), np.random.default_rng(1).normal(0, 0.02, 1500)
    outside = np.hypot(*(points - 0.5).T) > 0.2
    frame = table(points, wave(*points.T) + noise)[outside]
    output = {"layers": ["std", "distance", "gradient"], "attrs": {"z": {"units": "K"}}}
    grid = Job(tmp_path, frame, method={"smoothing": 0.01}, output=output).run()
    x, y = nodes(grid).T
    assert np.median(np.abs(flat(grid, "z_dx") - 4 * np.cos(4 * x) * np.cos(3 * y) - 1)) < 0.2
    assert np.median(np.abs(flat(grid, "z_dy") + 3 * np.sin(4 * x) * np.sin(3 * y))) < 0.2
    near, far = (grid.z_std.where(mask).median() for mask in (grid.z_distance < 0.02, grid.z_distance > 0.1))
    assert 0.01 < near < 0.04 and near < far
    assert grid.z_std.units == "K"


def test_a_layer_cannot_take_a_values_name(tmp_path):
    source = {"values": ["z", "z_dlon"], "crs": "EPSG:3857"}
    job = Job(tmp_path, table(scatter(30), z_dlon=1.0), input=source, grid={"crs": "EPSG:4326"})
    with pytest.raises(InputError, match=r'output.layers: .*"z_dlon"'):
        job.run(output={"layers": ["gradient"]})


def test_clip_and_per_value(tmp_path):
    frame = table(scatter(500)).eval("w = z")
    method = {"clip": {"min": 0}, "per_value": {"w": {"kernel": "cubic", "clip": {"max": 1}}}}
    job = Job(tmp_path, frame, input={"values": ["z", "w"]}, method=method, output={"layers": ["gradient"]})
    grid = job.run()
    z, w = interpolated(frame, nodes(grid)), interpolated(frame, nodes(grid), kernel="cubic")
    np.testing.assert_array_equal(flat(grid), np.maximum(z, 0))
    np.testing.assert_array_equal(flat(grid, "w"), np.minimum(w, 1))
    np.testing.assert_array_equal(flat(grid, "z_dx") == 0, z < 0)
    assert [value["clipped"] for value in summary(grid)["values"].values()] == [(z < 0).sum(), (w > 1).sum()]


def test_sigma_is_scipys_smoothing_for_each_point(tmp_path):
    frame = table(scatter(100), error=scatter(100, 1)[:, 0]).eval("w = z")
    frame.loc[0, "error"] = np.nan
    source = {"values": ["w", "z"], "sigma": {"z": "error"}}
    job = Job(tmp_path, frame, input=source, method={"smoothing": 0.1, "patch_points": 100})
    grid = job.run()
    for name, rows, smoothing in ("z", frame[1:], 0.1 * frame.error[1:] ** 2), ("w", frame, 0.1):
        expected = RBFInterpolator(rows[["x", "y"]], rows.z, smoothing=smoothing)(nodes(grid))
        np.testing.assert_allclose(flat(grid, name), expected, atol=1e-8)
    job.write(frame.assign(error=-1.0))
    with pytest.raises(InputError, match=r"input.sigma.z: .*points.parquet.*negative"):
        job.run()


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_reduce_equals_pandas(tmp_path, monkeypatch, statistic):
    frame = table(scatter(5000) - 0.3, w=scatter(5000, 1)[:, 0])
    frame.loc[::3, "w"] = np.nan
    source = {"values": ["z", "w"], "reduce": {"spacing": [0.05, 0.1], "statistic": statistic}}
    job = Job(tmp_path, frame, input=source)
    shrink(monkeypatch)
    grid = job.run()
    assert "gather 2" in job.stages
    for name in "zw":
        rows = frame.dropna(subset=name)
        blocks = rows.groupby([np.floor(rows.x / 0.05), np.floor(rows.y / 0.1)]).agg(statistic)
        assert summary(grid)["values"][name]["rows"]["merged"] == len(rows) - len(blocks)
        np.testing.assert_allclose(flat(grid, name), interpolated(blocks, nodes(grid), name), atol=1e-8)


def test_max_rmse_keeps_the_last_good_grid(tmp_path):
    frame = table(scatter(500))
    job = Job(tmp_path, frame, output={"max_rmse": {"z": 0.05}})
    assert summary(job.run())["values"]["z"]["validation"]["rmse"] < 0.05
    before = contents(job.store)
    job.write(frame.assign(z=scatter(500, 1)[:, 0]))
    with pytest.raises(QualityError, match=r"output.max_rmse.z: .*above 0.05") as caught:
        job.run()
    assert caught.value.exit_status == 3 and "tiles" not in job.stages
    assert contents(job.store) == before and not job.work.exists()


@pytest.mark.slow
def test_the_summarys_method_reproduces_the_grid(tmp_path):
    points, noise = scatter(300), np.random.default_rng(1).normal(0, 0.05, 300)
    frame = table(points, w=np.sin(9 * points @ [1, 0.5]) + noise, error=0.05)
    job = Job(
        tmp_path,
        frame,
        input={"values": ["z", "w"], "sigma": {"w": "error"}},
        method={"kernel": None, "axis_scale": [1, 2], "clip": {"max": 1}},
        output={"layers": ["std"]},
    )
    tuned = job.run()
    pasted = job.run(method={"axis_scale": None, "clip": None} | summary(tuned)["method"])
    assert [bool(summary(grid)["values"]["w"]["tuned"]) for grid in (tuned, pasted)] == [True, False]
    assert_same_bits(pasted, tuned)


def test_points_keep_their_order_and_gaps(tmp_path):
    frame, targets = table(scatter(500)), scatter(40, 1)
    targets[7, 0] = np.nan
    pd.DataFrame(targets, columns=["x", "y"]).to_csv(tmp_path / "stations.csv", index=False)
    listed = {"points": str(tmp_path / "stations.csv"), "spacing": None, "bounds": None}
    grid = Job(tmp_path, frame, grid=listed, output={"layers": ["gradient", "distance"]}).run()
    assert grid.z.dims == ("point",) and warned(grid, "1 of 40 rows")
    np.testing.assert_array_equal(grid.z, interpolated(frame, targets))


def test_a_target_beyond_any_patch_is_reported(tmp_path):
    table([[0.5, 0.5], [1e30, 0]]).to_parquet(tmp_path / "stations.parquet")
    listed = {"points": str(tmp_path / "stations.parquet"), "spacing": None, "bounds": None}
    grid = Job(tmp_path, table(scatter(100)), grid=listed).run()
    assert grid.z.notnull().values.tolist() == [True, False] and warned(grid, "1 targets are NaN")
    assert summary(grid)["values"]["z"]["filled"] == 1


def test_like_copies_a_store_and_follows_its_changes(tmp_path):
    model = Job(tmp_path / "model", table(scatter(50, 1)))
    frame = table(scatter(500))
    job = Job(tmp_path, frame, grid={"like": str(model.store), "spacing": None, "bounds": None})
    for spacing in (0.1, 0.2):
        copied, grid = model.run(grid={"spacing": spacing, "registration": "cell"}), job.run()
        np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(copied)))


def test_no_secret_reaches_the_store_through_its_attributes(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "SEKRET12345")
    monkeypatch.setenv("MY_PASSCODE", "918273645546")
    attrs = {
        "source": "https://me:SEKRETpw@data.invalid/d.csv?sig=SEKRETq",
        "long_name": "from ${MY_TOKEN}",
        "notes": [{"a": "${MY_TOKEN}"}, "${MY_PASSCODE}", 918273645546],
    }
    job = Job(tmp_path, table(scatter(30)), output={"attrs": {"z": attrs}, "layers": ["std"]})
    assert job.run().z.attrs["source"] == "https://***@data.invalid/d.csv?***"
    for path, content in contents(job.store).items():
        assert b"SEKRET" not in content and b"918273645546" not in content, path
