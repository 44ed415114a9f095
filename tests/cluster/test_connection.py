"""Clusters that someone else runs: separate scheduler and worker programs, and the caller's client."""

import itertools
import os
import socket
import time

import dask
import pytest
from distributed import Client, Security

from rbfpipe.errors import InputError, RunError


def nap(seconds):
    return lambda _, task: time.sleep(seconds)


def test_a_scheduler_by_file_by_variable_and_through_the_callers_client(
    site, cluster, monkeypatch, eventually
):
    site.start_scheduler()
    pid = site.start_worker().pid
    with cluster(address=str(site.file)) as runner:
        assert (runner.slots, runner.memory_per_thread, runner.in_process) == (1, 10**9, False)
        assert list(runner.map(lambda *_: os.getpid(), ["private-argument"], str)) == [
            ("private-argument", pid)
        ]
        with pytest.raises(RunError, match=r"cluster.scratch: worker tcp://127.0.0.1:\d+ cannot see it"):
            runner.check_visible(lambda: os.getpid() != pid, "it", "cluster.scratch")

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
        held = client.submit(lambda: len(__import__("sys").modules["rbfpipe.cluster.execution"]._held))
        assert held.result() == 0
        assert dask.config.serialize(dask.config.config) == settings
    with pytest.raises(InputError, match="client is closed"), cluster(client):
        pass


def test_unfit_workers_are_reported_early_or_late(site, cluster):
    site.start_scheduler()
    old = site.start_worker("__version__ = '0.0.1'")
    with pytest.raises(RunError, match=r"has rbfpipe 0\.0\.1\. Install"), cluster(address=str(site.file)):
        pass
    old.kill()
    old.wait()

    site.start_worker()
    with cluster(address=site.address) as runner:
        site.start_worker("raise ImportError('not installed')")
        with pytest.raises(RunError, match=r"cannot run rbfpipe \(ImportError: not installed\)"):
            list(runner.map(nap(0.01), range(6000), str))


def test_a_late_worker_must_see_scratch_too(site, cluster):
    site.start_scheduler()
    first = site.start_worker().pid
    with cluster(address=str(site.file)) as runner:
        runner.check_visible(lambda: os.getpid() == first, "scratch", "cluster.scratch")
        site.start_worker()
        with pytest.raises(RunError, match="cannot see scratch"):
            list(runner.map(nap(0.01), range(6000), str))


def test_workers_that_never_arrive_or_all_die_and_a_scheduler_that_dies(site, cluster, eventually):
    scheduler = site.start_scheduler()
    eventually(lambda: site.file.exists() and site.file.read_text().endswith("}"))
    with (
        pytest.raises(RunError, match="no worker arrived within 1 s"),
        cluster(address=site.address, timeout=1),
    ):
        pass

    worker = site.start_worker()
    with cluster(address=site.address) as patient:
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
