"""A tree whose blocks of points are loaded when a search wants them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.points.merge import find_merges, merge_rows
from rbfpipe.rbf.points.queries import nearest_points
from rbfpipe.rbf.points.tree import (
    BRANCH,
    COUNT,
    FIRST,
    KIND,
    LEAF,
    LEAF_POINTS,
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
    summarise,
    trimmed,
)

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers, Basins

T = TypeVar("T")
_NO_HOLES = np.empty(0)


class Blocks(NamedTuple):
    """Consecutive runs of points in lattice order, each a node of the tree or a single point."""

    counts: Ints
    boxes: Floats
    summaries: Floats


class TooManyPoints(Exception):
    """A search wants more points in memory than the index may hold."""


def block_points(count: int) -> int:
    """The most points in a block. Small blocks spare reading; their number bounds the top of the tree."""
    return max(2048, count // 200_000)


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """The concatenated ranges from each start."""
    return np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)


def cut(tree: Tree, descend: Callable[[Ints], np.ndarray]) -> Ints:
    """The topmost nodes that are no branch or for which `descend` is false, in lattice order."""
    found = np.zeros(1, np.int64)
    while (opened := (tree.nodes[found, KIND] == BRANCH) & descend(found)).any():
        starts = np.where(opened, tree.nodes[found, FIRST], found)
        found = ranges(starts, np.where(opened, tree.nodes[found, SIZE], 1))
    return found


def blocks_of(tree: Tree, lattice: Lattice, first_key: int, stop_key: int, most: int) -> Blocks:
    """Cut the tree over one range of keys into blocks of at most about `most` points."""

    def reaches_outside(nodes: Ints) -> np.ndarray:
        low, high = (lattice.keys(np.ascontiguousarray(tree.boxes[nodes, side])) for side in (0, 1))
        shift = np.zeros(len(nodes), np.int64)
        while (differ := (low ^ high) >> shift > 0).any():
            shift += lattice.dim * differ
        return (low >> shift << shift < first_key) | (((low >> shift) + 1) << shift > stop_key)

    # A cell shared with another range is not yet a node of the whole tree, and a leaf may merge with its
    # neighbours there: the first is opened, and the second is listed point by point.
    nodes = cut(tree, lambda nodes: (tree.nodes[nodes, COUNT] > most) | reaches_outside(nodes))
    counts = tree.nodes[nodes, COUNT]
    copies = np.where(counts <= LEAF_POINTS, counts, 1)
    nodes, counts = np.repeat(nodes, copies), np.repeat(counts // copies, copies)
    blocks = Blocks(counts, tree.boxes[nodes], tree.summaries[nodes])
    points = tree.rows[np.cumsum(counts)[counts == 1] - 1]
    blocks.boxes[counts == 1] = points[:, None, : lattice.dim]
    blocks.summaries[counts == 1] = points[:, None]
    return blocks


def tree_of_blocks(parts: Sequence[Blocks], lattice: Lattice) -> Tree:
    """The top of the tree. A stub's FIRST is the number of its first point among all points."""
    counts, boxes, summaries = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    rows = np.ascontiguousarray(summaries[:, REPRESENTATIVE])
    totals = np.concatenate([[0], np.cumsum(counts)])
    tree = empty_tree(rows, 2 * len(rows), lattice.dim)
    tree.nodes[0] = LEAF, 0, len(rows), totals[-1], 0 if totals[-1] == len(rows) else -1
    size = branch_out(tree, lattice.keys(rows), 0, totals, np.zeros(1, np.int64), 1, LEAF_POINTS)
    nodes = tree.nodes[:size]
    stubs = np.flatnonzero((nodes[:, KIND] == LEAF) & (nodes[:, COUNT] > nodes[:, SIZE]))
    block = nodes[stubs, FIRST]
    nodes[stubs, KIND], nodes[stubs, FIRST] = STUB, totals[block]
    tree.boxes[stubs], tree.summaries[stubs] = boxes[block], summaries[block]
    summarise(tree, 0, size)
    return trimmed(tree, size)


