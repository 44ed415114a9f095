"""Memory: what a job needs, and how many points a task may hold within what it is given."""

import math

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.pipeline.cluster import Resources, resources
from rbfpipe.pipeline.cluster.sizing import stated

PROCESS_BYTES = 350 * 10**6  # Python, the libraries and the top of the tree
THREAD_BYTES = 250 * 10**6  # the largest task: a piece, a bucket, or a tile with few points loaded
TILE_NODES = 1 << 18  # THREAD_BYTES allows for tiles up to this size
_BYTES_PER_NODE = 200  # of a larger tile: coordinates, their order and one field's results
_FEWEST_LOADED, _MOST_LOADED = 200_000, 1_500_000  # more would hardly save any reading
MOST_DIMENSIONS = 10  # a cell has 2^d children


def show_bytes(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:,.1f} {('MB', 'GB', 'TB', 'PB')[power - 2]}"


def factor_bytes(patch_points: int) -> int:
    """A patch's Cholesky factor, with half as many anchors as points."""
    return 4 * (patch_points * 3 // 2) ** 2


def thread_bytes(config: Config, tile_nodes: int) -> int:
    return (
        THREAD_BYTES
        + factor_bytes(_largest_patch(config)[0])
        + _BYTES_PER_NODE * max(tile_nodes - TILE_NODES, 0)
    )


def _largest_patch(config: Config) -> tuple[int, str]:
    methods = {"method": config.method} | {
        f"method.per_value.{n}": m for n, m in config.method.per_value.items()
    }
    return max(
        (stated(method.patch_points or "auto") or 0, f"{key}.patch_points") for key, method in methods.items()
    )


def fit_resources(config: Config) -> Resources:
    """The cluster's size, with fewer threads if `auto` would break the budget. Refuses what cannot fit."""
    if len(config.input.coords) > MOST_DIMENSIONS:
        raise InputError(
            f"lists {len(config.input.coords)} coordinates, and the limit is {MOST_DIMENSIONS}",
            "input.coords",
        )
    sizes, chunk = (
        resources(config.cluster),
        0 if config.output.chunks == "auto" else math.prod(config.output.chunks),
    )
    if config.grid.shape and chunk:
        chunk = math.prod(map(min, config.grid.shape, config.output.chunks))
    need, (patch_points, patch_key) = thread_bytes(config, chunk), _largest_patch(config)
    threads = min(sizes.threads, (sizes.memory - PROCESS_BYTES) // need)
    if threads >= (stated(config.cluster.threads) or 1):
        return sizes._replace(threads=threads)
    threads = stated(config.cluster.threads) or 1
    total = PROCESS_BYTES + threads * need
    verdict = f"a worker with {threads} thread{'s' * (threads > 1)} needs {show_bytes(total)}, and has {show_bytes(sizes.memory)}"
    if factor_bytes(patch_points) > THREAD_BYTES:
        size = factor_bytes(patch_points)
        raise InputError(
            f"one patch of {patch_points:,} points takes {show_bytes(size)} ({size:,} bytes), so {verdict}. "
            "Leave it out: patches of about 100 points serve data of any size",
            patch_key,
        )
    if need > 2 * THREAD_BYTES:
        raise InputError(f"with chunks of {chunk:,} nodes, {verdict}. Choose smaller chunks", "output.chunks")
    raise InputError(
        f"{verdict}. Raise cluster.memory" + ", or lower cluster.threads" * (threads > 1), "cluster.memory"
    )


def loaded_points(memory_per_thread: int, threads: int, width: int) -> int:
    """How many points, `width` numbers each, one task may hold. The tree and its growth take five times theirs."""
    spare = memory_per_thread - PROCESS_BYTES // threads - THREAD_BYTES
    return (_FEWEST_LOADED * 4 + min(max(spare, 0) // 48, (_MOST_LOADED - _FEWEST_LOADED) * 4)) // width
