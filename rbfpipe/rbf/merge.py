"""Merging of points that lie at or near one position."""

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.jit import entry
from rbfpipe.rbf.lattice import Lattice
from rbfpipe.rbf.search import box_near, squared_distance
from rbfpipe.rbf.tree import BRANCH, FIRST, KIND, SIZE, Tree, build_tree, search_stack

# Repeated surveys of one station differ by about this much of a network's extent, and real structure
# seldom does. The second bound keeps clear of the true spacing of very many points.
_OF_EXTENT, _OF_SPACING = 2e-7, 1e-4


def auto_merge_distance(lattice: Lattice, count: int) -> float:
    return lattice.side * min(_OF_EXTENT, _OF_SPACING / count ** (1 / max(lattice.dim, 2)))


@entry
def _absorb(tree: Tree, reach: float, candidates: Ints, leaders: Ints, stack: Ints) -> None:
    """In order, each candidate that no other has absorbed absorbs the free points within reach."""
    rows, nodes, boxes, _ = tree
    dim, width = boxes.shape[2], rows.shape[1]
    for leader in candidates:
        if leaders[leader] != leader:
            continue
        centre, stack[0], depth = rows[leader], 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            for part in range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE]):
                if nodes[node, KIND] == BRANCH:
                    stack[depth] = part
                    depth += box_near(boxes, part, centre, dim) <= reach * reach
                elif part > leader and leaders[part] == part:
                    if squared_distance(rows, part * width, centre, dim) <= reach * reach:
                        leaders[part] = leader


def find_leaders(rows: Floats, keys: Ints, highest: Ints, dim: int, reach: float) -> Ints | None:
    """For rows in lattice order, the row that each merges into; None if all stay apart.

    `highest` holds the keys of the rows moved by `reach` along every axis. Keys grow along each axis, so a
    later point within reach has a key no higher than that, and few rows have any such point.
    """
    candidates = np.flatnonzero(keys[1:] <= highest[:-1])
    if not len(candidates):
        return None
    leaders = np.arange(len(rows))
    _absorb(
        build_tree(rows, keys, dim, summarised=False, leaf=32), reach, candidates, leaders, search_stack(dim)
    )
    return leaders if (leaders != np.arange(len(rows))).any() else None


def _medians(column: Floats, groups: Ints, starts: Ints, sizes: Ints) -> Floats:
    ordered = column[np.lexsort((column, groups))]
    return (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2


def merge_rows(rows: Floats, leaders: Ints, dim: int, median: bool) -> Floats:
    """One row for each leader, weighted by inverse variance. Points with no variance outweigh all others."""
    counts = np.bincount(leaders, minlength=len(rows))
    merged = rows[counts > 0]
    shared = np.flatnonzero(counts[leaders] > 1)
    if not len(shared):
        return merged
    members = rows[shared[np.argsort(leaders[shared], kind="stable")]]
    sizes = counts[counts > 1]
    starts, groups = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    variance = members[:, dim]
    least = np.minimum.reduceat(variance, starts)
    weights = np.divide(least[groups], variance, out=np.ones(len(members)), where=variance > 0)
    totals = np.add.reduceat(weights, starts)
    offsets = members - members[starts][groups]  # so that equal numbers keep their exact value
    result = members[starts] + np.add.reduceat(offsets * weights[:, None], starts) / totals[:, None]
    if median:
        for column in range(dim + 1, rows.shape[1]):
            result[:, column] = _medians(members[:, column], groups, starts, sizes)
    result[:, dim] = least / totals
    merged[counts[counts > 0] > 1] = result
    return merged
