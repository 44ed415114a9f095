"""Programs written against a release keep working."""

import signal
import subprocess
import sys

import pytest

from rbfpipe.cli import console
from tests.cli.invoke import invoke
from tests.promises.interface import facts
from tests.promises.record import write_config, write_day


@pytest.fixture
def job(tmp_path):
    write_day(tmp_path, 1)
    write_day(tmp_path, 2)
    return write_config(tmp_path, 3)


def test_every_released_fact_holds_and_nothing_more_is_required(release, job):
    released, now = set((release / "interface.txt").read_text().splitlines()), facts(job)
    assert [fact for fact in sorted(released - now) if not fact.startswith("REQUIRED")] == []
    required = [fact.removeprefix("REQUIRED ") for fact in now - released if fact.startswith("REQUIRED")]
    owners = [fact.rpartition(" ")[0] + " " for fact in required]
    assert [owner for owner in owners if any(fact.startswith(owner) for fact in released)] == []


@pytest.mark.parametrize(
    ("setting", "status"),
    [
        ("grid.hull=true", 0),
        ("output.path=job.yaml/a.zarr", 1),
        ("grid.spacing=-1", 2),
        ("output.max_rmse.temp=1e-12", 3),
    ],
)
def test_exit_statuses(job, setting, status):
    assert invoke("run", job, "--set", setting).status == status


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_exit_statuses_of_signals(job, monkeypatch, number, status):
    monkeypatch.setattr(console.Console, "progress", lambda *_: signal.raise_signal(number))
    assert invoke("run", job).status == status


@pytest.mark.slow
@pytest.mark.parametrize("module", ["rbfpipe --version", "rbfpipe.rbf.warm"])
def test_modules_that_run(module):
    assert subprocess.run([sys.executable, "-m", *module.split()]).returncode == 0
