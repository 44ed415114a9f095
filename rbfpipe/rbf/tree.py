"""The tree over points in lattice order.

A node is the smallest lattice cell around its points, so the tree depends on the points alone, and not on
how they were stored or loaded. A *stub* stands for a block of points that is not in memory. A search that
needs its contents marks it as wanted, and is repeated once the block is there.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.jit import entry, inline, pasted

LEAF_POINTS = 8

# Columns of `Tree.nodes`. FIRST and SIZE give a branch's children, a leaf's rows, or a stub's block.
KIND, FIRST, SIZE, COUNT = range(4)
BRANCH, LEAF, STUB, WANTED = range(4)
REPRESENTATIVE, MEAN = range(2)


class Tree(NamedTuple):
    rows: Floats  # (points, columns), a table of points
    nodes: Ints  # (nodes, 4); node 0 is the root
    boxes: Floats  # (nodes, 2, dim): the lowest and highest coordinates under each node
    summaries: Floats  # (nodes, 2, columns): a real point near each node's centroid, and its mean point


def empty_tree(rows: Floats, capacity: int, dim: int, summarised: bool = True) -> Tree:
    """Room for `capacity` nodes. Pages that are never written cost no memory."""
    summaries = np.empty((capacity, 2, rows.shape[1] if summarised else 0))
    return Tree(rows, np.empty((capacity, 4), np.int64), np.empty((capacity, 2, dim)), summaries)


def build_tree(rows: Floats, keys: Ints, dim: int, summarised: bool = True, leaf: int = LEAF_POINTS) -> Tree:
    """The tree over at least one row in lattice order."""
    tree = empty_tree(rows, 2 * len(rows), dim, summarised)
    tree.nodes[0] = LEAF, 0, len(rows), len(rows)
    size = branch_out(tree, keys, 0, np.empty(0, np.int64), np.zeros(1, np.int64), 1, leaf)
    summarise(tree, 0, size)
    return trimmed(tree, size)


def trimmed(tree: Tree, size: int) -> Tree:
    return Tree(tree.rows, tree.nodes[:size], tree.boxes[:size], tree.summaries[:size])


def search_stack(dim: int) -> Ints:
    """Room for the nodes that a depth-first search has yet to visit."""
    return np.empty(min((62 // dim + 2) << min(dim, 24), 1 << 24), np.int64)


@inline
def _first_at_least(keys: Ints, key: int, start: int, stop: int) -> int:
    size = stop - start
    while size > 1:
        half = size >> 1
        start += half * (keys[start + half - 1] < key)
        size -= half
    return start + (keys[start] < key)


@entry
def branch_out(tree: Tree, keys: Ints, offset: int, totals: Ints, roots: Ints, size: int, leaf: int) -> int:
    """Split the leaves `roots` until none holds more than `leaf` points, and return the number of nodes.

    `keys[i]` belongs to row `offset + i`. If rows stand for several points, `totals` is their running count.
    """
    nodes, dim = tree.nodes, tree.boxes.shape[2]
    for root in roots:
        node, following = root, size
        while node < size:
            start = nodes[node, FIRST] - offset
            stop = start + nodes[node, SIZE]
            differing = keys[start] ^ keys[stop - 1]
            if nodes[node, COUNT] > leaf and differing:
                shift = 62 // dim * dim
                while not differing >> shift:
                    shift -= dim
                nodes[node, KIND], nodes[node, FIRST] = BRANCH, size
                while start < stop:
                    end = _first_at_least(keys, ((keys[start] >> shift) + 1) << shift, start, stop)
                    nodes[size, KIND], nodes[size, FIRST], nodes[size, SIZE] = (
                        LEAF,
                        start + offset,
                        end - start,
                    )
                    nodes[size, COUNT] = totals[end] - totals[start] if len(totals) else end - start
                    start, size = end, size + 1
                nodes[node, SIZE] = size - nodes[node, FIRST]
            node, following = following, following + 1
    return size


@pasted
def _enclose(tree: Tree, node: int) -> None:
    rows, nodes, boxes, _ = tree
    parts = range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE])
    for axis in range(boxes.shape[2]):
        low, high = np.inf, -np.inf
        if nodes[node, KIND] == LEAF:
            for row in parts:
                low, high = min(low, rows[row, axis]), max(high, rows[row, axis])
        else:
            for child in parts:
                low, high = min(low, boxes[child, 0, axis]), max(high, boxes[child, 1, axis])
        boxes[node, 0, axis], boxes[node, 1, axis] = low, high


@pasted
def _represent(tree: Tree, node: int) -> None:
    rows, nodes, boxes, summaries = tree
    dim, leaf, share = boxes.shape[2], nodes[node, KIND] == LEAF, 1.0 / nodes[node, COUNT]
    parts = range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE])
    for column in range(rows.shape[1]):
        total = 0.0
        for part in parts:
            weight = share if leaf else share * nodes[part, COUNT]
            term = weight * (rows[part, column] if leaf else summaries[part, MEAN, column])
            total += weight * term if column == dim else term
        summaries[node, MEAN, column] = total
    best, least = 0, np.inf
    # On gridded data several points tie for the nearest. The slack lets order decide, and not rounding.
    for part in parts:
        distance = 0.0
        for axis in range(dim):
            position = rows[part, axis] if leaf else summaries[part, REPRESENTATIVE, axis]
            distance += (position - summaries[node, MEAN, axis]) ** 2
        if distance < 0.9999 * least:
            best, least = part, distance
    for column in range(rows.shape[1]):
        summaries[node, REPRESENTATIVE, column] = (
            rows[best, column] if leaf else summaries[best, REPRESENTATIVE, column]
        )


@entry
def summarise(tree: Tree, start: int, stop: int) -> None:
    """Fill in the boxes and summaries of a range of nodes, children first. Stubs have theirs already."""
    for node in range(stop - 1, start - 1, -1):
        if tree.nodes[node, KIND] < STUB:
            _enclose(tree, node)
            if tree.summaries.shape[2]:
                _represent(tree, node)
