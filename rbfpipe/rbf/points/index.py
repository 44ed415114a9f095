"""The index: a tree over the points, whose blocks of points are loaded when a search wants them.

A *block* is a run of points in lattice order that is read as a whole. The *top* of the tree is the part above
the blocks, in which each block is a stub. It is always in memory.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.points.merge import find_merges, merge_rows
from rbfpipe.rbf.points.queries import nearest_points
from rbfpipe.rbf.points.tree import (
    BRANCH,
    COUNT,
    FIRST,
    HIGH,
    KIND,
    LEAF,
    LEAF_POINTS,
    LOW,
    REPRESENTATIVE,
    ROW,
    SIZE,
    STUB,
    WANTED,
    Tree,
    branch_out,
    build_tree,
    empty_tree,
    search_stack,
    split_from_root,
    summarise,
    trimmed,
)

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers, Basins

T = TypeVar("T")

_BLOCK_POINTS = 2048  # blocks are this small, so that a search reads few points that it does not need
_FULL_BLOCKS = 200_000  # they are larger if the points would fill more than this many, which bounds the top


class Blocks(NamedTuple):
    """Consecutive runs of points in lattice order. Each is a node of the tree or a single point."""

    counts: Ints  # (blocks,): the number of points in each
    boxes: Floats  # (blocks, 2, dim), as in a `Tree`
    summaries: Floats  # (blocks, 2, columns), as in a `Tree`


class TooManyPoints(Exception):
    """A search wants more points in memory than the index may hold."""


def block_points(count: int) -> int:
    """The most points in a block, for an index of `count` points."""
    return max(_BLOCK_POINTS, count // _FULL_BLOCKS)


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """Concatenate the ranges of these sizes from these starts: [3, 10] and [2, 3] give [3, 4, 10, 11, 12]."""
    starts_in_result = np.cumsum(sizes) - sizes
    return np.arange(sizes.sum()) + np.repeat(starts - starts_in_result, sizes)


def frontier(tree: Tree, descend: Callable[[Ints], np.ndarray]) -> Ints:
    """Return nodes, in lattice order, that together hold each point once.

    From the root down, a branch is replaced by its children if `descend` is true for it. `descend` takes an
    array of nodes.
    """
    found = np.zeros(1, np.int64)
    while True:
        opened = (tree.nodes[found, KIND] == BRANCH) & descend(found)
        if not opened.any():
            return found
        starts = np.where(opened, tree.nodes[found, FIRST], found)
        sizes = np.where(opened, tree.nodes[found, SIZE], 1)
        found = ranges(starts, sizes)


def _cell_keys(tree: Tree, nodes: Ints, lattice: Lattice) -> tuple[Ints, Ints]:
    """Return the start and stop of the range of keys of the smallest cell around each node's box."""
    low = lattice.keys(np.ascontiguousarray(tree.boxes[nodes, LOW]))
    high = lattice.keys(np.ascontiguousarray(tree.boxes[nodes, HIGH]))
    # Go up one level at a time, by dropping `dim` bits, until both corners are in the same cell.
    shift = np.zeros(len(nodes), np.int64)
    while True:
        in_different_cells = (low >> shift) != (high >> shift)
        if not in_different_cells.any():
            break
        shift[in_different_cells] += lattice.dim
    cell = low >> shift
    return cell << shift, (cell + 1) << shift


