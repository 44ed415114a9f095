"""The memory budget: what a job needs, and how many points a task may hold within what it is given.

A worker needs its share of `PROCESS_BYTES`, and `thread_bytes` for each of its threads. A job that cannot fit
is refused before it starts. Memory beyond that need lets the tiles keep more points loaded.
"""

import math
from collections.abc import Collection, Iterable

import numpy as np

from rbfpipe.cluster import Resources, resources
from rbfpipe.cluster.sizing import stated
from rbfpipe.config.method import ValueMethod
from rbfpipe.config.schema import Config
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError
from rbfpipe.machine import usable_memory
from rbfpipe.pipeline.clock import Clock
from rbfpipe.rbf.fit.memory import POINTS_PER_TERM, PatchCost, patch_cost
from rbfpipe.rbf.kernels import MOST_DIMENSIONS, MOST_TESTED_DIMENSIONS, monomial_count

# Every process holds Python, the libraries and the top of the tree.
PROCESS_BYTES = 350 * 10**6
# A thread holds one task: a piece of the input, a part of the index, or a tile with the fewest points loaded.
THREAD_BYTES = 250 * 10**6
# THREAD_BYTES allows for a tile with this many nodes.
TILE_NODES = 1 << 18
# The convex hull of n points in d dimensions has up to n^(d/2) facets.
MOST_HULL_DIMENSIONS = 4

# Each node beyond TILE_NODES takes this much for its coordinates, their order and one field's results.
_BYTES_PER_NODE = 200
# THREAD_BYTES allows a tile to load this many numbers, counting every column of every point.
_FEWEST_LOADED_NUMBERS = 800_000
# Loading more numbers than this would hardly save any reading.
_MOST_LOADED_NUMBERS = 6_000_000
# A number takes 8 bytes, and the tree with its room to grow takes five times as much again.
_BYTES_PER_LOADED_NUMBER = 48
# The driver lists each run of rows once for every window that it is in. Each entry takes this much,
_BYTES_PER_WINDOW_ENTRY = 300
# and this much more for each value.
_BYTES_PER_WINDOW_VALUE = 150
# That list may take this share of the memory. The rest is for the workers, which may live in the driver.
_WINDOW_SHARE = 0.25
# S3 copies at most 5 GB in one request.
_LARGEST_SHARD_BYTES = 4 << 30


def thread_bytes(config: Config, tile_nodes: int) -> int:
    """Return the memory that one thread needs, if a tile has this many nodes."""
    extra_nodes = max(tile_nodes - TILE_NODES, 0)
    return THREAD_BYTES + _largest_patch(config).size + _BYTES_PER_NODE * extra_nodes


