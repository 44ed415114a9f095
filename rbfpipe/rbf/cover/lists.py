"""Ragged lists of members or targets, for the work on patches that is not compiled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.points.index import ranges
from rbfpipe.rbf.points.tree import Tree


class Lists(NamedTuple):
    """One after another in `items`."""

    sizes: Ints
    items: Ints

    @classmethod
    def members(cls, patches: Patches, stop: int = STOP) -> "Lists":
        sizes = patches.spans[:, stop] - patches.spans[:, START]
        return cls(sizes, patches.members[ranges(patches.spans[:, START], sizes)])

    @classmethod
    def targets(cls, patches: Patches) -> "Lists":
        sizes = patches.spans[:, TARGET_STOP] - patches.spans[:, TARGET_START]
        return cls(sizes, patches.targets[ranges(patches.spans[:, TARGET_START], sizes)])

    @classmethod
    def of(cls, count: int, owners: Ints, items: Ints) -> "Lists":
        return cls(np.bincount(owners, minlength=count), items[np.argsort(owners, kind="stable")])

    @classmethod
    def joined(cls, parts: Sequence["Lists"]) -> "Lists":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> Ints:
        """The list that each item is in."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def ranks(self) -> Ints:
        """Each item's place in its list."""
        return np.arange(len(self.items)) - np.repeat(self.starts, self.sizes)

    def take(self, chosen: Ints | Flags) -> "Lists":
        """These lists."""
        return Lists(self.sizes[chosen], self.items[ranges(self.starts[chosen], self.sizes[chosen])])

    def where(self, kept: Flags) -> "Lists":
        """These items."""
        return Lists(np.bincount(self.owners[kept], minlength=len(self.sizes)), self.items[kept])


def rows_of(tree: Tree, members: Ints) -> Floats:
    rows = tree.rows.take(np.maximum(members, 0), axis=0)
    rows[members < 0] = tree.summaries.reshape(-1, rows.shape[1]).take(-1 - members[members < 0], axis=0)
    return rows
