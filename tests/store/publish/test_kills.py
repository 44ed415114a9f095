"""What readers see at each moment of publishing, and what the next run makes of a killed one."""

import itertools
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import threading

import pytest

from rbfpipe.errors import InputError, RunError
from rbfpipe.store import Folder, Workspace, read_published
from rbfpipe.store.publish import promote, swap
from tests.store.jobs import around_changes, levels_in, run

OLD = {0: 1, 2: 3, 3: 4}
# For each job: its steps, the days it keeps, and what else a reader of an object store may see meanwhile.
JOBS = {
    "replace": ({0: 7, 1: 8}, [], [None]),
    "append": ({**OLD, 4: 5}, [0, 2, 3], []),
    "late step": ({**OLD, 1: 2}, [0, 2, 3], [{0: 1}]),
    "changed step": ({**OLD, 2: 9}, [0, 3], [{0: 1}]),
}


@pytest.fixture
def killed_run(pytestconfig):
    """Runs a job in a process that gets SIGKILL at its `die_at`th change; returns whether it got that far."""
    command, servers = [sys.executable, "-m", "tests.store.jobs"], []

    def call(**job):
        if not servers:  # started late, so that it inherits the environment of the s3 fixture
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            servers.append(subprocess.Popen(command, cwd=pytestconfig.rootpath, text=True, **pipes))
        print(json.dumps(job), file=servers[0].stdin, flush=True)
        status = int(servers[0].stdout.readline())
        assert status in (0, -signal.SIGKILL)
        return status != 0

    yield call
    for server in servers:
        server.communicate()


def contents(url, options=None):
    folder = Folder(url, options)
    return {name: folder.read(name) for name in folder.files()}


@pytest.mark.parametrize(
    ("job", "exchange"), [pytest.param("replace", False, marks=pytest.mark.slow), ("late step", True)]
)
def test_kills_on_disk(tmp_path, killed_run, job, exchange):
    # Some file systems have no exchange, and then fall back to two renames.
    exchange = exchange and swap.exchange(*(tempfile.mkdtemp(dir=tmp_path.parent) for _ in range(2)))
    new, keep, _ = JOBS[job]
    url = str(tmp_path / "a.zarr")
    run(url, None, OLD, zarr_format=2)
    old = contents(url)
    run(url, None, new, keep, zarr_format=2)
    expected = contents(url)
    # Every moment of the swap, then a sample of the whole run.
    moments = [("swap_in", count) for count in range(5)] + [(None, count) for count in range(0, 1000, 11)]
    seen = []
    for within, count in moments:
        shutil.rmtree(url)
        for name, data in old.items():
            Folder(url).write(name, data, durable=False)
        arguments = {"url": url, "options": None, "levels": new, "keep": keep, "zarr_format": 2}
        if not killed_run(**arguments, die_at=count, within=within, exchange=exchange):
            break
        seen.append([old, expected, {}].index(contents(url)))
        run(**arguments)
        assert contents(url) == expected
        assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]
    assert set(seen) == ({0, 1} if exchange else {0, 1, 2})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "zarr_format"),
    [
        ("replace", 2),
        ("append", 3),
        ("late step", 3),
        ("changed step", 2),
    ],
)
def test_readers_of_a_bucket_never_see_half_a_step(s3, monkeypatch, job, zarr_format):
    new, keep, between = JOBS[job]
    url, seen = f"{s3.url}/a.zarr", []
    run(url, s3.options, OLD, zarr_format=zarr_format)

    def look():
        if threading.current_thread().name != "rbfpipe-lease":  # whose look could outlast several changes
            seen.append(levels_in(url, s3.options))

    def watched_promote(*arguments):
        with monkeypatch.context() as patch:
            around_changes(patch.setattr, look)
            promote.promote(*arguments)

    monkeypatch.setattr("rbfpipe.store.publish.workspace.promote", watched_promote)
    run(url, s3.options, new, keep, zarr_format=zarr_format)
    seen.append(levels_in(url, s3.options))
    assert [levels for levels, _ in itertools.groupby(seen)] == [OLD, *between, new]


@pytest.mark.slow
@pytest.mark.parametrize("job", ["replace", "late step"])
def test_next_run_repairs_a_kill_in_a_bucket(s3, killed_run, job):
    new, keep, between = JOBS[job]
    url = f"{s3.url}/a.zarr"
    run(url, s3.options, OLD)
    assert killed_run(url=url, options=s3.options, levels=new, keep=keep, die_at=4, within="promote")
    assert read_published(url, s3.options) is None
    assert levels_in(url, s3.options) == between[0]
    with Workspace(url, s3.options, None, "another job") as workspace:
        assert workspace.published.ledger() == {"days": sorted(new)}
    assert levels_in(url, s3.options) == new
    assert Folder(s3.url, s3.options).names() == ["a.zarr"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("meddling", "error", "message"),
    [
        (None, RunError, "were removed"),
        (b'{"attributes": {}}', InputError, "--overwrite"),
    ],
)
def test_repair_notices_that_the_output_was_meddled_with(s3, monkeypatch, meddling, error, message):
    def fail(*_):
        raise KeyboardInterrupt

    output = Folder(f"{s3.url}/a.zarr", s3.options)
    run(output.url, s3.options, {0: 1})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("rbfpipe.store.publish.workspace.promote", fail)
        run(output.url, s3.options, {0: 1, 1: 2}, keep=[0])
    output.clear()
    if meddling:
        output.write("zarr.json", meddling)
    with pytest.raises(error, match=message):
        run(output.url, s3.options, {0: 1})
    assert output.files() == (["zarr.json"] if meddling else [])
