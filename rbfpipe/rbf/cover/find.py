"""The patches over some targets: allocates the lists, and repeats the searches until all is loaded."""

import math

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats
from rbfpipe.rbf.cover.anchors import AnchorWork, add_anchors
from rbfpipe.rbf.cover.cells import MAX_DEPTH, CoverRule, CoverWork, Patches, list_patches
from rbfpipe.rbf.cover.rules import Cover, anchor_rules
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.rbf.points.tree import Tree, empty_tree, search_stack


def no_holes(dim: int) -> Floats:
    """The `holes` argument that hides nothing, so that targets share their patches. It has no rows."""
    return np.empty((0, dim + 1))


def empty_holes(positions: Floats) -> Floats:
    """A hole of negative radius at each position. It hides nothing, but gives each target its own patches."""
    return np.column_stack([positions, np.full(len(positions), -1.0)])


def _no_hole(dim: int) -> Floats:
    return np.append(np.zeros(dim), -1.0)


def _idle_levels(index: Index, rule: CoverRule, targets: Floats, margin: float) -> int:
    """How many levels below the top are so coarse that skipping them changes no patch.

    At those, the cells that touch the origin hold all the points and split, and no other reaches a target.
    """
    dim, ratio = len(rule.origin), rule.radius_per_half_side
    slack = min(ratio - math.sqrt(dim), math.sqrt(dim + 8) - ratio)  # of both, in half sides
    if slack <= 0 or not len(targets):
        return 0
    corners = np.vstack([*bounds(targets, dim), index.top.boxes[0]])
    farthest = math.sqrt(dim) * np.abs(corners - rule.origin).max() + margin
    least_half_side = 2 * (farthest + rule.growth * rule.extent) / slack
    return int(math.log2(max(rule.half_side / (2 * least_half_side), 1)))


def _cover_work(index: Index, rule: CoverRule, targets: Floats, margin: float = 0.0) -> CoverWork:
    dim = index.lattice.dim
    return CoverWork(
        np.zeros(3, np.int64),
        np.empty((MAX_DEPTH, dim + 1)),
        ball=np.empty(dim + 1),
        weighted=np.empty(dim + 1),
        widest=np.empty(dim + 1),
        family=np.empty(dim + 1),
        visited=np.empty(MAX_DEPTH, np.int64),
        moments=np.empty((dim + 1, dim)),
        stack=search_stack(dim),
        no_hole=_no_hole(dim),
        margin=margin,
        skipped=_idle_levels(index, rule, targets, margin),
    )


def _listed(
    tree: Tree, targets: Tree, holes: Floats, rule: CoverRule, work: CoverWork, count: int, hits: int
) -> Patches | None:
    """None unless they are fewer than `count`, with fewer than `hits` targets in all."""
    work.used[:] = 0
    out = Patches(
        np.empty((count, len(work.ball))),
        np.empty((count, 5), np.int64),
        np.empty(count * (rule.most + rule.anchors), np.int64),
        np.empty(hits, np.int64),
    )
    if not list_patches(tree, targets, holes, rule, out, work):
        return None
    return out._replace(balls=out.balls[: work.used[0]], spans=out.spans[: work.used[0]])


def find_patches(index: Index, rule: CoverRule, targets: Tree, holes: Floats, bounded: bool) -> Patches:
    """The patches over the targets, with their own points loaded."""
    dim = index.lattice.dim
    work = _cover_work(index, rule, targets.boxes[0] if len(targets.nodes) else targets.rows)

    def attempt(tree: Tree) -> Patches:
        # A guess with room to spare, since pages that are never written cost nothing and a retry costs time.
        overlaps = 3 * 2 ** min(dim, 4) // 2
        count = overlaps * len(targets.rows)
        if not len(holes):
            count = min(count, overlaps * len(tree.rows) // rule.most)
        count, hits = count + 64, overlaps * len(targets.rows) + 512
        while (patches := _listed(tree, targets, holes, rule, work, count, hits)) is None:
            count, hits = 4 * count, 4 * hits
        return patches

    return index.search(attempt, bounded)


def patches_around(index: Index, rule: CoverRule, centre: Floats, radius: float, most: int) -> Patches | None:
    """Those that reach into a ball, if they are fewer than `most`. Each has target 0."""
    dim, work = len(centre), _cover_work(index, rule, centre[None], radius)
    target, no_hole = empty_tree(centre[None], 0, dim), _no_hole(dim)[None]
    return index.search(lambda tree: _listed(tree, target, no_hole, rule, work, most, most + 2), False)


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
