"""The time and memory of a whole process, and the commands that the benchmarks run."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from problems import AXES

# A child's peak memory starts from its parent's, so a small parent stands between.
LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_maxrss, sum(used[:2]))"
)


class Usage(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float
    output: str


def measure(command, **options):
    """rbfpipe's default cluster is threads of one process, so its peak memory is that of the whole run."""
    start, launch = time.perf_counter(), [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, stdout=subprocess.PIPE, text=True, check=True, **options)
    seconds, (output, _, last) = time.perf_counter() - start, done.stdout.rstrip().rpartition("\n")
    kilobytes, processor_seconds = map(float, last.split())
    return Usage(seconds, processor_seconds, kilobytes * 1.024e-3, output)


def fresh(folder: Path, command):
    """Measure a command in the folder, with no store there yet."""
    shutil.rmtree(folder / "grid.zarr", ignore_errors=True)
    os.sync()  # or this run would wait for the last one's writes
    return measure(command, cwd=folder)


def rbfpipe_command(folder: Path, data: Path, nodes, dim=2, source=None, **sections):
    """It grids column v0 over the unit square or cube, into grid.zarr in the folder."""
    settings = {
        "input": {"path": str(data), "coords": list(AXES[:dim]), "values": ["v0"]} | (source or {}),
        "grid": {"shape": [nodes] * dim, "bounds": [[0, 1]] * dim},
        "output": {"path": str(folder / "grid.zarr")},
    }
    (config := folder / "job.yaml").write_text(json.dumps(settings | sections))
    return [sys.executable, "-m", "rbfpipe", "run", config, "--quiet", "--json"]


def gmt_command(data: Path, nodes):
    """It grids rows of three doubles over the unit square, into gmt.nc. Run it in the data's folder."""
    area = f"-R0/1/0/1 -I{1 / (nodes - 1)}"
    script = f"gmt blockmean {data.name} -bi3d -bo3d {area} | gmt surface -bi3d {area} -Ggmt.nc -Ve"
    return ["sh", "-c", script]
