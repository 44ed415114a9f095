"""Chooses the members of each part: the points and anchors that it is fitted to.

They come from the members of its patch. A part takes those in its face, and those beyond its ball that its
viewpoint sees. If they are too few, the part is either dropped or given more by `flood`.
"""

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import OWN, PENDING, START, STOP, Patches
from rbfpipe.rbf.cover.find import empty_holes
from rbfpipe.rbf.cover.lists import Lists, as_real_points, nodes_of
from rbfpipe.rbf.cover.parts.context import CoverContext
from rbfpipe.rbf.cover.parts.cut import Parts, are_in_balls
from rbfpipe.rbf.cover.parts.flood import flood
from rbfpipe.rbf.points.index import ranges

# With fewer members than this, a part looks round corners for more. It is fitted if it ends with any at all.
_NEEDED_MEMBERS = 8
# A polynomial of high degree needs more: this share of the points of a full patch.
_NEEDED_SHARE_AT_HIGH_ORDER = 1 / 6
# A part in its ball's overlap zone is dropped unless it has this many times the members that it looks for.
_OVERLAP_ZONE_FACTOR = 2


def choose_members(
    context: CoverContext, parts: Parts, patches: Patches, holes: Floats
) -> tuple[Parts, Lists]:
    """The parts that are worth fitting, and the members of each. `patches` are those that were cut."""
    needed = _needed_members(context)
    members = _members_from_patches(context, parts, patches, holes, needed)

    is_kept = ~_is_dispensable(context, parts, members.sizes < _OVERLAP_ZONE_FACTOR * needed)
    parts = parts.take(is_kept)
    members = _topped_up(context, parts, members.take(is_kept), holes, needed)

    has_members = members.sizes > 0
    return parts.take(has_members), members.take(has_members)


def _needed_members(context: CoverContext) -> int:
    """The fewest members with which a part is content."""
    needed = _NEEDED_MEMBERS
    if context.cover.high_order:
        needed = max(needed, int(_NEEDED_SHARE_AT_HIGH_ORDER * context.rule.most))
    return min(needed, context.index.count)


def _members_from_patches(
    context: CoverContext, parts: Parts, patches: Patches, holes: Floats, needed: int
) -> Lists:
    """Each part's share of the points and anchors of its patch."""
    own = Lists.members(patches, OWN).take(parts.patches)
    is_in_part, _ = _locate(context, parts, own.owners, context.positions(own.items))
    own = own.where(is_in_part)

    # A part does without anchors if its patch did, was not subdivided, and has ample points in this face.
    had_no_anchors = patches.spans[parts.patches, STOP] == patches.spans[parts.patches, OWN]
    is_full_size = parts.radii == patches.balls[parts.patches, -1]
    has_ample_points = own.sizes >= max(context.rule.ample, needed)
    takes_anchors = np.flatnonzero(~(had_no_anchors & is_full_size & has_ample_points))

    return own.replaced(takes_anchors, _visible_members(context, parts.take(takes_anchors), patches, holes))


def _visible_members(context: CoverContext, parts: Parts, patches: Patches, holes: Floats) -> Lists:
    """Of its patch's points and anchors, those in each part, and those beyond its ball that it sees."""
    distinct, inverse = np.unique(parts.patches, return_inverse=True)
    offered = _points_and_anchors(context, patches.take(distinct), holes).take(inverse)
    owners = offered.owners
    positions = context.positions(offered.items)

    # A member in the ball but not in the part lies in another face. So only those beyond both are tested.
    is_in_part, is_in_ball = _locate(context, parts, owners, positions)
    beyond = ~is_in_part & ~is_in_ball
    is_seen = np.zeros(len(owners), bool)
    is_seen[beyond] = ~context.barriers.lie_between(parts.viewpoints[owners[beyond]], positions[beyond])
    return offered.where(is_in_part | is_seen)


def _locate(context: CoverContext, parts: Parts, owners: Ints, positions: Floats) -> tuple[Flags, Flags]:
    """Whether position k lies in part `owners[k]`, and whether it lies in that part's ball."""
    is_in_ball = are_in_balls(positions, parts.balls[owners])
    xy = context.barriers.chart.project(positions)
    is_in_face = shapely.intersects_xy(parts.faces[owners], *xy.T)
    return np.where(parts.are_whole[owners], is_in_ball, is_in_face), is_in_ball


def _points_and_anchors(context: CoverContext, patches: Patches, holes: Floats) -> Lists:
    """Each patch's points and anchors. Anchors are found anew, since some of the patches had none."""
    own = Lists.members(patches, OWN)
    room = context.rule.anchors
    starts = own.starts + room * np.arange(len(own.sizes))
    members = np.empty(len(own.items) + room * len(own.sizes) + 1, np.int64)
    members[ranges(starts, own.sizes)] = own.items

    spans = patches.spans.copy()
    spans[:, START] = starts
    spans[:, OWN] = starts + own.sizes
    spans[:, STOP] = PENDING
    patches = patches._replace(spans=spans, members=members)
    context.add_anchors(patches, holes)

    found = Lists.members(patches)
    return found._replace(items=_without_means_across_barriers(context, found.items))


def _without_means_across_barriers(context: CoverContext, members: Ints) -> Ints:
    """Put a real point in place of each anchor that may be a mean of points on both sides of a barrier."""
    real_points = as_real_points(members)
    means = np.flatnonzero(members != real_points)
    nodes, inverse = np.unique(nodes_of(members[means]), return_inverse=True)
    lows, highs = context.index.tree.boxes[nodes].swapaxes(0, 1)
    balls_around_nodes = np.column_stack([(lows + highs) / 2, np.linalg.norm(highs - lows, axis=1) / 2])
    crossed = means[context.barriers.cross(balls_around_nodes)[inverse]]

    members = members.copy()
    members[crossed] = real_points[crossed]
    return members


def _is_dispensable(context: CoverContext, parts: Parts, has_few_members: Flags) -> Flags:
    """Whether each part has few members, and a face that lies wholly in the overlap zone of its ball.

    That zone is where the ball reaches into the neighbouring cells, whose own parts cover the targets there.
    """
    tested = np.flatnonzero(has_few_members & ~parts.are_whole)
    inner_radii = parts.radii[tested] / context.cover.overlap  # these just enclose the cells
    inner = context.barriers.chart.discs(np.column_stack([parts.balls[tested, :-1], inner_radii]))
    reaches_cell = shapely.distance(parts.faces[tested], shapely.points(inner.centres)) <= inner.radii
    is_dispensable = np.zeros(len(parts.balls), bool)
    is_dispensable[tested] = ~reaches_cell
    return is_dispensable


def _topped_up(context: CoverContext, parts: Parts, members: Lists, holes: Floats, needed: int) -> Lists:
    """The members, with more from a flood for each part that has fewer than it needs."""
    lacking = np.flatnonzero(members.sizes < needed)
    if not len(lacking):
        return members
    parts = parts.take(lacking)

    # The flood takes one hole for each part. With holes, a part has a single target, whose hole it uses.
    part_holes = holes[parts.targets.items] if len(holes) else empty_holes(parts.viewpoints)
    # The flood's first disc is as large as the part's. A ball with no disc starts with radius 1.
    radii = context.barriers.chart.discs(parts.balls).radii
    first_radii = np.where((radii > 0) & (radii < np.inf), radii, 1.0)

    found = flood(context, members.take(lacking), parts.viewpoints, first_radii, part_holes, needed)
    return members.replaced(lacking, found)
