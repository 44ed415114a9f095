"""Unattended runs: repeats, changes, signals, kills and failing storage."""

import errno
import functools
import http.server
import json
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from benchmarks import faults
from rbfpipe import InputError, RunError
from rbfpipe.cluster import connection
from rbfpipe.rbf import estimator
from rbfpipe.store.publish import swap, workspace
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    contents,
    flat,
    interpolated,
    nodes,
    scatter,
    summary,
    table,
)

SIX_TILES = {"grid": {"spacing": 1 / 160}, "output": {"chunks": [64, 96]}}


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, table(scatter(500)), **SIX_TILES)


def test_an_unchanged_job_starts_no_cluster(job, monkeypatch):
    first = job.execute()
    before = contents(job.folder)
    monkeypatch.delattr(connection, "connect")
    assert job.execute(cluster={"threads": 1}) == first | {"up_to_date": True}
    assert not first["up_to_date"] and contents(job.folder) == before and not job.work.exists()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["config", "input"])
def test_a_change_is_never_mixed_with_old_work(job, change):
    job.interrupt("tiles")
    assert not job.store.exists()
    frame, method = (
        table(scatter(500, int(change == "input"))),
        {"kernel": "cubic"} if change == "config" else {},
    )
    if change == "input":
        job.write(frame)
    grid = job.run(method=method)
    assert job.stages["tiles"] == (0, 6) and not job.work.exists()
    np.testing.assert_array_equal(flat(grid), interpolated(frame, nodes(grid), **method))


def test_a_file_that_changes_under_the_scan(job):
    def rewrite(stage, done, total):
        if stage == "scan" and done == total:
            job.write(table(scatter(400)))

    with pytest.raises(RunError, match=r"points.parquet changed while it was being read"):
        job.execute(rewrite)
    assert job.execute()["rows"]["used"] == 400


def test_a_second_run_is_refused_while_the_first_lives(job):
    refusals = []

    def rival(stage, done, total):
        if stage == "tiles" and done == 1:
            with pytest.raises(RunError, match=f"another run \\(process {os.getpid()}") as caught:
                job.execute()
            refusals.append(caught.value)

    assert job.run(watch=rival).z.notnull().all() and len(refusals) == 1


def test_foreign_paths_and_inputs_are_not_replaced(job):
    job.store.mkdir()
    (job.store / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        job.execute()
    with pytest.raises(InputError, match="input is never replaced"):
        job.execute(overwrite=True, input={"path": str(job.store / "thesis.txt")})
    assert (job.store / "thesis.txt").read_text() == "mine"
    assert job.run(overwrite=True).z.notnull().all()


@pytest.mark.slow
def test_a_failing_tile_is_named_and_the_run_resumes(job, monkeypatch):
    def evaluate(index, method, radius, columns, targets, *rest, real=estimator.evaluate):
        if targets.positions.min(axis=0).tolist() == [0.8, 0.6]:
            raise ZeroDivisionError("bad luck")
        return real(index, method, radius, columns, targets, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(estimator, "evaluate", evaluate)
        with pytest.raises(RunError, match=r"the tile at x 0.8 to 1, y 0.6 to 1 failed 3 times: .*bad luck"):
            job.execute()
    assert job.run().z.notnull().all() and job.stages == {"tiles": (5, 6)}


def test_an_unwritable_output(job):
    (job.folder / "file").touch()
    with pytest.raises(RunError, match=r"cannot write .*file/a.zarr.* is a file"):
        job.execute(output={"path": str(job.folder / "file" / "a.zarr")})


@pytest.fixture
def small_disk(tmp_path):
    """A real file system that holds the job's store, but not two of them."""
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "none", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk
    subprocess.run(["umount", disk], check=True)


@pytest.mark.slow
def test_a_disk_that_fills_keeps_the_old_store(job, small_disk, no_retry_pauses):
    job.sections["output"]["path"] = str(small_disk / "a.zarr")
    job.execute(method={"kernel": "cubic"})
    before = contents(small_disk / "a.zarr")
    with pytest.raises(RunError, match=r"No space left on device. Free some space"):
        job.execute()
    assert contents(small_disk / "a.zarr") == before
    subprocess.run(["mount", "-o", "remount,size=2m", small_disk], check=True)
    grid = job.run()
    np.testing.assert_array_equal(flat(grid), interpolated(table(scatter(500)), nodes(grid)))


def test_scratch_that_is_full_from_the_start(job, monkeypatch, no_retry_pauses):
    def replace(source, target, real=os.replace):
        if "/scratch/" in str(target) and "/points/" in str(target):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(RunError, match=r"reading .*points.parquet .*No space left on device"):
        job.execute()
    assert not job.store.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "cluster"),
    [
        (signal.SIGINT, {}),
        (signal.SIGTERM, {"processes": True, "workers": 1}),
    ],
)
def test_a_signal_stops_the_command_cleanly(job, number, cluster):
    # The tiles would take minutes, so the signal always comes first.
    config = job.file(grid={"spacing": 2e-5}, output={"chunks": [500, 500]}, cluster=cluster)
    command = [sys.executable, "-m", "rbfpipe", "run", config]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("tune: 1 of 1"))
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        log = process.stderr.read()
    assert process.returncode == 128 + number and "Interrupted" in log and "Traceback" not in log
    psutil.wait_procs(children, timeout=1)
    assert not [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]
    job.interrupt("tiles", 0, grid={"spacing": 2e-5}, output={"chunks": [500, 500]})
    assert "index" not in job.stages and not job.store.exists()


