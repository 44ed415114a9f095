"""Replaces the patches that a barrier may affect by their parts."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.cover.cells import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.cover.parts.context import CoverContext
from rbfpipe.rbf.cover.parts.cut import Parts, cut_into_parts
from rbfpipe.rbf.cover.parts.members import choose_members
from rbfpipe.rbf.points.index import ranges

# An anchor may be the mean of points that lie farther out than itself. So a barrier counts as near if it is
# within this many times the distance to the patch's farthest anchor.
_ANCHOR_REACH = 2


def split_patches(context: CoverContext, patches: Patches, targets: Floats, holes: Floats) -> Patches:
    """The patches that no barrier affects, followed by the parts of the others.

    The patches must have their anchors already. A target in a basin with no points ends up in no patch.
    """
    is_crossed = context.barriers.cross(patches.balls)
    # A patch with no members is treated as a part too, so that a flood can find it some.
    is_empty = patches.spans[:, STOP] == patches.spans[:, START]
    is_affected = is_crossed | is_empty | _has_barrier_near_anchors(context, patches)
    if not is_affected.any():
        return patches

    affected = patches.take(is_affected)
    parts = cut_into_parts(context, affected, targets)
    parts, members = choose_members(context, parts, affected, holes)
    return _with_parts(patches, is_affected, parts, members)


def _has_barrier_near_anchors(context: CoverContext, patches: Patches) -> Flags:
    """Whether a barrier might lie between each patch and the points that its anchors stand for."""
    anchor_counts = patches.spans[:, STOP] - patches.spans[:, OWN]
    anchored = np.flatnonzero(anchor_counts > 0)
    is_near = np.zeros(len(patches.spans), bool)
    if len(anchored):
        sizes = anchor_counts[anchored]
        anchors = Lists(sizes, patches.members[ranges(patches.spans[anchored, OWN], sizes)])
        centres = patches.balls[anchored, :-1]
        distances = np.linalg.norm(context.positions(anchors.items) - centres[anchors.owners], axis=1)
        radii = _ANCHOR_REACH * np.maximum.reduceat(distances, anchors.starts)
        is_near[anchored] = context.barriers.cross(np.column_stack([centres, radii]))
    return is_near


def _with_parts(patches: Patches, is_affected: Flags, parts: Parts, members: Lists) -> Patches:
    """Pack the unaffected patches and the parts together. The parts' lists go after those of all patches."""
    members_used = patches.spans[:, STOP].max()
    targets_used = patches.spans[:, TARGET_STOP].max()

    spans = np.empty((len(parts.balls), patches.spans.shape[1]), np.int64)
    spans[:, START] = members_used + members.starts
    spans[:, STOP] = spans[:, START] + members.sizes
    spans[:, TARGET_START] = targets_used + parts.targets.starts
    spans[:, TARGET_STOP] = spans[:, TARGET_START] + parts.targets.sizes

    # The blend chooses the shape of a weight by whether the patch has anchors. For a part to keep the shape
    # of its patch, either all its members count as anchors or none does.
    has_anchors = patches.spans[is_affected, STOP] > patches.spans[is_affected, OWN]
    spans[:, OWN] = np.where(has_anchors[parts.patches], spans[:, START], spans[:, STOP])

    unaffected = patches.take(~is_affected)
    return Patches(
        balls=np.concatenate([unaffected.balls, parts.balls]),
        spans=np.concatenate([unaffected.spans, spans]),
        members=np.concatenate([patches.members[:members_used], members.items]),
        targets=np.concatenate([patches.targets[:targets_used], parts.targets.items]),
    )
