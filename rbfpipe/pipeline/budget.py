"""Memory: what a job needs, and how many points a task may hold within what it is given."""

import math

from rbfpipe.cluster import Resources, resources
from rbfpipe.cluster.sizing import stated
from rbfpipe.config.method import ValueMethod
from rbfpipe.config.schema import Config
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError
from rbfpipe.rbf.fit.memory import POINTS_PER_TERM, PatchCost, patch_cost
from rbfpipe.rbf.kernels import MOST_DIMENSIONS, MOST_TESTED_DIMENSIONS, monomial_count

PROCESS_BYTES = 350 * 10**6  # Python, the libraries and the top of the tree
THREAD_BYTES = 250 * 10**6  # the largest task: a piece, a bucket, or a tile with the fewest points loaded
TILE_NODES = 1 << 18  # THREAD_BYTES allows for tiles up to this size
_BYTES_PER_NODE = 200  # of a larger tile: coordinates, their order and one field's results
_FEWEST_LOADED, _MOST_LOADED = 800_000, 6_000_000  # numbers; more would hardly save any reading
_BYTES_PER_LOADED = 48  # the tree and its room to grow take five times as much as the numbers
_LARGEST_SHARD = 4 << 30  # S3 copies at most 5 GB in one request
MOST_HULL_DIMENSIONS = 4  # a hull of n points has up to n^(d/2) facets


def _patch(method: ValueMethod, dim: int, section: str) -> PatchCost:
    terms = monomial_count(max(stated(method.degree or "auto") or 1, 1), dim)
    given = stated(method.patch_points or "auto")
    cost = patch_cost(given or POINTS_PER_TERM * terms, terms, bool(given))
    return cost._replace(key=f"{section}.{cost.key}")


def _largest_patch(config: Config) -> PatchCost:
    method, dim = config.method, config.input.axes
    overrides = [_patch(method.for_value(name), dim, f"method.per_value.{name}") for name in method.per_value]
    return max([_patch(method, dim, "method"), *overrides], key=lambda patch: patch.size)


def thread_bytes(config: Config, tile_nodes: int) -> int:
    return THREAD_BYTES + _largest_patch(config).size + _BYTES_PER_NODE * max(tile_nodes - TILE_NODES, 0)


def fit_resources(config: Config) -> Resources:
    """The cluster's size, with fewer threads if `auto` would break the budget. Refuses what cannot fit."""
    _check_dimensions(config)
    check_memory(config, 0)  # the grid may cut a stated chunk short, so that is checked with the layout
    sizes, chunks = resources(config.cluster), config.output.chunks
    need = thread_bytes(config, 0 if chunks == "auto" else math.prod(chunks))
    affordable = max((sizes.memory - _overhead(config, sizes)) // need, 1)
    return sizes._replace(threads=stated(config.cluster.threads) or min(sizes.threads, affordable))


def _check_dimensions(config: Config) -> None:
    dim = config.input.axes
    if dim > MOST_DIMENSIONS:
        raise InputError(f"lists {dim} coordinates, and the limit is {MOST_DIMENSIONS}", "input.coords")
    if (config.input.outliers == "drop" or config.output.outliers) and dim > MOST_TESTED_DIMENSIONS:
        key = "output.outliers" if config.output.outliers else "input.outliers"
        raise InputError(
            f"the test for outliers takes at most {MOST_TESTED_DIMENSIONS} coordinates, not {dim}. Remove it",
            key,
        )
    if config.grid.hull and dim > MOST_HULL_DIMENSIONS:
        raise InputError(
            f"takes at most {MOST_HULL_DIMENSIONS} coordinates, not {dim}. Use grid.max_distance", "grid.hull"
        )


def _overhead(config: Config, sizes: Resources) -> int:
    """A worker's share of its process."""
    together = config.cluster.kind == "local" and not config.cluster.processes
    return PROCESS_BYTES // (sizes.workers if together else 1)


def check_memory(config: Config, chunk_nodes: int) -> None:
    """Refuse a job that does not fit a worker with the stated threads, or with one. Blames the likely key."""
    sizes, threads = resources(config.cluster), stated(config.cluster.threads) or 1
    total = _overhead(config, sizes) + threads * thread_bytes(config, chunk_nodes)
    if total <= sizes.memory:
        return
    verdict = (
        f"a worker with {threads} thread{'s' * (threads > 1)} needs {show_bytes(total)}, "
        f"and has {show_bytes(sizes.memory)}"
    )
    if (patch := _largest_patch(config)).size > THREAD_BYTES:
        cost = f"one patch {patch.what} takes {show_bytes(patch.size, with_count=True)}"
        raise InputError(f"{cost}, so {verdict}. {patch.remedy}", patch.key)
    if thread_bytes(config, chunk_nodes) > 2 * THREAD_BYTES:
        raise InputError(
            f"with chunks of {chunk_nodes:,} nodes, {verdict}. Choose smaller chunks", "output.chunks"
        )
    remedy = "Raise cluster.memory" + ", or lower cluster.threads" * (threads > 1)
    raise InputError(f"{verdict}. {remedy}", "cluster.memory")


def check_shard(config: Config, size: int) -> None:
    """A task holds a whole shard, and a copy of it on the way to a bucket."""
    sizes = fit_resources(config)
    most = min((sizes.memory - _overhead(config, sizes)) // sizes.threads // 2, _LARGEST_SHARD)
    if size > most:
        raise InputError(
            f"a shard takes {show_bytes(size)} before compression, and the limit with this cluster is "
            f"{show_bytes(most)}. Choose smaller shards",
            "output.shards",
        )


def loaded_points(memory_per_thread: int, threads: int, width: int) -> int:
    """How many points of `width` numbers one task may hold, with `threads` tasks in a process."""
    spare = memory_per_thread - PROCESS_BYTES // threads - THREAD_BYTES
    return min(_FEWEST_LOADED + max(spare, 0) // _BYTES_PER_LOADED, _MOST_LOADED) // width