def blocks_of(tree: Tree, lattice: Lattice, first_key: int, stop_key: int, most: int) -> Blocks:
    """Cut the tree over one range of keys into blocks of at most about `most` points.

    Each block must be a node of the tree over all the ranges, or a single point.
    """

    def must_be_opened(nodes: Ints) -> Flags:
        # A cell that is shared with another range may have more points in the whole tree than it has here.
        cell_first, cell_stop = _cell_keys(tree, nodes, lattice)
        is_shared = (cell_first < first_key) | (cell_stop > stop_key)
        return is_shared | (tree.nodes[nodes, COUNT] > most)

    nodes = frontier(tree, must_be_opened)
    counts = tree.nodes[nodes, COUNT]

    # A small node may form one leaf with its neighbours in the whole tree, so it is listed point by point.
    blocks_per_node = np.where(counts <= LEAF_POINTS, counts, 1)
    nodes = np.repeat(nodes, blocks_per_node)
    counts = np.repeat(counts // blocks_per_node, blocks_per_node)
    blocks = Blocks(counts=counts, boxes=tree.boxes[nodes], summaries=tree.summaries[nodes])

    # A single point is both corners of its box, and both rows of its summary.
    is_single = counts == 1
    last_rows = np.cumsum(counts) - 1
    points = tree.rows[last_rows[is_single]]
    blocks.boxes[is_single] = Columns(lattice.dim).positions(points)[:, None]
    blocks.summaries[is_single] = points[:, None]
    return blocks


def tree_of_blocks(parts: Sequence[Blocks], lattice: Lattice) -> Tree:
    """Build the top of the tree from the blocks of consecutive ranges of keys.

    Its rows are the blocks' representatives. Single points go into leaves, and larger blocks become stubs.
    """
    counts = np.concatenate([part.counts for part in parts])
    boxes = np.concatenate([part.boxes for part in parts])
    summaries = np.concatenate([part.summaries for part in parts])
    rows = np.ascontiguousarray(summaries[:, REPRESENTATIVE])
    points_before = np.concatenate([[0], np.cumsum(counts)])
    tree = empty_tree(rows, 2 * len(rows), lattice.dim)
    size = split_from_root(tree, lattice.keys(rows), LEAF_POINTS, totals=points_before)

    # A leaf with more points than rows holds the representative of one block.
    nodes = tree.nodes[:size]
    stubs = np.flatnonzero((nodes[:, KIND] == LEAF) & (nodes[:, COUNT] > nodes[:, SIZE]))
    their_blocks = nodes[stubs, FIRST]
    nodes[stubs, KIND] = STUB
    nodes[stubs, FIRST] = points_before[their_blocks]
    tree.boxes[stubs] = boxes[their_blocks]
    tree.summaries[stubs] = summaries[their_blocks]
    summarise(tree, 0, size)
    return trimmed(tree, size)


class Index:
    """The points of one fit, all in memory or loaded on demand.

    With no `read`, `top` is the whole tree, and threads can share the index. Otherwise the index belongs to
    one thread. `read(starts, counts, out)` then fills `out` with those runs of points, and a bounded search
    may have up to `most` points loaded.

    Searches use `tree`. Its rows and nodes begin with those of `top`, and those of loaded blocks follow.
    """

    def __init__(
        self,
        top: Tree,
        lattice: Lattice,
        read: Callable[[Ints, Ints, Floats], None] | None = None,
        most: int = 0,
        basins: "Basins | None" = None,
        has_groups: bool = False,
    ) -> None:
        self.top = top
        self.tree = top
        self.lattice = lattice
        self.most = most
        self.basins = basins
        self.has_groups = has_groups  # whether the last column holds the number of each point's group
        self.typical: dict[tuple, float] = {}  # the results that `density` remembers
        self.pooled: dict[float, Index] = {}  # these points at each `pooling`; see the module of that name
        self._read = read
        self._used_rows = len(top.rows)
        self._used_nodes = len(top.nodes)
        if read:  # searches mark the stubs that they want, so they need a copy of the top
            self._make_room(0)

    @property
    def count(self) -> int:
        """The number of points, whether loaded or not."""
        return int(self.top.nodes[0, COUNT])

    @property
    def is_in_memory(self) -> bool:
        return self._read is None

    @property
    def loaded(self) -> Floats:
        """The points in memory: whole blocks, each in lattice order."""
        first = len(self.top.rows) if self._read else 0
        return self.tree.rows[first : self._used_rows]

    def rows(self, start: int, stop: int) -> Floats:
        """The points with these numbers in lattice order. If they must be read, they do not join the tree."""
        if not self._read:
            return self.top.rows[start:stop]
        rows = np.empty((stop - start, self.top.rows.shape[1]))
        self._read(np.array([start]), np.array([stop - start]), rows)
        return rows

    def unload(self) -> None:
        """Forget the loaded blocks."""
        if self._read:
            self._used_rows = len(self.top.rows)
            self._used_nodes = len(self.top.nodes)
            self.tree.nodes[: self._used_nodes] = self.top.nodes

    def search(self, attempt: Callable[[Tree], T], bounded: bool = True) -> T:
        """Call `attempt` and load the blocks that it wants, until it wants no more. Returns its last result.

        A `bounded` search raises TooManyPoints instead of holding more than `most` points.
        """
        while True:
            result = attempt(self.tree)
            if not self._read:
                return result
            wanted = np.flatnonzero(self.tree.nodes[: len(self.top.nodes), KIND] == WANTED)
            if not len(wanted):
                return result
            in_stored_order = wanted[np.argsort(self.tree.nodes[wanted, FIRST])]
            self._load(in_stored_order, self._read, bounded)

    def nearest(self, targets: Floats, bounded: bool = False) -> tuple[Floats, Floats]:
        """Return the distance from each target to the nearest point, and that point's row.

        A search for many targets should be `bounded`, and have them in lattice order. It then takes them in
        parts that fit in memory.
        """
        rows = np.empty((len(targets), self.top.rows.shape[1]))
        try:
            return self._nearest(targets, rows, bounded=bounded and len(targets) > 1), rows
        except TooManyPoints:
            self.unload()
            halves = [self.nearest(half, bounded=True) for half in np.array_split(targets, 2)]
            distances, found = zip(*halves, strict=True)
            return np.concatenate(distances), np.concatenate(found)

    def distances(self, targets: Floats, limit: float, exact: bool) -> Floats:
        """The distance from each target to the nearest point, or infinity if that is above `limit`.

        Unless `exact`, any point within the limit will do, so the finite distances are only upper bounds.
        """
        one_position = targets[:1].copy()  # scratch space, since the points' rows are not wanted
        enough = None if exact else limit
        try:
            return self._nearest(targets, one_position, bounded=len(targets) > 1, limit=limit, enough=enough)
        except TooManyPoints:
            self.unload()
            return np.concatenate([self.distances(half, limit, exact) for half in np.array_split(targets, 2)])

    def nearest_past(self, targets: Floats, radii: Floats) -> tuple[Floats, Floats]:
        """Return the distance to the nearest point that is farther than each target's radius, and its row."""
        rows = np.zeros((len(targets), self.top.rows.shape[1]))
        return self._nearest(targets, rows, bounded=False, hole_radii=radii), rows

    def _nearest(
        self,
        targets: Floats,
        places: Floats,
        *,
        bounded: bool,
        limit: float = np.inf,
        enough: float | None = None,
        hole_radii: Floats | None = None,
    ) -> Floats:
        """Return the distances from `nearest_points`, which explains the arguments and fills `places`."""
        distances = np.empty(len(targets))
        stack = search_stack(self.lattice.dim)
        holes = np.empty(0) if hole_radii is None else hole_radii
        near_enough = -1.0 if enough is None else enough

        def attempt(tree: Tree) -> None:
            nearest_points(tree, targets, holes, near_enough, limit, distances, places, stack)

        self.search(attempt, bounded)
        return distances

    def _make_room(self, points: int) -> None:
        """Move the tree into new arrays, which have room for the top and for this many loaded points."""
        old = self.tree
        rows = np.empty((len(self.top.rows) + points, self.top.rows.shape[1]))
        new = empty_tree(rows, len(self.top.nodes) + 2 * points, self.lattice.dim)
        new.rows[: self._used_rows] = old.rows[: self._used_rows]
        new.nodes[: self._used_nodes] = old.nodes[: self._used_nodes]
        new.boxes[: self._used_nodes] = old.boxes[: self._used_nodes]
        new.summaries[: self._used_nodes] = old.summaries[: self._used_nodes]
        self.tree = new

    def _load(self, stubs: Ints, read: Callable[[Ints, Ints, Floats], None], bounded: bool) -> None:
        """Read the blocks of these stubs, and grow the tree down to their points."""
        starts = self.tree.nodes[stubs, FIRST]
        counts = self.tree.nodes[stubs, COUNT]
        first_row = self._used_rows
        stop_row = first_row + int(counts.sum())
        if bounded and stop_row - len(self.top.rows) > self.most:
            raise TooManyPoints
        if stop_row > len(self.tree.rows):
            self._make_room(2 * stop_row)
        rows = self.tree.rows[first_row:stop_row]
        read(starts, counts, rows)

        # Each stub becomes one large leaf, which is then split.
        nodes = self.tree.nodes
        their_rows = first_row + np.cumsum(counts) - counts
        nodes[stubs, KIND] = LEAF
        nodes[stubs, FIRST] = their_rows
        nodes[stubs, SIZE] = counts
        nodes[stubs, ROW] = their_rows
        size = branch_out(
            self.tree,
            self.lattice.keys(rows),
            offset=first_row,
            totals=np.empty(0, np.int64),
            roots=stubs,
            size=self._used_nodes,
            leaf=LEAF_POINTS,
        )
        summarise(self.tree, self._used_nodes, size)
        self._used_rows = stop_row
        self._used_nodes = size


def index_in_memory(
    rows: Floats,
    dim: int,
    merge_distance: float | None = None,
    class_numbers: Sequence[int] = (),
    barriers: "Barriers | None" = None,
) -> Index:
    """Sort a table of points, merge its near-duplicates, and index all of it.

    A `merge_distance` of None is automatic. `class_numbers` are the data numbers of the values that are
    classes, as for `merge_rows`. Points do not merge across `barriers`.
    """
    lattice = Lattice.around(*bounds(rows, dim))
    rows, keys = in_lattice_order(lattice, rows)
    leaders = merge_leaders(rows, keys, lattice, merge_distance, barriers)
    if leaders is not None:
        merged = merge_rows(rows, leaders, dim, median=False, class_numbers=class_numbers)
        rows, keys = in_lattice_order(lattice, merged)
    return index_of_sorted(rows, keys, lattice, barriers)


def merge_leaders(
    rows: Floats, keys: Ints, lattice: Lattice, merge_distance: float | None, barriers: "Barriers | None"
) -> Ints | None:
    """For all the points in lattice order, the row that each merges into, or None if they all stay apart."""
    merges = find_merges(rows, keys, lattice, merge_distance, first_key=0, stop_key=lattice.key_count)
    if barriers and merges.leaders is not None:
        return barriers.split_groups(rows, merges.leaders)
    return merges.leaders


def index_of_sorted(rows: Floats, keys: Ints, lattice: Lattice, barriers: "Barriers | None") -> Index:
    """Index points that are merged already, and in lattice order."""
    basins = barriers.basins_of(rows) if barriers else None
    return Index(build_tree(rows, keys, lattice.dim), lattice, basins=basins)
