import subprocess
import sys

import pytest

from rbfpipe.config.schema import ClusterConfig
from rbfpipe.pipeline.cluster import resources, sizing

GIB = 1024**3


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (1, 8, 12 * GIB)),
        ({"workers": 2}, (2, 4, 6 * GIB)),
        ({"processes": True}, (8, 1, 3 * GIB // 2)),
        ({"processes": True, "threads": 3}, (2, 3, 6 * GIB)),
        ({"workers": 16, "memory": "1GB"}, (16, 1, 10**9)),
        ({"kind": "slurm", "threads": 3}, (4, 3, 6 * GIB)),
        ({"kind": "scheduler", "address": "scheduler.json"}, (1, 1, 2 * GIB)),
    ],
)
def test_auto_shares_out_the_machine(monkeypatch, settings, expected):
    monkeypatch.setattr(sizing, "usable_cores", lambda: 8)
    monkeypatch.setattr(sizing, "usable_memory", lambda: 16 * GIB)
    assert resources(ClusterConfig(**settings)) == expected


VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/cpu.max": "50000 100000\n",
    "sys/fs/cgroup/job/memory.max": "1000000\n",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
}
VERSION_1 = {
    "proc/self/cgroup": "5:memory:/job\n4:cpu,cpuacct:/job\n1:name=systemd:/other\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "1000000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_cgroup_limits_bind_at_any_level(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sizing.usable_cores(tmp_path) == 1
    assert sizing.usable_memory(tmp_path) == 1_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")
def test_sizing_honours_affinity_without_importing_dask():
    script = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.pipeline.cluster import job_script, resources
sizes = resources(ClusterConfig())
print(sizes.threads, job_script(ClusterConfig(), sizes), "dask" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 None False\n"
