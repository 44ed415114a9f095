"""`Runner` on the two local clusters."""

import gc
import itertools
import logging
import os
import pathlib
import re
import signal
import sys
import threading
import time
import urllib.request
import weakref

import dask
import numpy as np
import psutil
import pytest
import threadpoolctl

import rbfpipe.cluster
from rbfpipe import waiting
from rbfpipe.config.secrets import remember
from rbfpipe.errors import InputError, RunError


def describe(task):
    return f"tile {task}"


@pytest.fixture(scope="module")
def threads(cluster):
    with cluster(threads=2, memory="1GB") as runner:
        yield runner


@pytest.fixture(scope="module")
def processes(cluster):
    with cluster(processes=True, workers=2, threads=1, memory="500MB") as runner:
        yield runner


@pytest.fixture(params=["threads", "processes"])
def runner(request):
    return request.getfixturevalue(request.param)


def test_sizes(threads, processes):
    assert (threads.slots, threads.memory_per_thread, threads.in_process) == (2, 500_000_000, True)
    assert (processes.slots, processes.memory_per_thread, processes.in_process) == (2, 500_000_000, False)


def test_each_task_is_yielded_once_with_its_own_result(runner):
    for factor in (2, 3):  # the same tasks again must not come from a cache
        results = runner.map(lambda shared, task: shared * task, range(300), describe, factor)
        assert sorted(results) == [(task, factor * task) for task in range(300)]
    assert list(runner.map(lambda _, task: task, [], describe)) == []


def test_results_come_in_completion_order(threads):
    gate = threading.Event()
    results = threads.map(lambda gate, task: task == "quick" or gate.wait(60), ["slow", "quick"], str, gate)
    assert next(results) == ("quick", True)
    gate.set()
    assert list(results) == [("slow", True)]


def test_an_endless_source_is_drawn_lazily_and_results_are_released(threads):
    source = itertools.count()
    results = threads.map(lambda _, task: np.zeros(10), source, describe)
    references = [weakref.ref(result) for _, result in itertools.islice(results, 1000)]
    assert next(source) < 1300
    gc.collect()
    assert sum(reference() is not None for reference in references) < 300
    results.close()


def test_threads_share_the_object_itself(threads):
    lock = threading.Lock()  # cannot be pickled
    assert list(threads.map(lambda shared, _: shared is lock, [0], describe, lock)) == [(0, True)]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_large_shared_object_reaches_each_process_once(processes):
    def count_uses(shared, task):
        shared["uses"] += 1
        return os.getpid(), shared["uses"], shared["array"][task]

    shared = {"uses": 0, "array": np.arange(2_000_000.0)}
    results = dict(processes.map(count_uses, range(100), describe, shared))
    assert [results[task][2] for task in range(100)] == list(range(100))
    assert len({(pid, uses) for pid, uses, _ in results.values()}) == 100


def test_blas_has_one_thread(runner):
    def blas_threads(*_):
        np.ones((2, 2)) @ np.ones((2, 2))
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    before = blas_threads()
    [(_, during)] = runner.map(blas_threads, [0], describe)
    assert during <= {1}
    assert blas_threads() == before


def test_an_input_error_is_raised_as_it_is_after_one_attempt(runner, tmp_path):
    def refuse(log, _):
        with open(log, "a") as file:
            file.write("x")
        raise InputError("a.csv:3: not a number", key="input.path")

    with pytest.raises(InputError) as caught:
        list(runner.map(refuse, [0], describe, tmp_path / "log"))
    assert str(caught.value) == "input.path: a.csv:3: not a number"
    assert (tmp_path / "log").read_text() == "x"


@pytest.mark.slow
def test_a_passing_fault_is_retried(runner, tmp_path):
    def flaky(folder, task):
        if task % 25 == 24 and not (folder / str(task)).exists():
            (folder / str(task)).touch()
            raise OSError("stale file handle")
        return task

    assert sorted(runner.map(flaky, range(100), describe, tmp_path)) == [(n, n) for n in range(100)]


def test_a_lasting_fault_names_the_task_and_cause_but_no_secret(processes, capfd, no_retry_pauses):
    def fail(_, task):
        if task == 7:
            raise OSError("cannot write s3://me:hunter2@bucket/a with sesame-1234")

    remember("token", "sesame-1234")
    with pytest.raises(RunError, match=r"^tile 7 failed 3 times: OSError: cannot write s3://") as caught:
        list(processes.map(fail, range(20), describe))
    said = "".join([str(caught.value), *caught.value.__notes__, *capfd.readouterr()])
    assert "hunter2" not in said and "sesame" not in said


