import json
import os
import subprocess
import sys
import time

import pytest

from rbfpipe.cluster import resources
from rbfpipe.cluster.connection import connect
from rbfpipe.config.schema import ClusterConfig


@pytest.fixture(autouse=True)
def no_ambient_scheduler(monkeypatch):
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


@pytest.fixture(scope="session")
def cluster():
    """`connect`, from cluster settings."""

    def make(client=None, least_memory=0, **settings):
        config = ClusterConfig(**{"kind": "scheduler" if "address" in settings else "local", **settings})
        return connect(config, resources(config), client, least_memory)

    return make


@pytest.fixture(scope="session")
def eventually():
    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)

    return wait


class Site:
    """A scheduler and workers as separate programs on loopback. The scheduler cannot import rbfpipe."""

    def __init__(self, folder, environment=()):
        self.folder = folder
        self.environment = dict(environment)
        self.file = folder / "scheduler.json"
        self.processes = []

    def start_scheduler(self, *arguments):
        return self._start("scheduler", ["--port", "0", *arguments], "raise ImportError('not installed')")

    def start_worker(self, version_module=None):
        """`version_module` is the source of another rbfpipe's version.py."""
        return self._start(
            "worker", ["--no-nanny", "--nthreads", "1", "--memory-limit", "1GB"], version_module
        )

    def wait_for_workers(self, count):
        from distributed import Client

        with Client(scheduler_file=self.file, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=60)

    @property
    def address(self):
        return json.loads(self.file.read_text())["address"]

    @property
    def logs(self):
        return "".join(log.read_text() for log in self.folder.glob("*/log"))

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def _start(self, program, arguments, version_module):
        home = self.folder / f"{program}-{len(self.processes)}"
        home.mkdir()
        if version_module:
            (home / "rbfpipe").mkdir()
            (home / "rbfpipe/__init__.py").touch()
            (home / "rbfpipe/version.py").write_text(version_module)
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", "--scheduler-file", self.file]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *arguments]
        with open(home / "log", "w") as log:
            process = subprocess.Popen(command, cwd=home, env=os.environ | self.environment, stderr=log)
        self.processes.append(process)
        return process


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.stop()
