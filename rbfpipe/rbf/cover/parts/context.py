"""What every step needs in order to make parts: the points, the barriers, and how patches are found."""

from dataclasses import dataclass

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import TARGET_START, CoverRule, Patches
from rbfpipe.rbf.cover.find import anchor_patches, find_patches
from rbfpipe.rbf.cover.lists import Lists, as_real_points, rows_of
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.points.barriers import Barriers, Basins
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import empty_tree


@dataclass(frozen=True)
class CoverContext:
    """An index that has barriers, and the settings with which its patches are found."""

    index: Index
    basins: Basins  # the index's
    cover: Cover
    rule: CoverRule
    bounded: bool  # whether a search raises `TooManyPoints` rather than load more than the index may hold

    @property
    def barriers(self) -> Barriers:
        return self.basins.barriers

    @property
    def columns(self) -> Columns:
        return Columns(self.index.lattice.dim)

    def positions(self, members: Ints) -> Floats:
        """The positions, (members, dim), of members as `Patches` lists them."""
        return self.columns.positions(rows_of(self.index.tree, members))

    def add_anchors(self, patches: Patches, holes: Floats) -> None:
        """Give the pending patches their anchors, in place."""
        anchor_patches(self.index, self.cover, self.rule, patches, holes, self.bounded)

    def points_around(self, positions: Floats, holes: Floats) -> tuple[Ints, Ints]:
        """Find real points around each position and outside its hole, with no regard to barriers.

        They are the members of the patches over the position, so a point may be found more than once.
        Returns two arrays with an entry for each find: the number of the position, and the member.
        """
        targets = empty_tree(np.ascontiguousarray(positions), 0, positions.shape[1])
        patches = find_patches(self.index, self.rule, targets, holes, self.bounded)
        self.add_anchors(patches, holes)
        members = Lists.members(patches)
        position_numbers = patches.targets[patches.spans[members.owners, TARGET_START]]
        return position_numbers, as_real_points(members.items)
