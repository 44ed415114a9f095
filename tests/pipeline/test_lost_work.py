"""Work files that are purged or damaged, between runs and under one."""

import os
import pickle

import pytest

from rbfpipe import RunError
from rbfpipe.pipeline.stages.usable_rows import RowFilter
from rbfpipe.store import Folder, open_dataset
from rbfpipe.store.files.bucket import Bucket
from rbfpipe.store.publish import workspace
from tests.marks import slow_except
from tests.pipeline.jobs import Job, assert_same_bits, scatter, shrink, table

HARMS = {
    "deleted": lambda path: path.unlink(),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),  # as a power cut may leave it
}


def job_in(folder):
    return Job(folder, table(scatter(900)), grid={"spacing": 1 / 160}, output={"chunks": [64, 96]})


@pytest.fixture(scope="module")
def undisturbed_grid(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch)
        return job_in(tmp_path_factory.mktemp("undisturbed")).run()


@pytest.fixture
def job(tmp_path, monkeypatch, undisturbed_grid):
    shrink(monkeypatch)
    job = job_in(tmp_path)
    job.expected = undisturbed_grid
    return job


def harm(job, pattern, how):
    paths = sorted(path for path in job.work.glob(pattern) if path.is_file())
    assert paths
    for path in paths:
        HARMS[how](path)


@pytest.mark.slow
@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize(
    ("pattern", "redone"),
    [
        ("staged/*/z/c/0/0", "tiles"),
        ("scratch/*/points/scan-0-0", "scan"),
        ("scratch/*/points/part-0-1", "index"),
    ],
)
def test_only_the_task_of_a_damaged_file_is_done_again(job, pattern, redone, how):
    job.interrupt("tiles", 1)
    harm(job, pattern, how)
    assert_same_bits(job.run(), job.expected)
    [(stage, (done, total))] = job.stages.items()
    assert (stage, done) == (redone, total - 1)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["deleted", "cut short"])
@pytest.mark.parametrize(
    "pattern",
    ["**/*", "scratch/**/*", "scratch/*/records/*1", "state.json"],
)
def test_a_purge_between_runs(job, pattern, how):
    job.interrupt("tiles")
    harm(job, pattern, how)
    assert_same_bits(job.run(), job.expected)
    assert not job.work.exists()


@pytest.mark.parametrize(
    ("stage", "pattern", "how"),
    [("index", "scratch/**/*", "deleted"), ("tiles", "staged/*/z/c/1/1", "zeroed")],
)
def test_a_run_makes_up_for_files_that_are_lost_under_it(job, stage, pattern, how):
    moments = [stage]

    def watch(now, done, total):
        if now in moments and done == total:
            harm(job, pattern, how)
            moments.clear()

    assert_same_bits(job.run(watch=watch), job.expected)
    assert not moments


@pytest.mark.parametrize("how", slow_except(HARMS, "cut short"))
@pytest.mark.parametrize("pattern", ["staged/*/x/c/0", "staged/*/z/c/0/0", "staged/*/zarr.json"])
def test_a_sealed_store_that_is_damaged_before_its_swap(job, monkeypatch, pattern, how):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workspace, "swap_in", interrupt)
        job.execute()
    harm(job, pattern, how)
    assert_same_bits(job.run(), job.expected)
    assert job.stages.keys() <= {"tiles"}


def interrupt(*_):
    raise KeyboardInterrupt


def test_nothing_is_built_on_a_result_that_came_out_otherwise_the_second_time(job, monkeypatch):
    def usable_rows(row_filter, batch, *rest, real=RowFilter.usable_rows):
        batch.values[0] = batch.values[0] + 1  # stands for another processor's rounding
        return real(row_filter, batch, *rest)

    job.interrupt("tiles")
    harm(job, "scratch/*/points/scan-0-0", "deleted")
    monkeypatch.setattr(RowFilter, "usable_rows", usable_rows)
    assert abs(job.run().z - job.expected.z - 1).max() < 1e-9


def test_a_pickle_in_scratch_is_never_loaded(job):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(job.folder / "sprung"),)

    job.interrupt("tiles")
    for path in job.work.glob("scratch/*/records/*"):
        path.write_bytes(pickle.dumps(Trap()))
    assert_same_bits(job.run(), job.expected)
    assert not (job.folder / "sprung").exists()


@pytest.fixture
def half_published(tmp_path, s3, monkeypatch):
    """Makes a job in a bucket whose second run was stopped among its copies, and then lost its work."""

    def make(mode, late_day):
        output = {
            "path": f"{s3.url}/grid.zarr",
            "storage_options": s3.options,
            "mode": mode,
            "layers": ["std"],
        }
        job, copies = Job(tmp_path, input={"time": "t"}, output=output), []
        on_disk = {"path": str(tmp_path / "expected.zarr")}
        for days in [2, 4], [late_day]:
            for day in days:
                job.write(table(scatter(100, day), t=f"2024-01-0{day}"), f"{day}.csv")
            job.expected = job.run(output=on_disk)
            if len(days) == 2:
                job.execute()

        def copy_one(self, source, target, real=Bucket._copy_one):
            copies.extend([target] * ("/grid.zarr/" in target))
            interrupt() if len(copies) > 2 else real(self, source, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Bucket, "_copy_one", copy_one)
            job.execute()
        Folder(f"{s3.url}/grid.zarr.rbfpipe", s3.options).clear()
        return job

    return make


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "late_day"), [("replace", 3), ("append", 1), ("append", 3), ("append", 5)])
def test_a_half_published_store_in_a_bucket_outlives_its_staged_copy(half_published, s3, mode, late_day):
    job = half_published(mode, late_day)
    assert_same_bits(grid := job.run(), job.expected)
    assert "rbfpipe_incomplete" not in grid.attrs and job.execute()["up_to_date"]
    assert Folder(s3.url, s3.options).files() == [
        f"grid.zarr/{name}" for name in Folder(job.folder / "expected.zarr").files()
    ]


@pytest.mark.slow
def test_steps_whose_files_are_gone_are_not_given_up(half_published, s3):
    job = half_published("append", 3)
    (job.folder / "in/4.csv").unlink()
    before = Folder(s3.url, s3.options).sizes()
    with pytest.raises(RunError, match=r"from 2024-01-04 on must be computed again, .* such as .*4.csv"):
        job.execute()
    assert Folder(s3.url, s3.options).sizes() == before
    assert open_dataset(f"{s3.url}/grid.zarr", s3.options).sizes["time"] == 1
