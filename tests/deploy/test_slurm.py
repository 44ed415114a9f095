"""Against the one-machine Slurm that .ci/slurm starts."""

import itertools
import os
import subprocess
import time
import uuid

import dask
import psutil
import pytest

from rbfpipe.cluster import resources
from rbfpipe.cluster.connection import connect
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.errors import RunError

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("RBFPIPE_TEST_SLURM"),
        reason="needs the Slurm of .ci/slurm, and RBFPIPE_TEST_SLURM=1",
    ),
]


@pytest.fixture
def name(tmp_path, monkeypatch):
    """A job name. The test fails if a job of that name outlives it."""
    monkeypatch.chdir(tmp_path)
    name = f"test-{uuid.uuid4().hex}"
    yield name
    left = subprocess.check_output(["squeue", "--noheader", "--name", name, "--states=PENDING,RUNNING"])
    subprocess.run(["scancel", "--name", name], check=True)
    assert left == b""


def slurm(name, timeout=60, workers=2, **options):
    options |= {"job_name": name, "interface": "lo"}
    config = ClusterConfig(kind="slurm", workers=workers, memory="1GB", timeout=timeout, options=options)
    return connect(config, resources(config))


def test_tasks_run_in_jobs_outlive_a_cancelled_one_and_stop_on_an_interrupt(name):
    def job_of_task(_, task):
        time.sleep(0.01)
        return os.environ["SLURM_JOB_ID"]

    with pytest.raises(KeyboardInterrupt), slurm(name) as runner:
        jobs = set()
        for _, job in runner.map(job_of_task, range(6000), str):
            jobs.add(job)
            if len(jobs) == 2:
                break
        assert len(jobs) == 2

        results = runner.map(job_of_task, range(100), str)
        first = next(results)
        subprocess.run(["scancel", first[1]], check=True)
        assert sorted(task for task, _ in [first, *results]) == list(range(100))

        next(runner.map(job_of_task, itertools.count(), str))
        raise KeyboardInterrupt


def test_jobs_that_never_start_are_cancelled(name):
    with pytest.raises(RunError, match="no worker arrived"), slurm(name, 0.5, queue="closed") as runner:
        list(runner.map(max, [0], str, 0))


def test_a_refused_job_is_reported_in_slurms_words(name):
    with pytest.raises(RunError, match=r"(?i)invalid partition"), slurm(name, queue="nowhere") as runner:
        list(runner.map(max, [0], str, 0))


def test_jobs_that_end_are_replaced_for_as_long_as_tasks_finish(name):
    def end_jobs(*_):
        subprocess.run(["scancel", "--name", name], check=True)  # as Slurm does at the wall time

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "0.2s"}),
        slurm(name, workers=1) as runner,
    ):
        jobs = []
        for _, job in runner.map(lambda *_: time.sleep(0.01) or os.environ["SLURM_JOB_ID"], range(400), str):
            if job not in jobs and len(jobs := [*jobs, job]) < 3:
                end_jobs()
        assert len(jobs) == 3
        with pytest.raises(RunError, match="3 slurm jobs in a row ended without finishing a task"):
            list(runner.map(lambda *_: end_jobs() or time.sleep(60), [0], str))


def test_a_run_through_jobs(name, plane_job):
    options = f"{{job_name: {name}, interface: lo}}"
    with plane_job.config.open("a") as config:
        config.write(f"cluster: {{kind: slurm, workers: 1, timeout: 60, options: {options}}}\n")
    subprocess.run(["rbfpipe", "run", plane_job.config], check=True, timeout=180)
    plane_job.check()


@pytest.mark.parametrize("memory", [[], ["--mem=3G"], ["--mem-per-cpu=2G"]])
def test_a_run_in_a_single_allocation(name, plane_job, repository, monkeypatch, memory):
    monkeypatch.setenv("RBFPIPE_INTERFACE", "lo")
    command = ["sbatch", "--job-name", name, "--ntasks=2", "--cpus-per-task=1", "--output=log", "--wait"]
    done = subprocess.run(
        [*command, *memory, repository / "deploy/allocation.sbatch", plane_job.config], timeout=180
    )
    assert done.returncode == 0, (plane_job.folder / "log").read_text()
    plane_job.check()
    assert not list(plane_job.folder.glob(".rbfpipe-*"))
    left = [p for p in psutil.process_iter(["cmdline"]) if str(plane_job.folder) in str(p.info["cmdline"])]
    alive = psutil.wait_procs(left, timeout=10)[1]  # Slurm ends the step just after the job
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]