def test_a_killed_worker_costs_only_its_tasks(processes, tmp_path):
    def die_once(folder, task):
        if task == 30 and not (folder / "died").exists():
            (folder / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return task

    assert sorted(processes.map(die_once, range(100), describe, tmp_path)) == [(n, n) for n in range(100)]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
@pytest.mark.parametrize("deaths", [1, 9])
def test_a_worker_that_dies_while_the_cluster_starts_is_started_again(cluster, eventually, tmp_path, deaths):
    log, script = tmp_path / "starts", tmp_path / "die.py"
    script.write_text(
        f"import os\nwith open({str(log)!r}, 'a') as log:\n    print(os.getpid(), file=log)\n"
        f"if len(open(log.name).readlines()) <= {deaths}:\n    os.kill(os.getpid(), 9)\n"
    )
    starting = cluster(processes=True, workers=1, options={"preload": [str(script)]})
    if deaths == 1:
        with starting as runner:
            assert list(runner.map(max, [2], str, 1)) == [(2, 2)]
    else:
        with pytest.raises(RunError, match="the local cluster did not start"), starting:
            pass
    starts = log.read_text().split()
    assert 2 <= len(starts) <= 6  # the nanny may have tried too
    eventually(lambda: not any(psutil.pid_exists(int(pid)) for pid in starts))


@pytest.mark.slow
def test_a_task_that_keeps_killing_its_worker_is_told_from_its_neighbours(processes):
    def poison(_, task):
        if task == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(RunError, match=r"^tile 3 killed every worker"):
        list(processes.map(poison, range(8), describe))


def test_a_failed_probe_names_the_place_and_the_key(cluster, tmp_path):
    with cluster() as runner:
        runner.require_visible(tmp_path.exists, "scratch", "cluster.scratch")
        assert list(runner.map(max, [2], str, 1)) == [(2, 2)]
        runner.require_visible((tmp_path / "gone").exists, "the folder gone", "cluster.scratch")
        with pytest.raises(RunError, match=r"^cluster.scratch: worker .* cannot see the folder gone\."):
            list(runner.map(max, [2], str, 1))


@pytest.mark.slow
def test_no_thread_is_still_in_a_task_after_an_interrupt(cluster):
    events = []

    def write(events, task):
        events.append("begin")
        time.sleep(0.05)
        events.append("end")

    with pytest.raises(KeyboardInterrupt), cluster(threads=2) as runner:
        results = runner.map(write, itertools.count(), describe, events)
        for _ in range(10):
            next(results)
        raise KeyboardInterrupt
    at_exit = list(events)
    time.sleep(0.15)
    assert events == at_exit
    assert events.count("begin") == events.count("end")


def test_an_unknown_option_is_an_input_error(cluster):
    with pytest.raises(InputError, match=r"cluster.options: .*'colour'"), cluster(options={"colour": "red"}):
        pass


DRIVER = """
import pathlib, signal, sys, time
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.cluster import resources
from rbfpipe.cluster.connection import connect

def work(marker, task):
    marker.touch()
    time.sleep(float(sys.argv[3]))

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
config = ClusterConfig(processes=sys.argv[2] == "processes", workers=1, threads=1)
try:
    with connect(config, resources(config)) as runner:
        list(runner.map(work, range(10**6), str, pathlib.Path(sys.argv[1])))
except KeyboardInterrupt:
    sys.exit(130 if "pandas" not in sys.modules else 1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "seconds", "number", "status"),
    [
        ("threads", 0.01, signal.SIGINT, 130),
        ("processes", 600, signal.SIGINT, 130),
        ("processes", 600, 9, -9),
    ],
)
def test_a_stopped_driver_leaves_nothing(tmp_path, eventually, mode, seconds, number, status):
    """The script has no main guard, which Dask's own worker processes would need."""
    (tmp_path / "driver.py").write_text(DRIVER)
    (tmp_path / "cwd").mkdir()
    with open(tmp_path / "log", "w") as log:
        command = [sys.executable, tmp_path / "driver.py", tmp_path / "busy", mode, str(seconds)]
        driver = psutil.Popen(command, cwd=tmp_path / "cwd", stdout=log, stderr=log)
    try:
        eventually((tmp_path / "busy").exists)
        workers = driver.children(recursive=True)
        hosts = {link.laddr.ip for process in [driver, *workers] for link in process.net_connections()}
        driver.send_signal(number)
        assert driver.wait(60) == status
    finally:
        if driver.poll() is None:
            driver.kill()
    assert bool(workers) == (mode == "processes")
    eventually(lambda: all(map(has_ended, workers)))
    assert hosts == {"127.0.0.1"}
    assert number == 9 or (tmp_path / "log").read_text() == ""  # after a kill, Python tells of its semaphores
    assert not list((tmp_path / "cwd").iterdir())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_long_task_is_named_while_it_runs(threads, monkeypatch, caplog):
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0.2)
    in_a_thread = threading.Thread(target=list, args=[threads.map(lambda *_: time.sleep(1), [7], describe)])
    in_a_thread.start()
    in_a_thread.join()
    assert "waiting for the workers' tasks, first of all for tile 7" in caplog.text


@pytest.mark.slow
def test_a_preload_may_print_and_the_environment_is_left_alone(cluster, tmp_path):
    (preload := tmp_path / "hello.py").write_text("print('hello', flush=True)")
    before = dict(os.environ)
    with (
        dask.config.set({"distributed.worker.preload": [str(preload)]}),
        cluster(processes=True, workers=1) as runner,
    ):
        assert list(runner.map(lambda *_: "hello" in sys.modules, [0], describe)) == [(0, True)]
    assert os.environ == before


def test_the_dashboard_is_served_on_loopback(cluster, caplog):
    pytest.importorskip("bokeh")
    caplog.set_level(logging.INFO, "rbfpipe")
    with cluster(dashboard=True):
        [link] = re.findall(r"Dask's dashboard: (http://127.0.0.1:(\d+)/status)", caplog.text)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link[0]) as page:
            assert b"Bokeh" in page.read()
        sockets = psutil.Process().net_connections()
        assert {own.laddr.ip for own in sockets if own.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_no_private_attribute_of_another_object_is_used():
    for path in pathlib.Path(rbfpipe.cluster.__file__).parent.glob("*.py"):
        assert not re.findall(r"(?<!self)\._[a-z]\w*", path.read_text()), path
