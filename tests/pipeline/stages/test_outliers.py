"""Suspects: which are found, what becomes of them, and their list."""

import numpy as np
import pandas as pd
import pytest

import rbfpipe
from rbfpipe import InputError, QualityError
from rbfpipe.model.stages import outliers
from rbfpipe.rbf.cleaning import sampling
from tests.pipeline.jobs import Job, assert_same_bits, scatter, shrink, summary, table, warned, wave

DROP = {"outliers": "drop"}


def spoilt(count=2000, every=100, seed=0):
    """Noisy points, and the rows that hold blunders."""
    random, frame = np.random.default_rng(seed), table(scatter(count, seed))
    frame["z"] += random.normal(0, 0.01, count)
    bad = frame.index[::every]
    frame.loc[bad, "z"] += random.choice([-1, 1], len(bad)) * random.uniform(1, 3, len(bad))
    return frame, bad


def listed(job, **sections):
    path = job.folder / "suspects.csv"
    grid = job.run(output={"outliers": str(path)}, **sections)
    return grid, pd.read_csv(path)


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_dropping_is_leaving_the_rows_out(tmp_path, crs):
    frame, bad = spoilt()
    grid, found = listed(Job(tmp_path / "a", frame, input=DROP | {"crs": crs}))
    clean = Job(tmp_path / "b", frame.drop(bad), input={"crs": crs}).run()
    np.testing.assert_allclose(grid.z, clean.z, atol=1e-9)
    rows = summary(grid)["rows"]
    assert (rows["outliers"], rows["used"], rows["merged"]) == (20, 1980, 0)
    assert not summary(grid)["warnings"]

    found, expected = found.sort_values("x"), frame.loc[bad].sort_values("x")
    assert list(found) == ["x", "y", "name", "value", "predicted", "score"]
    np.testing.assert_allclose(found[["x", "y", "value"]], expected, atol=1e-8)
    np.testing.assert_allclose(found.predicted, wave(found.x, found.y), atol=0.1)
    assert (found.score > 6).all()


@pytest.mark.slow
def test_the_verdicts_do_not_depend_on_how_the_work_is_cut(tmp_path, monkeypatch):
    frame, _ = spoilt(4000)
    whole, names = listed(Job(tmp_path / "a", frame, input=DROP))
    shrink(monkeypatch)
    monkeypatch.setattr(outliers, "_SPAN_NUMBERS", 2000)
    job = Job(tmp_path / "b", frame, input=DROP, cluster={"threads": 1})
    pieces, others = listed(job)
    assert job.stages["outliers"][1] > 4
    np.testing.assert_allclose(pieces.z, whole.z, atol=1e-12)
    pd.testing.assert_frame_equal(*(one.sort_values("x", ignore_index=True) for one in (names, others)))

    job.interrupt("outliers", output={"path": str(tmp_path / "resumed.zarr")})
    assert_same_bits(job.run(output={"path": str(tmp_path / "resumed.zarr")}), pieces)


def test_a_warning_names_the_worst_and_changes_no_value(tmp_path):
    frame, bad = spoilt()
    frame.loc[bad[3], "z"] = 500
    job = Job(tmp_path, frame)
    grid = job.run()
    (message,) = warned(grid, "20 suspect values")
    assert "500 for" in message and "input.outliers: drop" in message
    worst = summary(grid)["values"]["z"]["suspects"]["worst"][0]
    assert list(worst["position"].values()) == pytest.approx(frame.loc[bad[3], ["x", "y"]].tolist())
    kept = job.run(input={"outliers": "keep"})
    assert_same_bits(kept, grid)
    assert not warned(kept, "suspect") and "suspects" not in summary(kept)["values"]["z"]


