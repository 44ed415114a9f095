"""Groups of points, such as casts, drill holes or survey lines, which cross-validation hides as a whole.

The points of a group share their errors and their surroundings, so they predict each other far better than
they predict any target. Two points are in one group if they have the same number in the table's column of
groups, or if there are further axes and they have the same horizontal position.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import NO_GROUP, Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.index import Index, ranges
from rbfpipe.rbf.points.tree import (
    BRANCH,
    FIRST,
    HIGH,
    KIND,
    LEAF,
    LOW,
    MEAN,
    REPRESENTATIVE,
    SIZE,
    STUB,
    WANTED,
    Tree,
)

# A mean of one group's rows must still count as that group, so both tests allow for rounding.
_SAME_PLACE = 1e-12  # of the largest horizontal coordinate
_SAME_NUMBER = 100.0  # the numbers are digests of 48 bits, so others are hardly ever this near
_CLEARLY_NEARER = 0.9999  # so that rounding does not decide between equal distances on gridded data


class Groups(NamedTuple):
    """The group of each of some points. NaN matches nothing, and so stands for "none"."""

    places: Floats  # (points, 2), or 3 on the sphere: the horizontal positions
    numbers: Floats

    @classmethod
    def of(cls, rows: Floats, dim: int, sphere_radius: float, has_numbers: bool) -> "Groups":
        """`has_numbers` says whether the rows end with a column of groups."""
        horizontal = 3 if sphere_radius else 2
        places = rows[:, :horizontal] if dim > horizontal else np.full((len(rows), 1), np.nan)
        numbers = rows[:, -1] if has_numbers else np.full(len(rows), NO_GROUP)
        return cls(places, np.where(numbers == NO_GROUP, np.nan, numbers))

    @classmethod
    def in_index(cls, index: Index, sphere_radius: float, rows: Floats) -> "Groups":
        return cls.of(rows, index.lattice.dim, sphere_radius, index.has_groups)

    @property
    def are_none(self) -> bool:
        return bool(np.isnan(self.numbers).all() and np.isnan(self.places).all())

    def take(self, chosen: slice | Flags | Ints) -> "Groups":
        return Groups(self.places[chosen], self.numbers[chosen])

    def only(self, is_kept: Flags) -> "Groups":
        """The same, but the other points are in no group."""
        return Groups(
            np.where(is_kept[:, None], self.places, np.nan), np.where(is_kept, self.numbers, np.nan)
        )

    def labels(self) -> Ints:
        """Small numbers that tell the groups apart. A point that is in none has one of its own."""
        own = np.arange(len(self.numbers))
        by_place = np.where(np.isnan(self.places), own[:, None], self.places)
        has_number = ~np.isnan(self.numbers)
        keys = np.column_stack([np.nan_to_num(self.numbers), np.where(has_number[:, None], 0.0, by_place)])
        return np.unique(keys, axis=0, return_inverse=True)[1]

    def hold(self, rows: Floats) -> Flags:
        """Whether each group holds the row in the same place. A single group is tested with every row."""
        return self._are_at(rows) | self._have_number_of(rows)

    def hold_all_of(self, tree: Tree, nodes: Ints) -> Flags:
        """Whether each group holds all the points of the node in the same place."""
        boxes, summaries = tree.boxes[nodes], tree.summaries[nodes]
        return (self._are_at(boxes[:, LOW]) & self._are_at(boxes[:, HIGH])) | (
            self._have_number_of(summaries[:, MEAN]) & self._have_number_of(summaries[:, REPRESENTATIVE])
        )

    def _are_at(self, positions: Floats) -> Flags:
        offsets = np.abs(positions[:, : self.places.shape[1]] - self.places)
        return offsets.max(axis=1) <= _SAME_PLACE * np.abs(self.places).max(axis=1)

    def _have_number_of(self, rows: Floats) -> Flags:
        return np.abs(rows[:, -1] - self.numbers) <= _SAME_NUMBER


def nearest_outside(
    index: Index, groups: Groups, points: Floats, radii: Floats, limits: Floats | float = np.inf
) -> tuple[Floats, Floats]:
    """`Index.nearest_past`, among the points outside each one's group.

    A group is followed only as far as its limit. If it reaches farther, the distance is infinite.
    """
    distances, rows = index.nearest_past(points, radii)
    again = np.flatnonzero(groups.hold(rows) & (distances < np.inf))
    if len(again):
        limits = np.broadcast_to(limits, len(points))[again]
        search = _Search(groups.take(again), points[again], radii[again], limits)
        distances[again], rows[again] = index.search(search.attempt, bounded=False)
    return distances, rows


class _Search(NamedTuple):
    """Descends the tree a level at a time, for all the points at once."""

    groups: Groups
    points: Floats
    radii: Floats
    limits: Floats

    def attempt(self, tree: Tree) -> tuple[Floats, Floats]:
        """The distances and the rows. They are final unless this marks blocks as wanted."""
        count = len(self.points)
        distances, rows = np.full(count, np.inf), np.zeros((count, tree.rows.shape[1]))
        # Each entry is a node, and the number of the point that has yet to look into it.
        nodes, owners = np.zeros(count, np.int64), np.arange(count)
        while True:
            self._keep_nearer(distances, rows, owners, tree.summaries[nodes, REPRESENTATIVE])
            is_open = self._may_be_nearer(distances, owners, tree, nodes)
            nodes, owners = nodes[is_open], owners[is_open]
            kinds, firsts, sizes = tree.nodes[nodes][:, [KIND, FIRST, SIZE]].T
            is_leaf, is_branch, is_stub = kinds == LEAF, kinds == BRANCH, kinds >= STUB
            if is_stub.all():  # they have waited until now, so that no more are loaded than must be
                tree.nodes[nodes, KIND] = WANTED
                return distances, rows
            in_leaves = tree.rows[ranges(firsts[is_leaf], sizes[is_leaf])]
            self._keep_nearer(distances, rows, owners[is_leaf].repeat(sizes[is_leaf]), in_leaves)
            nodes = np.append(nodes[is_stub], ranges(firsts[is_branch], sizes[is_branch]))
            owners = np.append(owners[is_stub], owners[is_branch].repeat(sizes[is_branch]))

    def _may_be_nearer(self, distances: Floats, owners: Ints, tree: Tree, nodes: Ints) -> Flags:
        points, boxes = self.points[owners], tree.boxes[nodes]
        below, above = boxes[:, LOW] - points, points - boxes[:, HIGH]
        nearest = np.linalg.norm(np.maximum(np.maximum(below, above), 0), axis=1)
        farthest = np.linalg.norm(np.minimum(below, above), axis=1)
        is_in_reach = nearest < _CLEARLY_NEARER * np.minimum(distances, self.limits)[owners]
        is_past = farthest > self.radii[owners]
        return is_in_reach & is_past & ~self.groups.take(owners).hold_all_of(tree, nodes)

    def _keep_nearer(self, distances: Floats, rows: Floats, owners: Ints, offered: Floats) -> None:
        """Update the distances and rows in place, with the best that each point is offered."""
        positions = Columns(self.points.shape[1]).positions(offered)
        lengths = np.linalg.norm(positions - self.points[owners], axis=1)
        is_nearer = lengths < _CLEARLY_NEARER * np.minimum(distances, self.limits)[owners]
        better = np.flatnonzero(is_nearer & (lengths > self.radii[owners]))
        better = better[~self.groups.take(owners[better]).hold(offered[better])]
        better = better[np.argsort(lengths[better].astype(np.float32), kind="stable")]
        improved, best = np.unique(owners[better], return_index=True)
        distances[improved], rows[improved] = lengths[better[best]], offered[better[best]]
