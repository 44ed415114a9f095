import subprocess
import sys

import pytest

from rbfpipe.cluster import resources, sizing
from rbfpipe.config.schema import ClusterConfig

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


@pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")
def test_sizing_honours_affinity_without_importing_dask():
    script = """
import os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.cluster import job_script, resources
sizes = resources(ClusterConfig())
print(sizes.threads, job_script(ClusterConfig(), sizes), "dask" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 None False\n"
