"""Shards, and the sizes of chunks."""

import json

import numpy as np
import pytest
import xarray

from rbfpipe import InputError
from rbfpipe.config.load import load
from rbfpipe.export import export
from rbfpipe.pipeline.files import input_files
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import prepare
from rbfpipe.pipeline.output import make_layout
from rbfpipe.pipeline.plan import plan_job
from rbfpipe.report.page import write_report
from rbfpipe.store import Folder
from tests.pipeline.jobs import Job, assert_same_bits, scatter, table


def chunk_files(store, name="z"):
    return Folder(store / name / "c").files()


@pytest.mark.parametrize(
    ("shards", "shape", "files"),
    [([20, 12], (14, 20), 2), pytest.param("auto", (42, 50), 1, marks=pytest.mark.slow)],
)
def test_a_sharded_store_reads_as_the_plain_one(tmp_path, shards, shape, files):
    corner = table(scatter(300) * [0.4, 0.55])  # which leaves some chunks and some shards empty
    job = Job(tmp_path, corner, grid={"max_distance": 0.04}, output={"chunks": [10, 7], "layers": ["std"]})
    plain = job.run()
    assert_same_bits(job.run(output={"shards": shards}), plain)
    encoding = xarray.open_zarr(job.store).z.encoding
    assert (encoding["chunks"], encoding["shards"]) == ((7, 10), shape) and len(
        chunk_files(job.store)
    ) == files
    pytest.importorskip("netCDF4")
    export(str(job.store), str(tmp_path / "a.nc"), None, False)
    np.testing.assert_array_equal(xarray.open_dataset(tmp_path / "a.nc").z, plain.z)
    assert write_report(str(job.store), None, ())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "later", "files"),
    [
        ("auto", None, 3),
        (None, "auto", 12),
        ("auto", "auto", 3),
    ],
)
def test_a_store_keeps_its_layout_through_appends(tmp_path, first, later, files):
    job = Job(tmp_path, input={"time": "t"}, output={"mode": "append", "chunks": [21, 21]})
    for days, shards in ([1, 3], first), ([2], later):
        for day in days:
            job.write(table(scatter(100, day), t=f"2024-01-0{day}"), f"{day}.csv")
        grid = job.run(output={"shards": shards})
    assert (
        len(chunk_files(job.store)) == files
        and json.loads(grid.attrs["rbfpipe_summary"])["steps"]["kept"] == 2
    )
    assert_same_bits(grid, job.run(output={"path": str(tmp_path / "whole.zarr")}))


def test_a_global_grid_of_fifteen_seconds_is_hundreds_of_files(tmp_path):
    job = Job(tmp_path, table(scatter(50)), grid={"spacing": None, "shape": [86_400, 43_200]})
    plan = plan_job(load(job.config(output={"shards": "auto", "dtype": "float32"})).config)
    assert plan["chunks"]["count"] > 14_000 and 100 < plan["shards"]["count"] < 500
    with pytest.raises(InputError, match="Choose smaller shards"):
        plan_job(load(job.config(output={"shards": [86_400, 43_200]})).config)
    with pytest.raises(InputError, match="format 2 has no shards"):
        load(job.config(output={"shards": "auto", "zarr_format": 2}))


def test_chunks_follow_the_rows_of_one_step(tmp_path):
    job = Job(tmp_path, table(scatter(50), t="2024-01-01"), input={"time": "t"})
    config = load(job.config(grid={"spacing": None, "shape": [1440, 721]})).config
    ready = prepare(config, FileInput(config, input_files(config)), pytest.fail)
    few = make_layout(ready, ready.targets, [0], {}).chunks
    ready.source.rows = 10**9
    assert make_layout(ready, ready.targets, range(8760), {}).chunks == few
    assert np.prod(make_layout(ready, ready.targets, [0], {}).chunks) < np.prod(few) / 10
