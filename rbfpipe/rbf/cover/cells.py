"""The cover: which patches there are, and which points and targets each holds.

Each cell of a fixed dyadic lattice has a ball around it, which overlaps its neighbours. A cell splits into
2^dim children until its ball holds few enough points, and that ball is then a patch.

    +-------+---+---+
    |       | . |. .|     Cells are small where the points are dense.
    |   .   +---+-+-+
    |       | . |:|:|     The rule is local, so any set of targets finds the same patches,
    +-------+---+-+-+     in the same order. Only cells that can reach a target are visited.

A ball in a gap then grows until it is nearly full, so that the fits there share most of their points. A patch
that its own points do not surround is left pending, for `anchors` to complete.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once, inner, non_literal
from rbfpipe.rbf.cover.surrounded import is_surrounded
from rbfpipe.rbf.points.queries import UNKNOWN, points_in_ball, squared_distance
from rbfpipe.rbf.points.tree import Tree

MAX_DEPTH = 100  # halvings from the top cell; past it, float64 cannot tell the cells apart

# The columns of `Patches.spans`.
SPAN_WIDTH = 5
START, OWN, STOP, TARGET_START, TARGET_STOP = range(SPAN_WIDTH)
PENDING = -1  # in STOP, it says that the patch awaits its anchors

# The entries of `CoverWork.used`.
_PATCHES, _MEMBERS, _TARGETS = range(3)

_ALL_TARGETS = -1  # in place of the number of a single target
_BISECTIONS = 3  # in the search for a grown radius; with so few, rounding hardly ever changes the result
_SPHERE_ROUNDING = 1e-14  # the relative error of a target's squared distance from the Earth's centre


class CoverRule(NamedTuple):
    """The numbers that fix the cover of one index. `rules.cover_rule` works them out."""

    origin: Floats  # the centre of the top cell
    half_side: float  # of the top cell
    radius_per_half_side: float  # a ball's radius over its cell's half side
    weight_reach: float  # the weight's radius as a share of the ball's, for a patch with no anchors
    growth: float  # the largest factor by which a radius grows in a gap
    extent: float  # of the data; a longer radius grows by no more than one of this length would
    most: int  # a cell splits if its ball holds more points than this
    least: int  # a patch with fewer points takes anchors
    ample: int  # a patch with this many points keeps its anchors close
    sparse: int  # a ball with fewer points grows
    grown: int  # a ball grows as long as it holds no more points than this
    anchors: int  # the most anchors of one patch
    sphere_radius: float  # 0 in a flat space


class Patches(NamedTuple):
    """Patches, with what each is fitted to (its *members*) and where it is evaluated (its targets).

    A patch's row of `spans` says which stretches of the two shared lists are its own:

        members:  ... | points in its ball | anchors | ...        targets:  ... | under its weight | ...
                      START                OWN       STOP                       TARGET_START       TARGET_STOP

    A member m ≥ 0 is row m of the tree's points. A member m < 0 is one of the two summaries of a node:
    −1 − m is 2 · node + REPRESENTATIVE, or 2 · node + MEAN.
    """

    balls: Floats  # (patches, dim + 1): the centre, and then the radius
    spans: Ints  # (patches, SPAN_WIDTH)
    members: Ints
    targets: Ints

    def take(self, chosen: Ints | Flags | slice) -> "Patches":
        """The chosen patches. They share the lists of members and targets with these."""
        return self._replace(balls=self.balls[chosen], spans=self.spans[chosen])


class CoverWork(NamedTuple):
    """The state of a depth-first walk through the cells, and its scratch arrays."""

    used: Ints  # (3,): how many patches, members and targets have been written

    # (MAX_DEPTH, dim + 1): the centre and half side of each cell from the top down to the present one. They
    # are in units of the top cell's half side, so that halving and stepping are exact.
    path: Floats
    visited: Ints  # (MAX_DEPTH,): how many children of each cell on the path have been visited

    # Four balls around the centre of the present cell.
    ball: Floats  # the cell's own
    weighted: Floats  # the smaller one that its weight covers if it has no anchors
    widest: Floats  # the largest to which it may grow
    subtree: Floats  # one that holds `ball`, and the widest balls of all the cell's descendants

    mean: Floats  # (dim,), for `is_surrounded`
    covariance: Floats  # (dim, dim), likewise
    stack: Ints  # for searches of a tree
    empty_hole: Floats  # a hole that hides nothing
    margin: float  # a single target counts as a ball of this radius
    skipped: int  # how many levels are left out between the top cell and its children


@inline_once
def _next_cell(work: CoverWork, depth: int) -> int:
    """Step to the next unvisited child of the cell at `depth`, or of its nearest ancestor that has one.

    Returns the depth of that child, or 0 if the walk is over.
    """
    path = work.path
    dim = path.shape[1] - 1
    while depth >= 0 and work.visited[depth] == 1 << dim:
        depth -= 1
    if depth >= 0:
        half_side = 0.5 * path[depth, dim]
        path[depth + 1, dim] = half_side
        child = work.visited[depth]
        for axis in range(dim):
            is_upper = child >> axis & 1  # a child's number has one bit for each axis
            path[depth + 1, axis] = path[depth, axis] + (half_side if is_upper else -half_side)
        work.visited[depth] += 1
    return depth + 1


@inline_once
def _place_balls(rule: CoverRule, work: CoverWork, depth: int) -> None:
    """Set the four balls of `work` for the cell at `depth` on the path."""
    cell = work.path[depth]
    dim = len(rule.origin)
    for axis in range(dim):
        centre = rule.origin[axis] + cell[axis] * rule.half_side
        work.ball[axis] = work.weighted[axis] = work.widest[axis] = work.subtree[axis] = centre
    radius = cell[dim] * rule.half_side * rule.radius_per_half_side
    work.ball[dim] = radius
    work.weighted[dim] = radius * rule.weight_reach
    work.widest[dim] = radius + (rule.growth - 1) * min(radius, rule.extent)
    work.subtree[dim] = radius + (rule.growth - 1) * min(radius / 2, rule.extent)


@inner
def _targets_in(targets: Tree, only: int, ball: Floats, most: int, found: Ints, work: CoverWork) -> int:
    """List and count the targets in a ball, as `points_in_ball` does. `only` is one target, or all."""
    if only == _ALL_TARGETS:
        return points_in_ball(targets, ball, work.empty_hole, most, found, work.stack)
    dim = len(ball) - 1
    found[0] = only
    is_inside = squared_distance(targets.rows, only * dim, ball, dim) <= (ball[dim] + work.margin) ** 2
    return int(is_inside)


@inline_once
def _cell_misses_sphere(ball: Floats, rule: CoverRule) -> bool:
    """Whether this ball's cell misses the sphere. The ball may graze it, but other cells cover it better."""
    half_side = ball[-1] / rule.radius_per_half_side
    # These are the least and the greatest squared distance from the sphere's centre to the cell.
    nearest = 0.0
    farthest = 0.0
    for axis in range(3):
        nearest += max(abs(ball[axis]) - half_side, 0.0) ** 2
        farthest += (abs(ball[axis]) + half_side) ** 2
    return not nearest * (1 - _SPHERE_ROUNDING) <= rule.sphere_radius**2 <= farthest * (1 + _SPHERE_ROUNDING)


