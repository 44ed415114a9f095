"""The members and targets of many patches at once, for the code that is not compiled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.points.index import ranges
from rbfpipe.rbf.points.tree import REPRESENTATIVE, Tree


class Lists(NamedTuple):
    """Lists of integers, of any lengths, stored one after another. For [[7, 4], [], [9, 5, 8]]:

    sizes   2 0 3        items   7 4 9 5 8
    starts  0 2 2        owners  0 0 2 2 2
                         ranks   0 1 0 1 2
    """

    sizes: Ints
    items: Ints

    @classmethod
    def members(cls, patches: Patches, stop: int = STOP) -> "Lists":
        """The members of each patch. If `stop` is OWN, its anchors are left out."""
        sizes = patches.spans[:, stop] - patches.spans[:, START]
        return cls(sizes, patches.members[ranges(patches.spans[:, START], sizes)])

    @classmethod
    def targets(cls, patches: Patches) -> "Lists":
        """The targets of each patch."""
        sizes = patches.spans[:, TARGET_STOP] - patches.spans[:, TARGET_START]
        return cls(sizes, patches.targets[ranges(patches.spans[:, TARGET_START], sizes)])

    @classmethod
    def of(cls, count: int, owners: Ints, items: Ints) -> "Lists":
        """Deal the items out to `count` lists, item k to list `owners[k]`, keeping their order."""
        return cls(np.bincount(owners, minlength=count), items[np.argsort(owners, kind="stable")])

    @classmethod
    def joined(cls, parts: Sequence["Lists"]) -> "Lists":
        """All the lists of the first, then all those of the second, and so on."""
        return cls(
            sizes=np.concatenate([part.sizes for part in parts]),
            items=np.concatenate([part.items for part in parts]),
        )

    @property
    def starts(self) -> Ints:
        """For each list, where in `items` it starts."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> Ints:
        """For each item, the number of the list that it is in."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def ranks(self) -> Ints:
        """For each item, how many come before it in its list."""
        return np.arange(len(self.items)) - np.repeat(self.starts, self.sizes)

    def take(self, chosen: Ints | Flags) -> "Lists":
        """The chosen lists, whole. A list may be chosen more than once."""
        return Lists(self.sizes[chosen], self.items[ranges(self.starts[chosen], self.sizes[chosen])])

    def where(self, kept: Flags) -> "Lists":
        """All the lists, but with only the items that are flagged in `kept`."""
        return Lists(np.bincount(self.owners[kept], minlength=len(self.sizes)), self.items[kept])

    def replaced(self, numbers: Ints, new: "Lists") -> "Lists":
        """All the lists, but with list k of `new` in place of list `numbers[k]`."""
        chosen = np.arange(len(self.sizes))
        chosen[numbers] = len(self.sizes) + np.arange(len(numbers))
        return Lists.joined([self, new]).take(chosen)


# The functions below decode members. `Patches` describes their numbering.


def rows_of(tree: Tree, members: Ints) -> Floats:
    """A table with the row of each member, be it a point or the summary of a node."""
    rows = tree.rows.take(np.maximum(members, 0), axis=0)
    is_summary = members < 0
    summaries = tree.summaries.reshape(-1, rows.shape[1])
    rows[is_summary] = summaries.take(-1 - members[is_summary], axis=0)
    return rows


def nodes_of(members: Ints) -> Ints:
    """The node that each of these members summarises. It means nothing for a member that is a point."""
    return (-1 - members) // 2


def as_real_points(members: Ints) -> Ints:
    """The members, with a node's representative point in place of each node's mean."""
    representatives = -1 - (2 * nodes_of(members) + REPRESENTATIVE)
    return np.where(members < 0, representatives, members)
