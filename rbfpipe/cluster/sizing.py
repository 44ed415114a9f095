"""How many workers, threads and bytes a job gets, found without starting anything."""

from typing import NamedTuple

from rbfpipe.config.schema import ClusterConfig
from rbfpipe.machine import usable_cores, usable_memory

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

    @property
    def slots(self) -> int:
        """The number of tasks that can run at once."""
        return self.workers * self.threads

    @property
    def memory_per_thread(self) -> int:
        """One thread's share of its worker's memory, in bytes."""
        return self.memory // self.threads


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
