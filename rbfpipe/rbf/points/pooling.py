"""Pooling: the points of a small cell are replaced by their mean, which counts as much as they did together.

A patch cannot average more noise than it holds. Where the smoothing reaches over hundreds of points, patches
of single points would disagree, and their lattice would show. Patches of pooled points are wide enough, and
take no longer to solve.

The *cells* come from halving the index's lattice along one axis after another. A cell is pooled if

    its width  ≤  `pooling` × the standard error of its mean,

in which a point with no `sigma` has a standard error of 1. So n plain points are pooled if they lie within
`pooling` / √n. The cells then shrink with the density just as the reach of a thin plate's smoothing does.
Sparse regions keep their points, and an exact point is never pooled.
"""

import math
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index, frontier, index_in_memory
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.rbf.points.tree import COUNT, MEAN

SPAN_POINTS = 1 << 17  # are pooled at once. A cell that two spans share gives two points, which does no harm
_MOST_READ = 2_000_000  # points, of an index that is not in memory


class Pools(NamedTuple):
    rows: Floats  # one for each cell that was pooled, and for each point that was not
    numbers: Ints  # for each of the given points, the row that holds it


def pool_rows(rows: Floats, index: Index, pooling: float, sphere_radius: float) -> Pools:
    """Pool some of the index's points, which are in lattice order."""
    dim = index.lattice.dim
    starts = _cell_starts(rows, index, pooling)
    leaders = np.repeat(starts, np.diff(starts, append=len(rows)))
    if index.basins:  # a cell gets a point on each side of a barrier
        leaders = index.basins.barriers.split_groups(rows, leaders)
    sizes = np.bincount(leaders, minlength=len(rows))
    means = merge_rows(rows, leaders, dim, median=False)
    if sphere_radius:  # the mean of several points lies underground
        is_mean = sizes[sizes > 0] > 1
        means[is_mean, :3] *= sphere_radius / np.linalg.norm(means[is_mean, :3], axis=1, keepdims=True)
    return Pools(means, (np.cumsum(sizes > 0) - 1)[leaders])


def pooled_index(index: Index, pooling: float, sphere_radius: float, near: Floats) -> Index:
    """The index of the pooled points, which is remembered in `index.pooled`.

    Of a large index that is not in memory, it is right only `near` these positions. That serves a sample of
    targets. For all of them, the caller must have pooled every span and put the result in `index.pooled`.
    """
    if not pooling:
        return index
    if pooling in index.pooled:
        return index.pooled[pooling]
    rows = rows_near(index, near)
    pooled = index_of_pools(pool_in_spans(rows, index, pooling, sphere_radius), index)
    if len(rows) == index.count:
        index.pooled[pooling] = pooled
    return pooled


def pool_in_spans(rows: Floats, index: Index, pooling: float, sphere_radius: float) -> Pools:
    """`pool_rows` for any number of points."""
    parts = [
        pool_rows(rows[start : start + SPAN_POINTS], index, pooling, sphere_radius)
        for start in range(0, len(rows), SPAN_POINTS)
    ]
    firsts = np.cumsum([0, *(len(part.rows) for part in parts)])
    return Pools(
        np.concatenate([part.rows for part in parts]),
        np.concatenate([first + part.numbers for first, part in zip(firsts, parts, strict=False)]),
    )


def index_of_pools(pools: Pools, source: Index) -> Index:
    """A pool is in a group if all its points are. Otherwise its mean group number matches none."""
    barriers = source.basins.barriers if source.basins else None
    index = index_in_memory(pools.rows, source.lattice.dim, merge_distance=0.0, barriers=barriers)
    index.has_groups = source.has_groups
    return index


def rows_near(index: Index, positions: Floats) -> Floats:
    """All the points in lattice order, if they are in memory or few.

    Otherwise only the blocks that are nearest to these positions are read, and each other one is its mean.
    """
    if index.is_in_memory or index.count <= _MOST_READ:
        return index.rows(0, index.count)
    columns = Columns(index.lattice.dim)
    blocks = frontier(index.top, lambda nodes: np.ones(len(nodes), bool))
    counts, means = index.top.nodes[blocks, COUNT], index.top.summaries[blocks, MEAN]
    places = index_in_memory(columns.table(positions, np.ones(len(positions))), columns.dim, 0.0)
    distances = places.distances(columns.positions(means).copy(), math.inf, exact=True)
    nearest_first = np.argsort(distances, kind="stable")
    is_read = np.zeros(len(blocks), bool)
    is_read[nearest_first[np.cumsum(counts[nearest_first]) <= _MOST_READ]] = True

    points_before = np.append(0, np.cumsum(counts))
    starts = np.append(0, 1 + np.flatnonzero(is_read[1:] != is_read[:-1]))  # of runs of like blocks
    return np.concatenate(
        [
            index.rows(points_before[start], points_before[stop]) if is_read[start] else means[start:stop]
            for start, stop in zip(starts, [*starts[1:], len(blocks)], strict=True)
        ]
    )


def _cell_starts(rows: Floats, index: Index, pooling: float) -> Ints:
    """The first row of each cell that is pooled, and each row that is in none."""
    lattice = index.lattice
    keys = lattice.keys(rows)
    with np.errstate(divide="ignore", over="ignore"):
        weights = np.append(1 / Columns(lattice.dim).variances(rows), 0.0)  # a cell may stop at the last
    is_start = np.zeros(len(rows), bool)
    is_start[0] = True
    starts, stops = np.array([0]), np.array([len(rows)])  # of the cells that are still to be judged
    key_bits = lattice.bits * lattice.dim
    for halvings in range(key_bits):
        width = lattice.side * 0.5 ** (halvings / lattice.dim)
        totals = np.add.reduceat(weights, np.column_stack([starts, stops]).ravel())[::2]
        is_too_wide = (width * np.sqrt(totals) > pooling) & (stops - starts > 1)
        starts, stops = starts[is_too_wide], stops[is_too_wide]
        if not len(starts):
            break
        bit = key_bits - 1 - halvings  # the one that tells the cell's halves apart
        middles = np.searchsorted(keys, ((keys[starts] >> bit) | 1) << bit)
        halves = np.column_stack([starts, middles, middles, stops]).reshape(-1, 2)
        starts, stops = halves[halves[:, 0] < halves[:, 1]].T
        is_start[starts] = True
    return np.flatnonzero(is_start)