class Index:
    """The points of one fit, all in memory or loaded on demand.

    `read(starts, counts, out)` fills `out` with those runs of points. An index that loads belongs to one
    thread; one that holds everything can be shared.
    """

    def __init__(
        self,
        top: Tree,
        lattice: Lattice,
        read: Callable[[Ints, Ints, Floats], None] | None = None,
        most: int = 0,
        basins: "Basins | None" = None,
    ) -> None:
        self.top, self.lattice, self._read, self.most = top, lattice, read, most
        self.tree, self.basins = top, basins
        self.typical: dict[tuple, float] = {}  # what `density` has found
        self._rows, self._nodes = len(top.rows), len(top.nodes)
        if read:
            self._make_room(0)

    @property
    def count(self) -> int:
        return int(self.top.nodes[0, COUNT])

    @property
    def loaded(self) -> Floats:
        """The points in memory: whole blocks, each in lattice order."""
        return self.tree.rows[len(self.top.rows) if self._read else 0 : self._rows]

    def rows(self, start: int, stop: int) -> Floats:
        """The points with these numbers in lattice order. They do not join the tree."""
        if not self._read:
            return self.top.rows[start:stop]
        rows = np.empty((stop - start, self.top.rows.shape[1]))
        self._read(np.array([start]), np.array([stop - start]), rows)
        return rows

    def unload(self) -> None:
        """Forget the loaded blocks."""
        if self._read:
            self._rows, self._nodes = len(self.top.rows), len(self.top.nodes)
            self.tree.nodes[: self._nodes] = self.top.nodes

    def search(self, attempt: Callable[[Tree], T], bounded: bool = True) -> T:
        """Repeat `attempt` until it wants no more blocks. If `bounded`, raise past `most` points."""
        while True:
            result = attempt(self.tree)
            if not self._read:
                return result
            wanted = np.flatnonzero(self.tree.nodes[: len(self.top.nodes), KIND] == WANTED)
            if not len(wanted):
                return result
            self._load(wanted[np.argsort(self.tree.nodes[wanted, FIRST])], self._read, bounded)

    def nearest(self, targets: Floats, bounded: bool = False) -> tuple[Floats, Floats]:
        """The distance to the nearest point, and its row. Many targets should be `bounded`, and in order."""
        rows = np.empty((len(targets), self.top.rows.shape[1]))
        try:
            return self._nearest(targets, -1.0, np.inf, rows, bounded and len(targets) > 1), rows
        except TooManyPoints:
            self.unload()
            distances, found = zip(
                *(self.nearest(half, True) for half in np.array_split(targets, 2)), strict=True
            )
            return np.concatenate(distances), np.concatenate(found)

    def distances(self, targets: Floats, limit: float, exact: bool) -> Floats:
        """Distances to the data, infinite above `limit`. Unless `exact`, the finite ones are upper bounds."""
        try:
            return self._nearest(
                targets, -1.0 if exact else limit, limit, targets[:1].copy(), len(targets) > 1
            )
        except TooManyPoints:
            self.unload()
            return np.concatenate([self.distances(half, limit, exact) for half in np.array_split(targets, 2)])

    def nearest_past(self, targets: Floats, radii: Floats) -> tuple[Floats, Floats]:
        """The distance to the nearest point that is farther than the target's radius, and its row."""
        rows = np.zeros((len(targets), self.top.rows.shape[1]))
        return self._nearest(targets, -1.0, np.inf, rows, False, radii), rows

    def _nearest(
        self,
        targets: Floats,
        enough: float,
        limit: float,
        places: Floats,
        bounded: bool,
        holes: Floats = _NO_HOLES,
    ) -> Floats:
        distances, stack = np.empty(len(targets)), search_stack(self.lattice.dim)
        self.search(
            lambda tree: nearest_points(tree, targets, holes, enough, limit, distances, places, stack),
            bounded,
        )
        return distances

    def _make_room(self, points: int) -> None:
        rows = np.empty((len(self.top.rows) + points, self.top.rows.shape[1]))
        tree = empty_tree(rows, len(self.top.nodes) + 2 * points, self.lattice.dim)
        for new, old, used in zip(tree, self.tree, (self._rows, *[self._nodes] * 3), strict=True):
            new[:used] = old[:used]  # type: ignore[index]
        self.tree = tree

    def _load(self, stubs: Ints, read: Callable[[Ints, Ints, Floats], None], bounded: bool) -> None:
        starts, counts = self.tree.nodes[stubs, FIRST], self.tree.nodes[stubs, COUNT]
        stop = self._rows + int(counts.sum())
        if bounded and stop - len(self.top.rows) > self.most:
            raise TooManyPoints
        if stop > len(self.tree.rows):
            self._make_room(2 * stop)
        nodes, rows = self.tree.nodes, self.tree.rows[self._rows : stop]
        read(starts, counts, rows)
        nodes[stubs, KIND], nodes[stubs, SIZE] = LEAF, counts
        nodes[stubs, FIRST] = nodes[stubs, ROW] = self._rows + np.cumsum(counts) - counts
        keys, no_totals = self.lattice.keys(rows), np.empty(0, np.int64)
        size = branch_out(self.tree, keys, self._rows, no_totals, stubs, self._nodes, LEAF_POINTS)
        summarise(self.tree, self._nodes, size)
        self._rows, self._nodes = stop, size


def index_in_memory(
    rows: Floats,
    dim: int,
    merge_distance: float | None = None,
    class_numbers: Sequence[int] = (),
    barriers: "Barriers | None" = None,
) -> Index:
    """Sort and merge a table of points, and index all of it. A `merge_distance` of None is automatic."""
    lattice = Lattice.around(*bounds(rows, dim))
    rows, keys = in_lattice_order(lattice, rows)
    leaders = find_merges(rows, keys, lattice, merge_distance, 0, lattice.key_count).leaders
    if leaders is not None:
        leaders = barriers.split_groups(rows, leaders) if barriers else leaders
        rows, keys = in_lattice_order(lattice, merge_rows(rows, leaders, dim, False, class_numbers))
    return Index(build_tree(rows, keys, dim), lattice, basins=barriers.basins_of(rows) if barriers else None)
