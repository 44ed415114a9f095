"""The default cluster starts only for a map of several tasks."""

import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from rbfpipe import InputError, RunError
from rbfpipe.cluster import resources
from rbfpipe.cluster.deferred import Deferred
from rbfpipe.config.schema import ClusterConfig
from tests.pipeline.jobs import Job, scatter, table


@pytest.fixture
def deferred(cluster, no_retry_pauses):
    with ExitStack() as stack:

        def start():
            runner.started.append(stack.enter_context(cluster(threads=2)))
            return runner.started[-1]

        runner = Deferred(resources(ClusterConfig(threads=2)), start)
        runner.started = []
        yield runner


def test_it_starts_once_and_has_the_size_that_it_stated(deferred):
    assert list(deferred.map(pow, [3], str, 2)) == [(3, 8)] and not deferred.started
    for _ in range(2):
        assert sorted(deferred.map(pow, iter([3, 4]), str, 2)) == [(3, 8), (4, 16)]
    (real,) = deferred.started
    assert (real.slots, real.memory_per_thread) == (deferred.slots, deferred.memory_per_thread)


def test_an_interrupt_waits_for_the_start_and_is_not_lost_in_it():
    def start():
        with suppress(BaseException):  # as parts of the import machinery do
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Deferred(resources(ClusterConfig()), start).map(pow, [3, 4], str, 2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def raising(errors, task):
    if errors:
        raise errors.pop()
    return task


def test_a_lone_task_is_retried_as_any_other(deferred):
    assert list(deferred.map(raising, ["a"], str, [OSError(), OSError()])) == [("a", "a")]
    with pytest.raises(RunError, match="a failed 3 times: OSError: gone"):
        list(deferred.map(raising, ["a"], str, [OSError("gone")] * 3))
    with pytest.raises(InputError, match="bad row"):
        list(deferred.map(raising, ["a"], str, [InputError("bad row")]))


@pytest.mark.slow
def test_a_small_run_does_not_import_dask(tmp_path):
    job = Job(tmp_path, table(scatter(40)), method={"kernel": None})
    script = (
        "import sys; from rbfpipe.cli.commands import app; app(standalone_mode=False); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "run", job.file(), "-q"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert job.store.is_dir() and "numba" in modules and "dask" not in modules
