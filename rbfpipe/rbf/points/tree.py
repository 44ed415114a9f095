"""The tree over points in lattice order.

A node is the smallest lattice cell around its points, so the tree depends on the points alone, and not on
how they were stored or loaded. A *stub* stands for a block of points that is not in memory. A search that
needs its contents marks it as wanted, and is repeated once the block is there.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once
from rbfpipe.rbf.compiled.simd import fetch, flat

LEAF_POINTS = 8

# Columns of `Tree.nodes`. FIRST and SIZE give a branch's children, a leaf's rows, or a stub's block.
# ROW is the first of a node's COUNT rows if they are all in memory and adjacent, and otherwise −1.
NODE_WIDTH = 5
KIND, FIRST, SIZE, COUNT, ROW = range(NODE_WIDTH)
BRANCH, LEAF, STUB, WANTED = range(4)
REPRESENTATIVE, MEAN = range(2)


class Tree(NamedTuple):
    rows: Floats  # (points, columns), a table of points
    nodes: Ints  # (nodes, 5); node 0 is the root
    boxes: Floats  # (nodes, 2, dim): the lowest and highest coordinates under each node
    summaries: Floats  # (nodes, 2, columns): a real point near each node's centroid, and its mean point


def empty_tree(rows: Floats, capacity: int, dim: int, summarised: bool = True) -> Tree:
    """Room for `capacity` nodes. Pages that are never written cost no memory."""
    summaries = np.empty((capacity, 2, rows.shape[1] if summarised else 0))
    return Tree(rows, np.empty((capacity, NODE_WIDTH), np.int64), np.empty((capacity, 2, dim)), summaries)


def build_tree(rows: Floats, keys: Ints, dim: int, summarised: bool = True, leaf: int = LEAF_POINTS) -> Tree:
    """The tree over at least one row in lattice order."""
    tree = empty_tree(rows, 2 * len(rows), dim, summarised)
    tree.nodes[0] = LEAF, 0, len(rows), len(rows), 0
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
        start += half * (fetch(keys, start + half - 1) < key)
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
                    child, count = flat(nodes, NODE_WIDTH * size), end - start
                    child[KIND], child[FIRST], child[SIZE] = LEAF, start + offset, count
                    child[COUNT] = totals[end] - totals[start] if len(totals) else count
                    child[ROW] = start + offset if child[COUNT] == count else -1
                    start, size = end, size + 1
                nodes[node, SIZE] = size - nodes[node, FIRST]
            node, following = following, following + 1
    return size


@inline_once
def _enclose(tree: Tree, node: int) -> None:
    """Set a node's box to the bounds of its points, or of its children's boxes."""
    rows, nodes, boxes, _ = tree
    dim, first = boxes.shape[2], nodes[node, FIRST]
    if nodes[node, KIND] == LEAF:
        step = rows.shape[1]
        lows = highs = flat(rows, first * step)
    else:
        step = 2 * dim
        lows, highs = flat(boxes, first * step), flat(boxes, first * step + dim)
    for axis in range(dim):
        low, high = np.inf, -np.inf
        for part in range(nodes[node, SIZE]):
            low, high = min(low, lows[part * step + axis]), max(high, highs[part * step + axis])
        boxes[node, 0, axis], boxes[node, 1, axis] = low, high


@inline_once
def _represent(tree: Tree, node: int) -> None:
    """Set a node's mean point, and as its representative the point or child's representative nearest that."""
    rows, nodes, boxes, summaries = tree
    dim, width, first, leaf = boxes.shape[2], rows.shape[1], nodes[node, FIRST], nodes[node, KIND] == LEAF
    step = width if leaf else 2 * width
    points = flat(rows, first * step) if leaf else flat(summaries, first * step)
    mean, share = flat(summaries[node, MEAN], 0), 1.0 / nodes[node, COUNT]
    for column in range(width):
        mean[column] = 0.0
    for part in range(nodes[node, SIZE]):
        weight = share if leaf else share * nodes[first + part, COUNT]
        row = flat(points, part * step + (0 if leaf else MEAN * width))
        for column in range(width):
            mean[column] += row[column] * (weight * weight if column == dim else weight)
    best, least = 0, np.inf
    # On gridded data several points tie for the nearest. The slack picks the first, whatever the rounding.
    for part in range(nodes[node, SIZE]):
        distance = 0.0
        for axis in range(dim):
            distance += (points[part * step + axis] - mean[axis]) ** 2
        if distance < 0.9999 * least:
            best, least = part, distance
    for column in range(width):
        summaries[node, REPRESENTATIVE, column] = points[best * step + column]


@entry
def summarise(tree: Tree, start: int, stop: int) -> None:
    """Fill in the boxes and summaries of a range of nodes, children first. Stubs have theirs already."""
    for node in range(stop - 1, start - 1, -1):
        if tree.nodes[node, KIND] < STUB:
            _enclose(tree, node)
            if tree.summaries.shape[2]:
                _represent(tree, node)
