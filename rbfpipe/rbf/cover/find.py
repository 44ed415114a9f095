"""The patches over some targets: allocates the lists, and repeats the searches until all is loaded."""

import math

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats
from rbfpipe.rbf.cover.anchors import AnchorWork, add_anchors
from rbfpipe.rbf.cover.cells import MAX_DEPTH, CoverRule, CoverWork, Patches, list_patches
from rbfpipe.rbf.cover.rules import Cover, anchor_rules
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.rbf.points.tree import Tree, search_stack


def _no_hole(dim: int) -> Floats:
    return np.append(np.zeros(dim), -1.0)


def _idle_levels(index: Index, rule: CoverRule, targets: Floats) -> int:
    """How many levels below the top are so coarse that skipping them changes no patch.

    At those, the cells that touch the origin hold all the points and split, and no other reaches a target.
    """
    dim, ratio = len(rule.origin), rule.radius_per_half_side
    margin = min(ratio - math.sqrt(dim), math.sqrt(dim + 8) - ratio)  # of both, in half sides
    if margin <= 0 or not len(targets):
        return 0
    corners = np.vstack([*bounds(targets, dim), index.top.boxes[0]])
    farthest = math.sqrt(dim) * np.abs(corners - rule.origin).max()
    least_half_side = 2 * (farthest + rule.growth * rule.extent) / margin
    return int(math.log2(max(rule.half_side / (2 * least_half_side), 1)))


def find_patches(index: Index, rule: CoverRule, targets: Tree, holes: Floats, bounded: bool) -> Patches:
    """The patches over the targets, with their own points loaded."""
    dim = index.lattice.dim
    work = CoverWork(
        np.zeros(3, np.int64),
        np.empty((MAX_DEPTH, dim + 1)),
        np.empty(dim + 1),
        np.empty(dim + 1),
        np.empty(dim + 1),
        np.empty(dim + 1),
        np.empty(MAX_DEPTH, np.int64),
        np.empty((dim + 1, dim)),
        search_stack(dim),
        _no_hole(dim),
        _idle_levels(index, rule, targets.rows),
    )

    def attempt(tree: Tree) -> Patches:
        # A guess with room to spare, since pages that are never written cost nothing and a retry costs time.
        overlaps = 3 * 2 ** min(dim, 4) // 2
        count = overlaps * len(targets.rows)
        if not len(holes):
            count = min(count, overlaps * len(tree.rows) // rule.most)
        count += 64
        sizes = np.array([count, count * (rule.most + rule.anchors), overlaps * len(targets.rows) + 512])
        while True:
            work.used[:] = 0
            out = Patches(
                np.empty((sizes[0], dim + 1)),
                np.empty((sizes[0], 5), np.int64),
                *(np.empty(size, np.int64) for size in sizes[1:]),
            )
            if list_patches(tree, targets, holes, rule, out, work):
                return Patches(out.balls[: work.used[0]], out.spans[: work.used[0]], out.members, out.targets)
            sizes *= 4

    return index.search(attempt, bounded)


def anchor_patches(
    index: Index, cover: Cover, rule: CoverRule, patches: Patches, holes: Floats, bounded: bool
) -> None:
    """Add the anchors, loading what they need."""
    dim = index.lattice.dim
    room = 4 * rule.anchors + 1024 + (64 << min(dim, 10))
    anchor_work = AnchorWork(
        np.empty(room, np.int64),
        np.empty(room + LANES),
        np.empty(room, np.int64),
        np.empty(room + LANES),
        np.empty((rule.anchors + 1, dim)),
        np.empty(dim),
        np.zeros(2, np.int64),
        _no_hole(dim),
    )
    rules = anchor_rules(cover, rule.most, dim)
    index.search(lambda tree: add_anchors(tree, holes, rules, rule.ample, patches, anchor_work), bounded)
