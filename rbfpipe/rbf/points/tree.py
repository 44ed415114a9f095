"""The tree over points in lattice order.

A node is the smallest lattice cell around its points, so the tree depends on the points alone, and not on
how they were stored or loaded. A *stub* stands for a block of points that is not in memory. A search that
needs its contents marks it as wanted, and is repeated once the block is there.

Each node is one row of `Tree.nodes`. What its FIRST and SIZE mean depends on its KIND:

    KIND            FIRST                                               SIZE
    BRANCH          its first child; the others follow that one         the number of its children
    LEAF            its first row in `Tree.rows`; the others follow     the number of its rows
    STUB, WANTED    the number of its first point among all points      not used

A child always has a higher number than its parent.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once
from rbfpipe.rbf.compiled.simd import fetch, flat
from rbfpipe.rbf.points.lattice import KEY_BITS

LEAF_POINTS = 8  # a node with more points is split, unless they all have one key
_STACK_BITS = 24  # a search's stack has at most 2 to this power entries, however many dimensions there are
# On gridded data, several points tie for the nearest to a centroid. A later one wins only if its squared
# distance is below this share of the best so far, so that rounding does not decide.
_CLEARLY_NEARER = 0.9999

# The columns of `Tree.nodes`.
KIND = 0
FIRST = 1
SIZE = 2
COUNT = 3  # the number of points under the node
ROW = 4  # the first of their rows if they are all in memory and adjacent, and otherwise −1
NODE_WIDTH = 5

# The kinds of node. Those from STUB on have no points in memory.
BRANCH = 0
LEAF = 1
STUB = 2
WANTED = 3  # a stub whose block a search has asked for

# The two corners of a node's box.
LOW = 0
HIGH = 1

# The two rows of a node's summary.
REPRESENTATIVE = 0  # a real point near the centroid of the node's points
MEAN = 1  # the mean of their rows; its variance is that of such a mean


class Tree(NamedTuple):
    """The arrays of a tree. Node 0 is the root."""

    rows: Floats  # (points, columns): a table of points
    nodes: Ints  # (nodes, NODE_WIDTH)
    boxes: Floats  # (nodes, 2, dim): the lowest and highest coordinates under each node
    summaries: Floats  # (nodes, 2, columns), or (nodes, 2, 0) if the tree has none


def empty_tree(rows: Floats, capacity: int, dim: int, summarised: bool = True) -> Tree:
    """Allocate a tree with room for `capacity` nodes. Pages that are never written cost no memory."""
    summary_width = rows.shape[1] if summarised else 0
    return Tree(
        rows=rows,
        nodes=np.empty((capacity, NODE_WIDTH), np.int64),
        boxes=np.empty((capacity, 2, dim)),
        summaries=np.empty((capacity, 2, summary_width)),
    )


def split_from_root(tree: Tree, keys: Ints, leaf: int, totals: Ints | None = None) -> int:
    """Make the nodes of an empty tree, but not their boxes or summaries. Returns the number of nodes.

    The arguments are those of `branch_out`. With no `totals`, each row is one point.
    """
    row_count = len(tree.rows)
    point_count = row_count if totals is None else totals[-1]
    root = tree.nodes[0]
    root[KIND] = LEAF
    root[FIRST] = 0
    root[SIZE] = row_count
    root[COUNT] = point_count
    root[ROW] = 0 if point_count == row_count else -1
    if totals is None:
        totals = np.empty(0, np.int64)
    return branch_out(tree, keys, offset=0, totals=totals, roots=np.zeros(1, np.int64), size=1, leaf=leaf)


def build_tree(rows: Floats, keys: Ints, dim: int, summarised: bool = True, leaf: int = LEAF_POINTS) -> Tree:
    """Build the tree over at least one row in lattice order, with up to `leaf` points in a leaf."""
    tree = empty_tree(rows, 2 * len(rows), dim, summarised)
    size = split_from_root(tree, keys, leaf)
    summarise(tree, 0, size)
    return trimmed(tree, size)


def trimmed(tree: Tree, size: int) -> Tree:
    """A view of the tree that has only its first `size` nodes."""
    return Tree(
        rows=tree.rows, nodes=tree.nodes[:size], boxes=tree.boxes[:size], summaries=tree.summaries[:size]
    )


def search_stack(dim: int) -> Ints:
    """Allocate room for the nodes that a depth-first search has yet to visit: 2^dim on each level."""
    levels = KEY_BITS // dim + 2
    most_children = 1 << min(dim, _STACK_BITS)
    return np.empty(min(levels * most_children, 1 << _STACK_BITS), np.int64)


@inline
def _first_at_least(keys: Ints, key: int, start: int, stop: int) -> int:
    """The place of the first of keys[start:stop] that is at least `key`, or `stop` if there is none."""
    # This is a binary search in which a comparison counts as 0 or 1, since a branch would be unpredictable.
    size = stop - start
    while size > 1:
        half = size >> 1
        start += half * (fetch(keys, start + half - 1) < key)
        size -= half
    return start + (keys[start] < key)


@entry
def branch_out(tree: Tree, keys: Ints, offset: int, totals: Ints, roots: Ints, size: int, leaf: int) -> int:
    """Split the leaves `roots`, and their children in turn, until none holds more than `leaf` points.

    The tree has `size` nodes. New ones are added after those, and the new size is returned.

    `keys[i]` belongs to row `offset + i`. `totals` is empty if each row is one point. If rows stand for
    blocks of points, `totals[i]` is the number of points before row i.
    """
    nodes = tree.nodes
    dim = tree.boxes.shape[2]
    for root in roots:
        # Visit the root, and then each node that has been added since, until there are no more.
        node = root
        next_node = size
        while node < size:
            start = nodes[node, FIRST] - offset
            stop = start + nodes[node, SIZE]
            differing_bits = keys[start] ^ keys[stop - 1]
            if nodes[node, COUNT] > leaf and differing_bits != 0:
                # Find the coarsest level at which the keys differ. There, `key >> shift` numbers the cells.
                shift = KEY_BITS // dim * dim
                while differing_bits >> shift == 0:
                    shift -= dim
                # Each cell of that level that holds points becomes a child.
                nodes[node, KIND] = BRANCH
                nodes[node, FIRST] = size
                while start < stop:
                    next_cell_key = ((keys[start] >> shift) + 1) << shift
                    end = _first_at_least(keys, next_cell_key, start, stop)
                    row_count = end - start
                    child = flat(nodes, NODE_WIDTH * size)
                    child[KIND] = LEAF
                    child[FIRST] = start + offset
                    child[SIZE] = row_count
                    child[COUNT] = totals[end] - totals[start] if len(totals) > 0 else row_count
                    child[ROW] = start + offset if child[COUNT] == row_count else -1
                    size += 1
                    start = end
                nodes[node, SIZE] = size - nodes[node, FIRST]
            node = next_node
            next_node += 1
    return size


@inline_once
def _enclose(tree: Tree, node: int) -> None:
    """Set a node's box to the bounds of its points, or of its children's boxes."""
    nodes = tree.nodes
    boxes = tree.boxes
    dim = boxes.shape[2]
    first = nodes[node, FIRST]
    # One loop serves both cases. It reads low and high corners that lie `step` apart, and a point is both.
    if nodes[node, KIND] == LEAF:
        step = tree.rows.shape[1]
        lows = flat(tree.rows, first * step)
        highs = lows
    else:
        step = 2 * dim
        lows = flat(boxes, first * step + LOW * dim)
        highs = flat(boxes, first * step + HIGH * dim)
    for axis in range(dim):
        low = np.inf
        high = -np.inf
        for part in range(nodes[node, SIZE]):
            low = min(low, lows[part * step + axis])
            high = max(high, highs[part * step + axis])
        boxes[node, LOW, axis] = low
        boxes[node, HIGH, axis] = high


@inline_once
def _represent(tree: Tree, node: int) -> None:
    """Set a node's summary from its parts, which are a leaf's points or a branch's children.

    With w a part's share of the points, the mean is Σ w · (the part's mean), and its variance is Σ w² · (the
    part's variance). The representative is that of the part whose representative is nearest to the mean.
    """
    nodes = tree.nodes
    summaries = tree.summaries
    dim = tree.boxes.shape[2]
    width = tree.rows.shape[1]
    variance_column = dim
    first = nodes[node, FIRST]
    is_leaf = nodes[node, KIND] == LEAF
    # The parts' rows lie `step` apart. A point is its own representative and its own mean.
    if is_leaf:
        step = width
        representatives = flat(tree.rows, first * step)
        means = representatives
    else:
        step = 2 * width
        representatives = flat(summaries, first * step + REPRESENTATIVE * width)
        means = flat(summaries, first * step + MEAN * width)

    mean = flat(summaries[node, MEAN], 0)
    for column in range(width):
        mean[column] = 0.0
    share_of_one = 1.0 / nodes[node, COUNT]
    for part in range(nodes[node, SIZE]):
        weight = share_of_one if is_leaf else share_of_one * nodes[first + part, COUNT]
        part_mean = flat(means, part * step)
        for column in range(width):
            mean[column] += part_mean[column] * (weight * weight if column == variance_column else weight)

    nearest = 0
    least = np.inf
    for part in range(nodes[node, SIZE]):
        distance = 0.0
        for axis in range(dim):
            distance += (representatives[part * step + axis] - mean[axis]) ** 2
        if distance < _CLEARLY_NEARER * least:
            nearest = part
            least = distance
    for column in range(width):
        summaries[node, REPRESENTATIVE, column] = representatives[nearest * step + column]


@entry
def summarise(tree: Tree, start: int, stop: int) -> None:
    """Fill in the boxes and summaries of a range of nodes, children first. Stubs have theirs already."""
    has_summaries = tree.summaries.shape[2] > 0
    for node in range(stop - 1, start - 1, -1):
        if tree.nodes[node, KIND] < STUB:
            _enclose(tree, node)
            if has_summaries:
                _represent(tree, node)