@inline_once
def _list_points(
    tree: Tree,
    targets: Tree,
    only: int,
    hole: Floats,
    rule: CoverRule,
    members: Ints,
    scratch: Ints,
    work: CoverWork,
) -> int:
    """List the points in the present cell's ball, and return their count as `points_in_ball` does.

    UNKNOWN makes the walk skip the cell: either it matters to no target, or its points must be loaded first.
    """
    if rule.sphere_radius and _cell_misses_sphere(work.ball, rule):
        return UNKNOWN
    none = non_literal(0)  # with room for no targets, a search stops at the first
    if _targets_in(targets, only, work.subtree, none, scratch, work):
        return points_in_ball(tree, work.ball, hole, rule.most, members, work.stack)
    if rule.growth > 1 and _targets_in(targets, only, work.widest, none, scratch, work):
        # The cell can reach a target only by growing, which it does only if it is sparse.
        count = points_in_ball(tree, work.ball, hole, rule.sparse, members, work.stack)
        if count < rule.sparse:
            return count
    return UNKNOWN


@inline_once
def _grow(tree: Tree, hole: Floats, most: int, members: Ints, work: CoverWork) -> int:
    """Widen `work.ball` toward `work.widest`, as far as it holds at most `most` points.

    The radius is found by bisecting its logarithm. Lists the points, and returns their count or UNKNOWN.
    """
    ball = work.ball
    low = ball[-1]
    high = work.widest[-1]
    bisections = 0
    ball[-1] = high
    while True:
        count = points_in_ball(tree, ball, hole, most, members, work.stack)
        if count == UNKNOWN:
            return count
        if count > most:
            high = ball[-1]
        elif bisections >= _BISECTIONS or ball[-1] == high:
            return count
        else:
            low = ball[-1]
        bisections += 1
        # If the last bisection gave too many points, go back to the largest radius that did not.
        ball[-1] = np.sqrt(low) * np.sqrt(high) if bisections <= _BISECTIONS else low


