import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from ruamel.yaml import YAML

import rbfpipe
from tests.cli.invoke import invoke, succeed


def test_help_lists_the_commands_and_imports_nothing_heavy():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rbfpipe", "--help"], capture_output=True, text=True
    )
    commands = re.findall(r"^  ([a-z]+) ", process.stdout, re.MULTILINE)
    assert commands == ["init", "plan", "run", "validate", "report", "export", "schema"]
    assert not re.findall(r"\| +(numpy|pydantic|dask|matplotlib)$", process.stderr, re.MULTILINE)


def test_version():
    assert succeed("--version").out == f"rbfpipe {rbfpipe.__version__}\n"


def test_schema():
    assert set(json.loads(succeed("schema").out)["required"]) >= {"input", "output"}


def test_init_takes_the_users_columns(job):
    pd.read_csv("a.csv").rename(columns={"lon": "a", "lat": "b", "depth": "V, ppm"}).to_csv("b.csv")
    text = succeed("init", "b.csv", "--coords", "a, b", "--values", '"V, ppm"', "--crs", "EPSG:4269").out
    expected = {"path": "b.csv", "coords": ["a", "b"], "values": ["V, ppm"], "crs": "EPSG:4269"}
    assert YAML(typ="safe").load(text)["input"] == expected


def test_run_keeps_messages_off_stdout_and_then_has_nothing_to_do(job):
    first, second = succeed("run", job), succeed("run", job, "--json")
    assert first.out == ""
    assert re.search(r"tiles: 1 of 1 tasks\n.*depth: 60 rows read \(60 used\).*Wrote", first.err, re.DOTALL)
    assert second.err.endswith("out.zarr is up to date\n")
    stored = json.loads(xr.open_zarr("out.zarr").attrs["rbfpipe_summary"])
    assert json.loads(second.out) == stored | {"up_to_date": True}


def test_run_quietly_with_overrides(job):
    result = succeed("run", job, "-q", "--set", "grid.spacing=null", "--set", "grid.shape=[7, 5]")
    assert result == (0, "", "")
    assert xr.open_zarr("out.zarr").depth.shape == (5, 7)


def test_quiet_keeps_warnings(job):
    assert succeed("run", job, "--quiet", "--set", "grid.max_distance=0.001").err.startswith("Warning: ")


def test_overwrite(job):
    Path("out.zarr").write_text("mine")
    assert "create" in succeed("plan", job, "--overwrite").out
    assert Path("out.zarr").read_text() == "mine"
    succeed("run", job, "--overwrite")
    assert "depth" in xr.open_zarr("out.zarr")


def test_a_terminal_gets_bars_and_its_cursor_back(job, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    shown = succeed("run", job, terminal=True).err
    assert re.search(r"tiles .*1/1", shown) and "tasks" not in shown
    assert shown.rindex("\x1b[?25l") < shown.rindex("\x1b[?25h") < shown.index("Wrote")


def test_the_printed_method_gives_the_same_grid(job):
    job.write_text(job.read_text().replace("method:\n  kernel: cubic\n", ""))
    block = re.search(r"^method:\n(  .*\n)+", succeed("run", job).err, re.MULTILINE)[0]
    tuned = xr.open_zarr("out.zarr").depth.load()
    job.write_text(job.read_text() + block)
    assert "Paste" not in succeed("run", job).err
    xr.testing.assert_equal(xr.open_zarr("out.zarr").depth, tuned)


def test_validate_ranks_candidates_and_writes_nothing(job):
    table = succeed("validate", job, "--set", "method.smoothing=auto").out
    candidates = re.findall(r"^([* ]) +(\S+)  cubic", table, re.MULTILINE)
    errors = [float(rmse) for _, rmse in candidates]
    assert len(errors) > 1 and errors == sorted(errors)
    assert [mark for mark, _ in candidates].count("*") == 1
    assert sorted(path.name for path in job.parent.iterdir()) == ["a.csv", "job.yaml"]


def test_too_large_an_error_is_status_3(job):
    gate = "--set", "output.max_rmse={depth: 1e-12}"
    result = invoke("validate", job, "--json", "--quiet", *gate)
    assert result.status == 3 and result.err.startswith("Error: ")
    assert json.loads(result.out)["values"]["depth"]["validation"]["rmse"] > 1e-12
    assert invoke("run", job, *gate).status == 3
    assert not Path("out.zarr").exists()


def test_export(job):
    succeed("run", job, "--set", "output.layers=[distance]")
    succeed("export", "out.zarr", "out.nc")
    assert "--overwrite" in invoke("export", "out.zarr", "out.nc").err
    succeed("export", "out.zarr", "out.nc", "--overwrite", "--variable", "depth")
    exported = xr.load_dataset("out.nc")
    assert "depth_distance" not in exported
    assert (exported.depth.values == xr.open_zarr("out.zarr").depth.values).all()


def test_report(job):
    succeed("run", job)
    assert succeed("report", "out.zarr/").err == "Wrote out.html\n"
    succeed("report", "out.zarr", "-o", "pages/a.html", "--value", "depth")
    assert Path("pages/a.html").read_text() == Path("out.html").read_text()
    for options, remedy in ((("--output", "a.csv"), ".html"), (("--value", "dept"), 'mean "depth"')):
        result = invoke("report", "out.zarr", *options)
        assert result.status == 2 and remedy in result.err
    assert len(pd.read_csv("a.csv")) == 60


@pytest.mark.slow
def test_redirected_output_is_utf8_whatever_the_locale(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,Δh\n0,0,1\n1,0,2\n0,1,3\n1,1,5\n", encoding="utf-8")
    command, ascii_only = [sys.executable, "-m", "rbfpipe"], os.environ | {"PYTHONIOENCODING": "ascii"}
    config = subprocess.check_output([*command, "init", "a.csv"], cwd=tmp_path, env=ascii_only)
    (tmp_path / "job.yaml").write_bytes(config)
    assert "Δh" in config.decode()
    assert (
        "×" in subprocess.check_output([*command, "plan", "job.yaml"], cwd=tmp_path, env=ascii_only).decode()
    )
