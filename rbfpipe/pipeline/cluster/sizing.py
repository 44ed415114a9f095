"""How many workers, threads and bytes a job gets, found without starting anything."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from rbfpipe.config.schema import ClusterConfig

# The rest of the machine's memory is left to the driver, the page cache and other programs.
USABLE_MEMORY_SHARE = 0.75
# Other machines cannot be measured beforehand, so ask for what nearly any queue or node can give.
REMOTE_MEMORY_PER_THREAD = 2 * 1024**3
DEFAULT_BATCH_JOBS = 4

# One thread for each BLAS or OpenMP pool, because the parallelism is Dask's.
SINGLE_THREAD_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Resources(NamedTuple):
    """`workers` workers, each with `threads` threads and `memory` bytes.

    Local workers without `cluster.processes` share the driver's process, which may therefore hold
    `workers * memory` bytes.
    """

    workers: int
    threads: int
    memory: int


def resources(config: ClusterConfig) -> Resources:
    """The config's sizes, with each `auto` resolved.

    For `kind: scheduler` they are only what the plan assumes; a `Runner` knows the real ones.
    """
    workers, threads, memory = map(stated, (config.workers, config.threads, config.memory))
    if config.kind != "local":
        workers = workers or (1 if config.kind == "scheduler" else DEFAULT_BATCH_JOBS)
        threads = threads or 1
        return Resources(workers, threads, memory or threads * REMOTE_MEMORY_PER_THREAD)
    cores = usable_cores()
    workers = workers or (max(1, cores // (threads or 1)) if config.processes else 1)
    threads = threads or max(1, cores // workers)
    return Resources(workers, threads, memory or int(usable_memory() * USABLE_MEMORY_SHARE) // workers)


def stated(setting: int | str) -> int | None:
    """The number that the user gave, or None for `auto`."""
    return None if setting == "auto" else int(setting)


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process's CPU affinity and cgroup quotas allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups(root, "cpu"):
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                cores = min(cores, math.ceil(quota / period))
    return cores


def usable_memory(root: Path = Path("/")) -> int:
    """The bytes that the machine's RAM and this process's cgroup limits allow."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for folder in _cgroups(root, "memory"):
        limits += _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup (version 1 or 2) and its ancestors, where Slurm and systemd put limits."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            for level in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / level


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive integers in those files. A missing file, "max" and -1 all mean no limit."""
    words = [word for name in names for word in _text(folder / name).split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
