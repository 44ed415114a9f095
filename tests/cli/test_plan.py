import json
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from rbfpipe.pipeline import plan as planning
from tests.cli.invoke import invoke, succeed


def options(settings):
    return [word for setting in settings for word in ("--set", setting)]


def plan(*settings):
    return json.loads(succeed("plan", "job.yaml", "--json", *options(settings)).out)


@pytest.mark.parametrize(
    "settings",
    [
        ["output.chunks=[8, 4]", "output.layers=[std]"],
        ["grid.crs=EPSG:32651", "grid.spacing=5000", "input.where={depth: {max: 1}}"],
        ["input.time=day", "input.time_step=12h", "output.dtype=float64"],
        ["grid.spacing=null", "grid.points=a.csv"],
    ],
)
def test_the_plan_is_what_the_run_does(job, settings):
    planned = plan(*settings)
    assert sorted(path.name for path in job.parent.iterdir()) == ["a.csv", "job.yaml"]
    run = succeed("run", job, "--json", *options(settings))
    summary, store = json.loads(run.out), xr.open_zarr("out.zarr")
    layer, shape = store.depth.isel(time=0, missing_dims="ignore"), planned["grid"]["shape"]
    assert planned["grid"]["description"] == summary["grid"]
    assert (shape[::-1], planned["grid"]["steps"]) == (list(layer.shape), store.sizes.get("time"))
    assert sorted(planned["grid"]["variables"]) == sorted(store.data_vars)
    assert planned["chunks"] == {"shape": list(layer.data.chunksize[::-1]), "count": layer.data.npartitions}
    assert (planned["input"]["rows"], planned["input"]["points"]) == (60, summary["rows"]["used"])
    assert planned["store"]["bytes"] == pytest.approx(store.nbytes, abs=50)
    assert planned["scratch"]["bytes"] >= 3 * 8 * 3 * summary["rows"]["used"]


def test_whether_the_store_is_up_to_date(job):
    assert "would create" in succeed("plan", job).out
    succeed("run", job)
    assert plan()["up_to_date"] and "up to date" in succeed("plan", job).out
    assert plan("grid.spacing=0.2")["action"] == "replace"


def test_an_append_keeps_the_grid_and_the_old_steps(job):
    settings = "input.time=day", "output.mode=append"
    succeed("run", job, *options(settings))
    before = plan(*settings)
    pd.read_csv("a.csv").eval("lon = lon + 1").assign(day="2024-01-09").to_csv("a.csv")
    after = plan(*settings)
    assert (before["action"], after["action"]) == ("none", "append")
    assert after["grid"] == before["grid"] | {"steps": 4}
    assert invoke("plan", job, *options([*settings, "grid.spacing=0.2"])).status == 2


def test_a_large_input_is_read_only_if_the_grid_depends_on_it(job, monkeypatch):
    monkeypatch.setattr(planning, "QUICK_ROWS", 10)
    assert plan()["input"]["points"] == 60
    assert "not read" in succeed("plan", job, "--set", "grid.bounds=[[120, 122], [30, 31]]").out


def test_a_store_that_may_not_fit_or_cannot_be_written(job):
    huge = plan("grid.spacing=2e-6", "grid.bounds=[[120, 121.5], [30, 31]]", "output.layers=[std, gradient]")
    assert huge["store"]["bytes"] == pytest.approx(750_001 * 500_001 * 4 * 4, rel=1e-4)
    assert any("free" in text for text in huge["warnings"]) == (
        huge["store"]["bytes"] > huge["store"]["free"]
    )
    Path("file").touch()
    assert "not a folder" in plan("output.path=file/out.zarr")["warnings"][0]


def test_a_batch_cluster_shows_its_job_script(job):
    text = succeed("plan", job, *options(["cluster.kind=slurm", "cluster.options={queue: night}"])).out
    assert "#SBATCH -p night" in text
    assert plan()["job_script"] is None
