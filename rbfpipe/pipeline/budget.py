"""Memory: what a job needs, and how many points a task may hold within what it is given."""

import math
from typing import NamedTuple

from rbfpipe.config.schema import Config, ValueMethod
from rbfpipe.errors import InputError
from rbfpipe.pipeline.cluster import Resources, resources
from rbfpipe.pipeline.cluster.sizing import stated
from rbfpipe.rbf.kernels import monomial_count

PROCESS_BYTES = 350 * 10**6  # Python, the libraries and the top of the tree
THREAD_BYTES = 250 * 10**6  # the largest task: a piece, a bucket, or a tile with the fewest points loaded
TILE_NODES = 1 << 18  # THREAD_BYTES allows for tiles up to this size
_BYTES_PER_NODE = 200  # of a larger tile: coordinates, their order and one field's results
_FEWEST_LOADED, _MOST_LOADED = 800_000, 6_000_000  # numbers; more would hardly save any reading
_BYTES_PER_LOADED = 48  # the tree and its room to grow take five times as much as the numbers
_POINTS_PER_TERM = 4  # in a patch of the default size, once the polynomial is large enough to matter
MOST_DIMENSIONS = 10  # a cell has 2^d children
MOST_HULL_DIMENSIONS = 4  # a hull of n points has up to n^(d/2) facets


def show_bytes(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:,.1f} {('MB', 'GB', 'TB', 'PB')[power - 2]}"


def factor_bytes(patch_points: int) -> int:
    """A patch's Cholesky factor, with half as many anchors as points."""
    return 4 * (patch_points * 3 // 2) ** 2


def polynomial_bytes(patch_points: int, terms: int) -> int:
    """A patch's tables of monomials and Lagrange functions."""
    return 8 * terms * (3 * patch_points + 2 * terms)


class _Patch(NamedTuple):
    size: int  # in bytes
    what: str
    remedy: str
    key: str


def _patch(method: ValueMethod, dim: int, section: str) -> _Patch:
    terms = monomial_count(max(stated(method.degree or "auto") or 1, 1), dim)
    given = stated(method.patch_points or "auto")
    points = given or _POINTS_PER_TERM * terms
    factor, polynomial = factor_bytes(points), polynomial_bytes(points, terms)
    if given and factor > polynomial:
        remedy = "Leave it out: patches of about 100 points serve data of any size"
        return _Patch(factor + polynomial, f"of {points:,} points", remedy, f"{section}.patch_points")
    what = f"with {terms:,} polynomial terms"
    return _Patch(factor + polynomial, what, "Choose a lower degree", f"{section}.degree")


def _largest_patch(config: Config) -> _Patch:
    method, dim = config.method, len(config.input.coords)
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
    dim = len(config.input.coords)
    if dim > MOST_DIMENSIONS:
        raise InputError(f"lists {dim} coordinates, and the limit is {MOST_DIMENSIONS}", "input.coords")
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
        cost = f"one patch {patch.what} takes {show_bytes(patch.size)} ({patch.size:,} bytes)"
        raise InputError(f"{cost}, so {verdict}. {patch.remedy}", patch.key)
    if thread_bytes(config, chunk_nodes) > 2 * THREAD_BYTES:
        raise InputError(
            f"with chunks of {chunk_nodes:,} nodes, {verdict}. Choose smaller chunks", "output.chunks"
        )
    remedy = "Raise cluster.memory" + ", or lower cluster.threads" * (threads > 1)
    raise InputError(f"{verdict}. {remedy}", "cluster.memory")


def loaded_points(memory_per_thread: int, threads: int, width: int) -> int:
    """How many points of `width` numbers one task may hold, with `threads` tasks in a process."""
    spare = memory_per_thread - PROCESS_BYTES // threads - THREAD_BYTES
    return min(_FEWEST_LOADED + max(spare, 0) // _BYTES_PER_LOADED, _MOST_LOADED) // width
