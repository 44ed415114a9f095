"""Finds the patches over some targets, and their anchors.

The compiled code in `cells` and `anchors` can neither allocate nor load. So these functions give it its
arrays, and call it again until those are large enough and every block of points that it wants is in memory.
"""

import math

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats
from rbfpipe.rbf.cover.anchors import AnchorWork, add_anchors
from rbfpipe.rbf.cover.cells import MAX_DEPTH, SPAN_WIDTH, CoverRule, CoverWork, Patches, list_patches
from rbfpipe.rbf.cover.rules import Cover, anchor_rules
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import Tree, empty_tree, search_stack


def no_holes(dim: int) -> Floats:
    """The `holes` argument that hides nothing, so that targets share their patches. It has no rows."""
    return np.empty((0, dim + 1))


def empty_holes(positions: Floats) -> Floats:
    """A hole of negative radius at each position. It hides nothing, but gives each target its own patches."""
    return np.column_stack([positions, np.full(len(positions), -1.0)])


def find_patches(index: Index, rule: CoverRule, targets: Tree, holes: Floats, bounded: bool) -> Patches:
    """The patches over the targets, with their own points loaded but with no anchors yet.

    `holes` is either `no_holes`, or a ball for each target. In the second case each target gets patches of
    its own, from the points outside its hole, and the targets' tree needs no nodes. If `bounded`, the search
    raises `TooManyPoints` rather than load more than the index may hold.
    """
    target_count = len(targets.rows)
    outermost = targets.boxes[0] if len(targets.nodes) else targets.rows
    work = _cover_work(index, rule, outermost)

    def attempt(tree: Tree) -> Patches:
        # The room is guessed generously, since pages that are never written cost nothing and a retry is slow.
        patches_per_target = 3 * 2 ** min(index.lattice.dim, 4) // 2
        patch_room = patches_per_target * target_count
        if not len(holes):  # targets share their patches, so the points limit the number too
            patch_room = min(patch_room, patches_per_target * len(tree.rows) // rule.most)
        patch_room += 64
        target_room = patches_per_target * target_count + 512
        while True:
            patches = _try_listing(tree, targets, holes, rule, work, patch_room, target_room)
            if patches is not None:
                return patches
            patch_room *= 4
            target_room *= 4

    return index.search(attempt, bounded)


def patches_around(index: Index, rule: CoverRule, centre: Floats, radius: float, most: int) -> Patches | None:
    """The patches that reach into a ball, or None if there are `most` or more. Each has just target 0."""
    dim = len(centre)
    work = _cover_work(index, rule, centre[None], margin=radius)
    target = empty_tree(centre[None], 0, dim)
    holes = _empty_hole(dim)[None]

    def attempt(tree: Tree) -> Patches | None:
        return _try_listing(tree, target, holes, rule, work, patch_room=most, target_room=most + 2)

    return index.search(attempt, bounded=False)


def anchor_patches(
    index: Index, cover: Cover, rule: CoverRule, patches: Patches, holes: Floats, bounded: bool
) -> None:
    """Give the pending patches their anchors, in place. `holes` and `bounded` are as in `find_patches`."""
    dim = index.lattice.dim
    room = 4 * rule.anchors + 1024 + 64 * 2 ** min(dim, 10)  # a node has up to 2^dim children
    work = AnchorWork(
        near=np.empty(room, np.int64),
        priorities=np.empty(room + LANES),
        far=np.empty(room, np.int64),
        nearness=np.empty(room + LANES),
        directions=np.empty((rule.anchors + 1, dim)),
        centroid=np.empty(dim),
        sizes=np.zeros(2, np.int64),
        empty_hole=_empty_hole(dim),
    )
    rules = anchor_rules(cover, rule.most, dim)
    index.search(lambda tree: add_anchors(tree, holes, rules, rule.ample, patches, work), bounded)


def _empty_hole(dim: int) -> Floats:
    """A single hole that hides nothing."""
    return np.append(np.zeros(dim), -1.0)


def _cover_work(index: Index, rule: CoverRule, outermost: Floats, margin: float = 0.0) -> CoverWork:
    """The scratch arrays for `list_patches`. The last two arguments are those of `_idle_levels`."""
    dim = index.lattice.dim
    ball_width = dim + 1  # a centre and a radius
    return CoverWork(
        used=np.zeros(3, np.int64),
        path=np.empty((MAX_DEPTH, ball_width)),
        visited=np.empty(MAX_DEPTH, np.int64),
        ball=np.empty(ball_width),
        weighted=np.empty(ball_width),
        widest=np.empty(ball_width),
        subtree=np.empty(ball_width),
        mean=np.empty(dim),
        covariance=np.empty((dim, dim)),
        stack=search_stack(dim),
        empty_hole=_empty_hole(dim),
        margin=margin,
        skipped=_idle_levels(index, rule, outermost, margin),
    )


def _idle_levels(index: Index, rule: CoverRule, outermost: Floats, margin: float) -> int:
    """How many levels below the top cell are so coarse that skipping them changes no patch.

    At such a level, the points and targets are a mere speck at the origin. The ball of each cell that touches
    the origin holds all the points, so that cell splits. The ball of any other cell reaches no target.

    The targets lie within `margin` of the box around the `outermost` positions, which are (n, dim).
    """
    dim = index.lattice.dim
    # In half sides, the cells that touch the origin have their centres √dim from it, and the next √(dim + 8).
    # The slack is the distance from the origin to the nearest rim of any of their balls.
    radius = rule.radius_per_half_side
    slack = min(radius - math.sqrt(dim), math.sqrt(dim + 8) - radius)
    if slack <= 0 or not len(outermost):
        return 0
    offsets = np.vstack([outermost, index.top.boxes[0]]) - rule.origin
    farthest = math.sqrt(dim) * np.abs(offsets).max() + margin
    least_half_side = 2 * (farthest + rule.growth * rule.extent) / slack
    return int(math.log2(max(rule.half_side / (2 * least_half_side), 1)))


def _try_listing(
    tree: Tree,
    targets: Tree,
    holes: Floats,
    rule: CoverRule,
    work: CoverWork,
    patch_room: int,
    target_room: int,
) -> Patches | None:
    """The patches, or None if they fill the room for patches or that for all their lists of targets."""
    work.used[:] = 0
    out = Patches(
        balls=np.empty((patch_room, len(work.ball))),
        spans=np.empty((patch_room, SPAN_WIDTH), np.int64),
        members=np.empty(patch_room * (rule.most + rule.anchors), np.int64),
        targets=np.empty(target_room, np.int64),
    )
    if not list_patches(tree, targets, holes, rule, out, work):
        return None
    patch_count, _, _ = work.used
    return out.take(slice(patch_count))
