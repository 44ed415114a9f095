"""`kernel: nearest`: each target takes the value of the nearest point."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import empty_tree

# A target midway between gridded points would take whichever a search meets first, which depends on the
# tiles. Moving every target by this share of the spacing, in an irrational direction, settles such ties.
_NUDGE = 1e-6
_AT_ONCE = 2048  # targets whose nearest point is behind a barrier


def nearest_in_index(
    index: Index, cover: Cover, sphere_radius: float, spacing: float, targets: Floats
) -> tuple[Floats, Floats]:
    """Each target's distance to its nearest point on its own side of the barriers, and that point's row."""
    targets = targets + _NUDGE * spacing * np.exp(-np.arange(targets.shape[1]) / np.pi)
    distances, rows = index.nearest(targets, bounded=True)
    blocked = (
        np.flatnonzero(index.basins.barriers.lie_between(targets, rows)) if index.basins else np.arange(0)
    )
    for start in range(0, len(blocked), _AT_ONCE):
        own, rule = (
            targets[some := blocked[start : start + _AT_ONCE]],
            cover_rule(cover, index, sphere_radius),
        )
        no_holes = np.column_stack([own, -np.ones(len(own))])  # which give each target its own patches
        patches = find_patches(index, rule, empty_tree(own, 0, own.shape[1]), no_holes, False)
        patches = finish_patches(index, cover, rule, patches, own, no_holes, False)
        members = Lists.members(patches)
        spans = patches.spans.copy()
        spans[:, START], spans[:, STOP] = members.starts, members.starts + members.sizes
        packed = patches._replace(spans=spans, members=np.arange(len(members.items)))
        distances[some], rows[some] = nearest_in_patches(rows_of(index.tree, members.items), packed, own)
        index.unload()
    return distances, rows


def nearest_in_patches(rows: Floats, patches: Patches, targets: Floats) -> tuple[Floats, Floats]:
    """The same among the members of each target's own patches, as at holes. NaN if it has none."""
    sizes, members = Lists.members(patches)
    owners: Ints = np.repeat(patches.targets[patches.spans[:, TARGET_START]], sizes)
    lengths = np.linalg.norm(rows[members, : targets.shape[1]] - targets[owners], axis=1)
    order = np.lexsort((lengths, owners))
    reached, firsts = np.unique(owners[order], return_index=True)
    distances, found = np.full(len(targets), np.nan), np.full((len(targets), rows.shape[1]), np.nan)
    distances[reached], found[reached] = lengths[order[firsts]], rows[members[order[firsts]]]
    return distances, found