@pytest.mark.slow
@pytest.mark.parametrize("append", [False, True], ids=["replace", "append"])
def test_a_few_rounds_of_the_fault_run(tmp_path, append):
    failing, chance = faults.CONTEXT.RawValue("d", 0.0), random.Random(0)
    change = faults.Change.prepare(str(tmp_path), {}, failing, append, shards=append, points=8000)
    for fault in faults.FAULTS[::2] if append else faults.FAULTS[1::2]:
        assert any(change.disturb(fault, chance) for _ in range(10))


def test_input_scratch_and_output_on_s3_with_no_secret_left(job, s3, caplog):
    caplog.set_level(logging.DEBUG, "rbfpipe")
    expected = job.run()
    s3.fs.put(str(job.folder / "in" / "points.parquet"), f"{s3.url}/in/points.parquet")
    sections = {
        "input": {"path": f"{s3.url}/in/*.parquet", "storage_options": s3.options},
        "output": {"path": f"{s3.url}/grid.zarr", "storage_options": s3.options},
        "cluster": {"scratch": f"{s3.url}/scratch"},
    }

    def everything():
        return s3.fs.cat(s3.fs.find(s3.url))

    job.interrupt("tiles", **sections)
    unfinished = everything()
    assert any("/scratch/" in name for name in unfinished)
    assert_same_bits(job.run(**sections), expected)
    assert job.stages.keys() == {"tiles"} and job.execute(**sections)["up_to_date"]
    assert {name.split("/")[1] for name in everything()} == {"in", "grid.zarr"}
    for data in *unfinished.values(), *everything().values(), caplog.text.encode():
        assert s3.options["secret"].encode() not in data


def test_a_urls_query_selects_the_data_and_stays_secret(job, caplog):
    caplog.set_level(logging.DEBUG, "rbfpipe")
    job.write(table(scatter(50), t="2024-01-01"), "points.csv")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=job.folder / "in")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://me:hunter2@127.0.0.1:{server.server_port}/points.csv?token=opensesame"
        try:
            job.interrupt("tiles", input={"path": url, "time": "t"})
            written = contents(job.work)
            summaries = [job.execute(input={"path": url + end, "time": "t"}) for end in ("", "", "&day=2")]
        finally:
            server.shutdown()
    assert [summary["up_to_date"] for summary in summaries] == [False, True, False]
    for data in (
        *written.values(),
        *contents(job.store).values(),
        json.dumps([summaries, caplog.text]).encode(),
    ):
        assert b"hunter2" not in data and b"opensesame" not in data


WITHOUT_POSIX = """
import os, sys
import distributed, numpy, psutil  # each has code for every system, and would run Linux's
sys.modules["fcntl"] = sys.modules["resource"] = None
for name in "preadv", "pread", "sync", "uname", "sched_getaffinity":
    delattr(os, name)
import pandas, rbfpipe
for kernel in "cubic", "thin_plate_spline":
    written = rbfpipe.run(eval(sys.argv[1]) | {"method": {"kernel": kernel}})
frame, grid = pandas.read_parquet(sys.argv[2]), {"spacing": 1 / 160, "bounds": [[0, 1]] * 2}
held = rbfpipe.to_grid(frame, ["x", "y"], ["z"], kernel=kernel, dtype="float64", **grid)
assert abs(written.z - held.z).max() < 1e-12
"""


@pytest.mark.slow
def test_a_system_without_posix_calls(job):
    arguments = [repr(job.config()), job.folder / "in/points.parquet"]
    subprocess.run([sys.executable, "-c", WITHOUT_POSIX, *arguments], check=True)
    assert job.execute()["up_to_date"] and not job.work.exists()
    grid = job.run()
    np.testing.assert_array_equal(flat(grid), interpolated(table(scatter(500)), nodes(grid)))


def test_the_reported_time_includes_the_publishing(job, monkeypatch):
    monkeypatch.setattr(workspace, "swap_in", lambda *paths: time.sleep(0.3) or swap.swap_in(*paths))
    seconds = job.execute()["seconds"]
    assert seconds["total"] > seconds["publish"] >= 0.3
    assert summary(job.run())["seconds"] == seconds