@inline_once
def _append_patch(
    rule: CoverRule, point_count: int, target_count: int, needs_anchors: bool, out: Patches, work: CoverWork
) -> None:
    """Record `work.ball` as a patch. Its points and targets have been written after the used ones."""
    used = work.used
    patch = used[_PATCHES]
    for column in range(len(work.ball)):
        out.balls[patch, column] = work.ball[column]

    span = out.spans[patch]
    span[START] = used[_MEMBERS]
    span[OWN] = span[START] + point_count
    span[STOP] = PENDING if needs_anchors else span[OWN]
    span[TARGET_START] = used[_TARGETS]
    span[TARGET_STOP] = span[TARGET_START] + target_count

    used[_PATCHES] += 1
    used[_MEMBERS] = span[OWN] + (rule.anchors if needs_anchors else 0)
    used[_TARGETS] = span[TARGET_STOP]


@inline_once
def _walk_cells(
    tree: Tree, targets: Tree, only: int, hole: Floats, rule: CoverRule, out: Patches, work: CoverWork
) -> bool:
    """Append the patches over target `only`, or over all targets. Returns False if `out` is full."""
    dim = len(rule.origin)
    used = work.used
    for axis in range(dim):
        work.path[0, axis] = 0.0
    work.path[0, dim] = 1.0

    depth = 0
    while True:
        members = out.members[used[_MEMBERS] :]
        found_targets = out.targets[used[_TARGETS] :]
        target_room = len(found_targets) - 1  # a search writes one more than it has room for
        if used[_PATCHES] == len(out.spans) or len(members) <= rule.most + rule.anchors or target_room < 1:
            return False

        _place_balls(rule, work, depth)
        count = _list_points(tree, targets, only, hole, rule, members, found_targets, work)
        splits = count > rule.most and depth + work.skipped < MAX_DEPTH - 1

        if depth == 0:
            needs_anchors = False  # the top cell holds all the points
        elif rule.least <= count <= rule.most:
            on_sphere = rule.sphere_radius > 0
            needs_anchors = not is_surrounded(
                tree.rows, members[:count], work.ball, on_sphere, work.mean, work.covariance
            )
        else:
            needs_anchors = True
        if needs_anchors and 0 <= count < rule.sparse and rule.growth > 1:
            count = _grow(tree, hole, rule.grown, members, work)

        if count != UNKNOWN and not splits:
            under_weight = work.ball if needs_anchors else work.weighted
            target_count = _targets_in(targets, only, under_weight, target_room, found_targets, work)
            if target_count > target_room:
                return False
            if target_count > 0:
                # Only a cell at the greatest depth can have too many points here.
                _append_patch(rule, min(count, rule.most), target_count, needs_anchors, out, work)

        if depth == 0:
            work.path[0, dim] = 0.5**work.skipped  # shrinking the top cell skips the levels below it
        work.visited[depth] = 0 if splits else 1 << dim  # a cell that stays whole has no child left to visit
        depth = _next_cell(work, depth)
        if depth == 0:
            return True


@entry
def list_patches(
    tree: Tree, targets: Tree, holes: Floats, rule: CoverRule, out: Patches, work: CoverWork
) -> bool:
    """List the patches over the targets, without their anchors. Returns False if `out` is too small.

    With `holes`, target k gets patches of its own, from the points outside hole k.
    """
    # One loop serves both cases, because a second call of the walk would be compiled all over again.
    for k in range(max(len(holes), 1)):
        only = k if len(holes) else _ALL_TARGETS
        hole = holes[k] if len(holes) else work.empty_hole
        if not _walk_cells(tree, targets, only, hole, rule, out, work):
            return False
    return True
