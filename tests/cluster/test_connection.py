"""Clusters that someone else runs: separate scheduler and worker programs, and the caller's client."""

import itertools
import os
import re
import signal
import socket
import sys
import time

import dask
import pytest
from distributed import Client, LocalCluster, Security

from rbfpipe import waiting
from rbfpipe.cluster import connection, watch
from rbfpipe.cluster import runner as running
from rbfpipe.errors import InputError, RunError


def nap(seconds):
    return lambda _, task: time.sleep(seconds)


def run_naps(cluster, tasks=(0,), **settings):
    with cluster(**settings) as runner:
        return list(runner.map(nap(0.01), tasks, str))


def test_a_scheduler_by_file_by_variable_and_through_the_callers_client(
    site, cluster, monkeypatch, eventually
):
    site.start_scheduler()
    pid = site.start_worker().pid
    with cluster(address=str(site.file)) as runner:
        eventually(lambda: (runner.slots, runner.memory_per_thread, runner.in_process) == (1, 10**9, False))
        assert list(runner.map(lambda *_: os.getpid(), ["private-argument"], str)) == [
            ("private-argument", pid)
        ]
        runner.require_visible(lambda: os.getpid() != pid, "it", "cluster.scratch")
        with pytest.raises(RunError, match=r"cluster.scratch: worker tcp://127.0.0.1:\d+ cannot see it"):
            list(runner.map(nap(0), [0], str))

    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", site.address)
    with cluster(kind="scheduler", memory="300MB") as runner, pytest.raises(InputError):
        assert runner.memory_per_thread == 300_000_000
        list(runner.map(lambda _, task: (_ for _ in ()).throw(InputError(task)), ["private-argument"], str))
    assert "private-argument" not in site.logs

    with Client(site.address, set_as_default=False) as client:
        theirs = client.submit(abs, -1)
        settings = dask.config.serialize(dask.config.config)
        with pytest.raises(KeyboardInterrupt), cluster(client) as runner:
            results = runner.map(nap(0.01), itertools.count(), str)
            next(results)
            raise KeyboardInterrupt
        assert theirs.result() == 1
        eventually(lambda: list(itertools.chain(*client.has_what().values())) == [theirs.key])
        assert not any(client.processing().values())
        held = lambda: len(sys.modules["rbfpipe.cluster.execution"]._unpickled)  # noqa: E731
        eventually(lambda: client.submit(held, pure=False).result() == 0)
        assert dask.config.serialize(dask.config.config) == settings
    with pytest.raises(InputError, match="client is closed"), cluster(client):
        pass


@pytest.mark.slow
def test_unfit_workers_are_reported_early_or_late(site, cluster):
    site.start_scheduler()
    old = site.start_worker("__version__ = '0.0.1'")
    with pytest.raises(RunError, match=r"has rbfpipe 0\.0\.1\. Install"):
        run_naps(cluster, address=str(site.file))
    old.kill()
    old.wait()

    site.start_worker()
    with cluster(address=site.address) as runner:
        site.start_worker("raise ImportError('not installed')")
        with pytest.raises(RunError, match=r"cannot run rbfpipe \(ImportError: not installed\)"):
            list(runner.map(nap(0.01), range(6000), str))


@pytest.mark.slow
def test_a_late_worker_must_see_scratch_too(site, cluster):
    site.start_scheduler()
    first = site.start_worker().pid
    with cluster(address=str(site.file)) as runner:
        runner.require_visible(lambda: os.getpid() == first, "scratch", "cluster.scratch")
        site.start_worker()
        with pytest.raises(RunError, match="cannot see scratch"):
            list(runner.map(nap(0.01), range(6000), str))


@pytest.mark.slow
def test_workers_that_never_arrive_or_all_die_and_a_scheduler_that_dies(site, cluster, eventually):
    scheduler = site.start_scheduler()
    eventually(lambda: site.file.exists() and site.file.read_text().endswith("}"))
    with pytest.raises(RunError, match="no worker arrived within 1 s"):
        run_naps(cluster, address=site.address, timeout=1)

    worker = site.start_worker()
    with cluster(address=site.address) as patient:
        list(patient.map(nap(0), [0], str))
        with cluster(address=site.address, timeout=1) as runner, pytest.raises(RunError, match="all workers"):
            for _ in runner.map(nap(0.01), itertools.count(), str):
                worker.kill()

        site.start_worker()
        with pytest.raises(RunError, match="connection to the Dask scheduler was lost"):
            for _ in patient.map(nap(0.01), itertools.count(), str):
                scheduler.kill()


