"""`kernel: nearest`: each target takes the value of the nearest point."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.points.index import Index, ranges

# A target midway between gridded points would take whichever a search meets first, which depends on the
# tiles. Moving every target by this share of the spacing, in an irrational direction, settles such ties.
_NUDGE = 1e-6


def nearest_in_index(index: Index, spacing: float, targets: Floats) -> tuple[Floats, Floats]:
    """Each target's distance to its nearest point, and that point's row."""
    direction = np.exp(-np.arange(targets.shape[1]) / np.pi)
    return index.nearest(targets + _NUDGE * spacing * direction, bounded=True)


def nearest_in_patches(rows: Floats, patches: Patches, targets: Floats) -> tuple[Floats, Floats]:
    """The same among the members of each target's own patches, as at holes. NaN if it has none."""
    sizes = patches.spans[:, STOP] - patches.spans[:, START]
    members = patches.members[ranges(patches.spans[:, START], sizes)]
    owners: Ints = np.repeat(patches.targets[patches.spans[:, TARGET_START]], sizes)
    lengths = np.linalg.norm(rows[members, : targets.shape[1]] - targets[owners], axis=1)
    order = np.lexsort((lengths, owners))
    reached, firsts = np.unique(owners[order], return_index=True)
    distances, found = np.full(len(targets), np.nan), np.full((len(targets), rows.shape[1]), np.nan)
    distances[reached], found[reached] = lengths[order[firsts]], rows[members[order[firsts]]]
    return distances, found