def test_a_gross_blunder_is_found_where_only_a_sample_is_tested(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_TESTED_WHOLE", 0)
    frame = spoilt(40_000, 40_000)[0]
    frame.loc[[123, 20_000, 31_000], "z"] = -9999
    grid = Job(tmp_path, frame).run()
    suspects = summary(grid)["values"]["z"]["suspects"]
    assert suspects["tested"] < 10_000 and warned(grid, "that were tested")
    assert [entry["value"] for entry in suspects["worst"][:3]] == [-9999] * 3


@pytest.mark.slow
def test_suspects_count_in_max_rmse_and_are_listed_though_it_fails(tmp_path):
    job = Job(tmp_path, spoilt(600, 30)[0], method={"kernel": None}, output={"max_rmse": {"z": 0.1}})
    with pytest.raises(QualityError):
        listed(job)
    assert len(pd.read_csv(tmp_path / "suspects.csv")) == 20 and not job.store.exists()
    assert summary(job.run(input=DROP))["values"]["z"]["validation"]["rmse"] < 0.03


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "surface",
    [
        lambda x, y: wave(x, y) + 5 * (y > 0.3 + 0.4 * x),
        lambda x, y: np.floor(5 * x + np.sin(5 * y)),
        lambda x, y: 4 * (np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.08),
        lambda x, y: np.exp(-200 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)),
        lambda x, y: np.maximum(wave(x, y), 0),
        lambda x, y: 0 * x,
    ],
    ids=["cliff", "terraces", "building", "peak", "half dry", "constant"],
)
def test_real_features_keep_their_points(surface, noise):
    points = scatter(3000, 1)
    values = surface(*points.T) + np.random.default_rng(0).normal(0, noise, 3000)
    assert rbfpipe.Interpolator(points, values, outliers="drop").dropped <= 3


def test_two_blunders_side_by_side_do_not_vouch_for_each_other():
    points = scatter(2000)
    points[10:20] = points[:10] + 0.002
    values = wave(*points.T) + 2 * (np.arange(2000) < 20)
    assert rbfpipe.Interpolator(points, values, outliers="drop").dropped == 20


@pytest.mark.parametrize("code", [-9999, 1e30])
def test_gross_blunders_hide_no_lesser_ones(code):
    frame, bad = spoilt()
    frame.loc[bad + 1, "z"] = code
    assert rbfpipe.Interpolator(frame[["x", "y"]], frame.z, outliers="drop").dropped == 40


def test_each_value_and_step_loses_only_its_own_points(tmp_path):
    frame = spoilt(500, 500)[0].drop(0).assign(w=lambda f: f.z + 1)
    days = pd.concat([frame.assign(t=pd.Timestamp(2024, 1, day)) for day in (1, 2, 3)], ignore_index=True)
    days.loc[510, "z"], days.loc[1200, "w"] = 40, -40
    source = {"values": ["z", "w"], "time": "t"}
    grid, found = listed(Job(tmp_path / "a", days, input=source | DROP))
    assert found[["t", "name"]].values.tolist() == [["2024-01-02", "z"], ["2024-01-03", "w"]]
    clean = Job(tmp_path / "b", days.replace([40, -40], np.nan), input=source).run()
    np.testing.assert_allclose(grid[["z", "w"]].to_array(), clean[["z", "w"]].to_array(), atol=1e-9)


def test_an_append_keeps_the_list_of_earlier_steps(tmp_path):
    job = Job(tmp_path, input={"time": "t"} | DROP, output={"mode": "append"})
    for day in (1, 2):
        job.write(spoilt(600, 200, day)[0].assign(t=pd.Timestamp(2024, 1, day)), f"{day}.parquet")
        found = listed(job)[1]
    assert found.t.tolist() == ["2024-01-01"] * 3 + ["2024-01-02"] * 3
    with pytest.raises(InputError, match="cannot append") as caught:
        job.run(input={"outliers": "warn"})
    assert caught.value.key == "input.outliers"


def test_the_list_replaces_no_other_file_and_is_no_input(tmp_path):
    job = Job(tmp_path, spoilt(500)[0].assign(**{"=t": pd.Timestamp(0)}), input={"time": "=t"})
    (mine := tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="no list of suspects"):
        job.run(output={"outliers": str(mine)})
    assert mine.read_text() == "a,b\n1,2\n"
    output = {"outliers": str(tmp_path / "in" / "suspects.csv")}
    assert [job.execute(output=output)["up_to_date"] for _ in range(2)] == [False, True]
    assert list(pd.read_csv(output["outliers"]))[2] == "'=t"  # no formula to a spreadsheet