def test_an_unreachable_scheduler(cluster, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with (
            pytest.raises(RunError, match=f"{address} did not answer"),
            cluster(address=address, timeout=0.3),
        ):
            pass
    missing = str(tmp_path / "none.json")
    with pytest.raises(RunError, match=r"file .*none.json"), cluster(address=missing, timeout=0.3):
        pass


@pytest.mark.slow
def test_tls_through_dasks_settings(site, cluster):
    pytest.importorskip("cryptography")
    issued = Security.temporary()
    certificate, key = site.folder / "certificate.pem", site.folder / "key.pem"
    certificate.write_text(issued.tls_ca_file)
    key.write_text(issued.tls_client_key)
    settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": str(certificate)}
    for role in ("scheduler", "worker", "client"):
        settings[f"distributed.comm.tls.{role}.cert"] = str(certificate)
        settings[f"distributed.comm.tls.{role}.key"] = str(key)
    for name, value in settings.items():
        site.environment["DASK_" + name.upper().replace(".", "__").replace("-", "_")] = str(value)
    site.start_scheduler()
    site.start_worker()

    with dask.config.set(settings), cluster(address=str(site.file)) as runner:
        assert list(runner.map(lambda _, task: -task, [1], str)) == [(1, -1)]
    assert site.address.startswith("tls://")
    with pytest.raises(RunError, match="TLS"), cluster(address=site.address, timeout=2):
        pass


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_no_workers_and_sees_the_stages_name(cluster):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **loopback) as adaptive, Client(adaptive, set_as_default=False) as client:
        adaptive.adapt(minimum=0, maximum=2, interval="100ms")
        with cluster(client) as runner:
            pids = set()
            for _, pid in runner.map(
                lambda *_: time.sleep(0.05) or os.getpid(), range(5000), str, name="tiles"
            ):
                if len(pids := pids | {pid}) == 2:
                    break
            assert len(pids) == 2
            assert set(adaptive.scheduler.task_prefixes) == {"tiles", "tiles-setup"}


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["at the start", "in a task"])
def test_the_run_goes_on_without_a_frozen_worker(site, cluster, monkeypatch, caplog, moment):
    monkeypatch.setattr(watch, "PATIENCE_SECONDS", 2.0)
    site.start_scheduler()
    pids = [site.start_worker().pid for _ in range(2)]
    site.wait_for_workers(2)
    if moment == "at the start":
        os.kill(pids[0], signal.SIGSTOP)

    def task(_, number):
        if os.getpid() == pids[0]:
            os.kill(pids[0], signal.SIGSTOP)
        return time.sleep(0.02) or os.getpid()

    with cluster(address=site.address) as runner:
        assert sorted(runner.map(task, range(40), str)) == [(number, pids[1]) for number in range(40)]
    assert re.search(r"worker tcp://\S+ does not answer", caplog.text)


@pytest.mark.slow
def test_a_frozen_scheduler_ends_the_run(site, cluster, monkeypatch):
    monkeypatch.setattr(running, "LEAST_ANSWER_SECONDS", 0)
    monkeypatch.setattr(connection, "CLOSE_CLIENT_SECONDS", 0.5)
    scheduler = site.start_scheduler()
    site.start_worker()
    site.wait_for_workers(1)
    with (
        pytest.raises(RunError, match="did not answer within 3 s"),
        cluster(address=site.address, timeout=3) as runner,
    ):
        for _ in runner.map(nap(0.01), itertools.count(), str):
            scheduler.send_signal(signal.SIGSTOP)


@pytest.mark.slow
def test_a_worker_with_too_little_memory_is_refused_and_a_paused_one_reported(
    site, cluster, monkeypatch, caplog
):
    monkeypatch.setattr(watch, "PATIENCE_SECONDS", 1.0)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 1.0)
    site.environment["DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE"] = "0.01"
    site.start_scheduler()
    site.start_worker()
    site.wait_for_workers(1)
    with pytest.raises(InputError, match=r"may use 1(\.0)? GB, and this job needs 1\.5 GB"):
        run_naps(cluster, address=site.address, least_memory=1_500_000_000)
    with pytest.raises(RunError, match=r"paused worker \S+ which uses [\d.]+ MB of its 1.* more memory"):
        run_naps(cluster, range(10**4), address=site.address, timeout=3)
    assert re.search(r"No progress for \d s: waiting for a worker: Dask has paused", caplog.text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Mismatched versions")
def test_a_worker_with_another_dask_is_named(site, cluster):
    site.start_scheduler()
    (site.folder / "old/dask-2020.1.0.dist-info").mkdir(parents=True)
    (site.folder / "old/dask-2020.1.0.dist-info/METADATA").write_text("Name: dask\nVersion: 2020.1.0\n")
    site.environment["PYTHONPATH"] = str(site.folder / "old")
    site.start_worker()
    site.wait_for_workers(1)
    with pytest.raises(
        RunError, match=f"worker .* has dask 2020.1.0, and the driver has dask {dask.__version__}"
    ):
        run_naps(cluster, address=site.address)