def fit_resources(config: Config) -> Resources:
    """Return the cluster's size, and refuse a job that cannot fit it.

    If `cluster.threads` is `auto`, a worker gets no more threads than its memory allows.
    """
    _check_dimensions(config)
    # The grid may be smaller than a stated chunk, so chunks are checked later, once the layout is known.
    check_memory(config, chunk_nodes=0)
    sizes = resources(config.cluster)
    chunk_nodes = 0 if config.output.chunks == "auto" else math.prod(config.output.chunks)
    affordable_threads = max(_memory_for_threads(config, sizes) // thread_bytes(config, chunk_nodes), 1)
    threads = stated(config.cluster.threads) or min(sizes.threads, affordable_threads)
    return sizes._replace(threads=threads)


def check_memory(config: Config, chunk_nodes: int) -> None:
    """Refuse a job that does not fit a worker with the stated number of threads, or with one if it is `auto`.

    The error names the likeliest cause: a very large patch, very large chunks, or else too little memory.
    """
    sizes = resources(config.cluster)
    threads = stated(config.cluster.threads) or 1
    needed_by_thread = thread_bytes(config, chunk_nodes)
    needed = _process_share(config, sizes) + threads * needed_by_thread
    if needed <= sizes.memory:
        return
    worker = "a worker with 1 thread" if threads == 1 else f"a worker with {threads} threads"
    shortage = f"{worker} needs {show_bytes(needed)}, and has {show_bytes(sizes.memory)}"
    patch = _largest_patch(config)
    if patch.size > THREAD_BYTES:
        cost = f"one patch {patch.what} takes {show_bytes(patch.size, with_count=True)}"
        raise InputError(f"{cost}, so {shortage}. {patch.remedy}", patch.key)
    if needed_by_thread > 2 * THREAD_BYTES:
        raise InputError(
            f"with chunks of {chunk_nodes:,} nodes, {shortage}. Choose smaller chunks", "output.chunks"
        )
    remedy = "Raise cluster.memory" if threads == 1 else "Raise cluster.memory, or lower cluster.threads"
    raise InputError(f"{shortage}. {remedy}", "cluster.memory")


def check_shard(config: Config, size: int) -> None:
    """Refuse shards of `size` bytes, before compression, if one task could not write them."""
    sizes = fit_resources(config)
    memory_of_task = _memory_for_threads(config, sizes) // sizes.threads
    # A task holds a whole shard, and a copy of it on the way to an object store.
    limit = min(memory_of_task // 2, _LARGEST_SHARD_BYTES)
    if size > limit:
        raise InputError(
            f"a shard takes {show_bytes(size)} before compression, and the limit with this cluster is "
            f"{show_bytes(limit)}. Choose smaller shards",
            "output.shards",
        )


def check_windows(config: Config, clock: Clock, run_times: Iterable[int], steps: Collection[int]) -> None:
    """Refuse time windows whose lists would not fit in the driver. A run is one batch's in one stretch."""
    if not clock.window:
        return
    starts, stops = clock.spans_in_window(
        np.array(sorted(run_times), np.int64), np.array(list(steps), np.int64)
    )
    entries = int((stops - starts).sum())
    needed = entries * (_BYTES_PER_WINDOW_ENTRY + _BYTES_PER_WINDOW_VALUE * len(config.input.values))
    sizes = resources(config.cluster)
    memory = sizes.memory * sizes.workers if config.cluster.kind == "local" else usable_memory()
    limit = int(_WINDOW_SHARE * memory)
    if needed > limit:
        step = "Choose a longer input.time_step" if clock.step else "Set input.time_step, such as 1h or 1D"
        raise InputError(
            f"there are {len(steps):,} steps, whose windows each hold about {entries // len(steps):,} "
            f"different times. Listing them would take {show_bytes(needed)} of memory, and the limit is "
            f"{show_bytes(limit)}. {step}, or a shorter window",
            "input.time_window",
        )


def loaded_points(memory_per_thread: int, threads: int, width: int) -> int:
    """Return how many points of `width` numbers one task may hold, if `threads` tasks share a process."""
    spare_bytes = max(memory_per_thread - PROCESS_BYTES // threads - THREAD_BYTES, 0)
    numbers = _FEWEST_LOADED_NUMBERS + spare_bytes // _BYTES_PER_LOADED_NUMBER
    return min(numbers, _MOST_LOADED_NUMBERS) // width


def _process_share(config: Config, sizes: Resources) -> int:
    """Return one worker's share of `PROCESS_BYTES`. Local workers may all live in the driver's process."""
    if config.cluster.kind == "local" and not config.cluster.processes:
        return PROCESS_BYTES // sizes.workers
    return PROCESS_BYTES


def _memory_for_threads(config: Config, sizes: Resources) -> int:
    """Return the memory that a worker has left for all its threads together."""
    return sizes.memory - _process_share(config, sizes)


def _largest_patch(config: Config) -> PatchCost:
    """Return the cost of a patch for whichever method takes most: the common one, or a value's own."""
    dim = config.input.axes
    costs = [_patch_cost(config.method, dim, "method")]
    for name in config.method.per_value:
        costs.append(_patch_cost(config.method.for_value(name), dim, f"method.per_value.{name}"))
    return max(costs, key=lambda cost: cost.size)


def _patch_cost(method: ValueMethod, dim: int, section: str) -> PatchCost:
    """Return the cost of one patch of a method. `section` is the method's key in the config.

    A degree that is left to tuning, or is below 1, is counted as 1.
    """
    stated_degree = stated(method.degree or "auto")
    terms = monomial_count(max(stated_degree or 1, 1), dim)
    stated_points = stated(method.patch_points or "auto")
    cost = patch_cost(stated_points or POINTS_PER_TERM * terms, terms, is_stated=bool(stated_points))
    return cost._replace(key=f"{section}.{cost.key}")


def _check_dimensions(config: Config) -> None:
    """Refuse a job with more coordinates than the fit, the test for outliers or the hull can take."""
    dim = config.input.axes
    if dim > MOST_DIMENSIONS:
        raise InputError(f"lists {dim} coordinates, and the limit is {MOST_DIMENSIONS}", "input.coords")
    needs_outlier_test = config.input.outliers == "drop" or config.output.outliers
    if needs_outlier_test and dim > MOST_TESTED_DIMENSIONS:
        key = "output.outliers" if config.output.outliers else "input.outliers"
        raise InputError(
            f"the test for outliers takes at most {MOST_TESTED_DIMENSIONS} coordinates, not {dim}. Remove it",
            key,
        )
    if config.grid.hull and dim > MOST_HULL_DIMENSIONS:
        raise InputError(
            f"takes at most {MOST_HULL_DIMENSIONS} coordinates, not {dim}. Use grid.max_distance", "grid.hull"
        )
