"""The cover: which patches there are, and which points and targets each holds.

Cells of a fixed dyadic lattice split until the ball around a cell holds few enough points. The rule is
local, so any set of targets finds the same patches, in the same order. A ball at a gap then grows until it is
nearly full, so that the fits there share most of their points.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch
from rbfpipe.rbf.points.queries import UNKNOWN, points_in_ball, squared_distance
from rbfpipe.rbf.points.tree import Tree

MAX_DEPTH = 100  # halvings from the top cell; past it, float64 cannot tell the cells apart

# Columns of `Patches.spans`. Members run from START to STOP, and those from OWN on are anchors.
START, OWN, STOP, TARGET_START, TARGET_STOP = range(5)
PENDING = -1  # in STOP: the patch awaits its anchors

# Entries of the `used` counter.
_PATCHES, _MEMBERS, _TARGETS = range(3)

# A patch's own points surround it if their centroid is this near its centre, in radii, and if their
# variance in every direction is at least this share of that of an evenly filled ball.
_OFF_CENTRE, _SPREAD = 0.28, 0.5
# And they must not lie along tracks. In lattice order, about a quarter of the steps between random points are
# shorter than half their spacing, which is this many radii over the d-th root of their number.
_SHORT_STEP, _MOST_SHORT = 0.886, 0.55
_HALVINGS = 3  # in the search for a grown radius. So few that rounding hardly ever changes the result
_ON_SPHERE = 1e-14  # the rounding of a target's squared distance from the Earth's centre


class CoverRule(NamedTuple):
    origin: Floats  # the centre of the top cell
    half_side: float  # of the top cell
    radius_per_half_side: float
    weight_reach: float  # the weight's radius, as a share of the patch's
    growth: float  # the most by which a radius is multiplied at a gap
    extent: float  # of the data; a longer radius grows no farther than one of this length
    most: int  # points in a patch's ball
    least: int  # with fewer, a patch takes anchors
    ample: int  # with more, it keeps them close
    sparse: int  # with fewer, a ball grows
    grown: int  # until it holds this many
    anchors: int  # room for them in one patch
    sphere_radius: float


class Patches(NamedTuple):
    balls: Floats  # (patches, dim + 1)
    spans: Ints  # (patches, 5)
    members: Ints  # rows of the points; −1 − k stands for row k of the flattened summaries
    targets: Ints


class CoverWork(NamedTuple):
    used: Ints  # (3,)
    # (MAX_DEPTH, dim + 1): the centres and half sides from the top cell down to the present one. They are in
    # units of the top cell's half side, so that halving and stepping are exact.
    path: Floats
    ball: Floats  # the present cell's
    weighted: Floats  # the smaller one under its weight, if it has no anchors
    widest: Floats  # the largest to which it may grow
    family: Floats  # one that holds `ball`, and the widest of all its descendants
    visited: Ints  # (MAX_DEPTH,): how many children of each have been seen
    moments: Floats  # (dim + 1, dim)
    stack: Ints
    no_hole: Floats
    margin: float  # a lone target stands for the ball of this radius
    skipped: int  # levels between the top cell and its children


@inner
def _surrounded(rows: Floats, members: Ints, ball: Floats, sphere: bool, moments: Floats) -> bool:
    """Whether the points fill the ball, judged by their steps, centroid and covariance."""
    dim, share = len(ball) - 1, 1.0 / (len(members) * ball[-1])
    mean, shift, width = moments[dim], 0.0, rows.shape[1]
    short, step = 0, (_SHORT_STEP * ball[dim] * len(members) ** (-1.0 / (dim - sphere))) ** 2
    for k in range(1, len(members)):
        short += squared_distance(rows, members[k] * width, rows[members[k - 1]], dim) < step
    if short > _MOST_SHORT * len(members):
        return False
    for a in range(dim):
        total = 0.0
        for row in members:
            total += fetch(rows, row * width + a) - ball[a]
        mean[a] = total * share
        shift += mean[a] ** 2
        for b in range(a + 1):
            total = 0.0
            for row in members:
                total += (fetch(rows, row * width + a) - ball[a]) * (fetch(rows, row * width + b) - ball[b])
            moments[a, b] = total * share / ball[dim] - mean[a] * mean[b]
    floor = _SPREAD / (dim + 2)
    if sphere:  # the points lie in a disc, so the vertical must not count against them
        length = np.sqrt(ball[0] ** 2 + ball[1] ** 2 + ball[2] ** 2)
        height = (mean[0] * ball[0] + mean[1] * ball[1] + mean[2] * ball[2]) / length
        shift, floor = shift - height**2, _SPREAD * (1 - height**2) / (dim + 1)
        for a in range(3):
            for b in range(a + 1):
                moments[a, b] += ball[a] * ball[b] / length**2
    for a in range(dim):  # covariance − floor · I must be positive definite
        pivot = moments[a, a] - floor
        if not pivot > 0:
            return False
        for b in range(a + 1, dim):
            for c in range(a + 1, b + 1):
                moments[b, c] -= moments[b, a] * moments[c, a] / pivot
    return shift < _OFF_CENTRE**2


@inline_once
def _next_cell(work: CoverWork, depth: int) -> int:
    """Step to the next unseen child of the cell at `depth` or of an ancestor; return its depth, or 0."""
    path, dim = work.path, work.path.shape[1] - 1
    while depth >= 0 and work.visited[depth] >> dim:
        depth -= 1
    if depth >= 0:
        step = path[depth + 1, dim] = 0.5 * path[depth, dim]
        for axis in range(dim):
            path[depth + 1, axis] = path[depth, axis] + (step if work.visited[depth] >> axis & 1 else -step)
        work.visited[depth] += 1
    return depth + 1


@inline_once
def _place_balls(rule: CoverRule, work: CoverWork, depth: int) -> None:
    cell, dim = work.path[depth], len(rule.origin)
    for axis in range(dim):
        centre = rule.origin[axis] + cell[axis] * rule.half_side
        work.ball[axis] = work.weighted[axis] = work.widest[axis] = work.family[axis] = centre
    work.ball[dim] = cell[dim] * rule.half_side * rule.radius_per_half_side
    work.weighted[dim] = work.ball[dim] * rule.weight_reach
    work.widest[dim] = work.ball[dim] + (rule.growth - 1) * min(work.ball[dim], rule.extent)
    work.family[dim] = work.ball[dim] + (rule.growth - 1) * min(work.ball[dim] / 2, rule.extent)


@inner
def _targets_in(targets: Tree, only: int, ball: Floats, most: int, found: Ints, work: CoverWork) -> int:
    """`points_in_ball` for all targets, or for target `only`."""
    if only < 0:
        return points_in_ball(targets, ball, work.no_hole, most, found, work.stack)
    found[0], dim = only, len(ball) - 1
    return int(squared_distance(targets.rows, only * dim, ball, dim) <= (ball[dim] + work.margin) ** 2)


@inline_once
def _off_sphere(ball: Floats, rule: CoverRule) -> bool:
    """Whether a cell misses the sphere. Its ball might graze it, but other cells cover it better."""
    half_side, near, far = ball[-1] / rule.radius_per_half_side, 0.0, 0.0
    for axis in range(3):
        near += max(abs(ball[axis]) - half_side, 0.0) ** 2
        far += (abs(ball[axis]) + half_side) ** 2
    return not near * (1 - _ON_SPHERE) <= rule.sphere_radius**2 <= far * (1 + _ON_SPHERE)


@inline_once
def _grow(tree: Tree, hole: Floats, most: int, members: Ints, work: CoverWork) -> int:
    """Widen the ball toward `widest` while it holds at most `most` points, and list those."""
    ball = work.ball
    low, high, halvings = ball[-1], work.widest[-1], 0
    ball[-1] = high
    while True:
        count = points_in_ball(tree, ball, hole, most, members, work.stack)
        if count == UNKNOWN or (count <= most and (halvings >= _HALVINGS or ball[-1] == high)):
            return count
        low, high = (ball[-1], high) if count <= most else (low, ball[-1])
        halvings += 1
        ball[-1] = np.sqrt(low) * np.sqrt(high) if halvings <= _HALVINGS else low


@inline_once
def _descend(
    tree: Tree, targets: Tree, only: int, hole: Floats, rule: CoverRule, out: Patches, work: CoverWork
) -> bool:
    """Append the patches over all targets, or over target `only`. False if `out` is full."""
    dim, used, depth = len(rule.origin), work.used, 0
    for axis in range(dim):
        work.path[0, axis] = 0.0
    work.path[0, dim] = 1.0
    while True:
        patch, start, first = used[_PATCHES], used[_MEMBERS], used[_TARGETS]
        room = len(out.targets) - first - 1
        if patch == len(out.spans) or start + rule.most + rule.anchors >= len(out.members) or room < 1:
            return False
        ball, members, reached = work.ball, out.members[start:], out.targets[first:]
        _place_balls(rule, work, depth)
        count, none = UNKNOWN, non_literal(0)
        if rule.sphere_radius and _off_sphere(ball, rule):
            pass
        elif _targets_in(targets, only, work.family, none, reached, work):
            count = points_in_ball(tree, ball, hole, rule.most, members, work.stack)
        elif rule.growth > 1 and _targets_in(targets, only, work.widest, none, reached, work):
            count = points_in_ball(tree, ball, hole, rule.sparse, members, work.stack)
            count = count if count < rule.sparse else UNKNOWN  # it would not grow, and so reach no target
        split = count > rule.most and depth + work.skipped < MAX_DEPTH - 1
        surrounded = depth == 0 or (
            rule.least <= count <= rule.most
            and _surrounded(tree.rows, members[:count], ball, rule.sphere_radius > 0, work.moments)
        )
        if not surrounded and 0 <= count < rule.sparse and rule.growth > 1:
            count = _grow(tree, hole, rule.grown, members, work)
        if count != UNKNOWN and not split:
            count, under = min(count, rule.most), work.weighted if surrounded else ball
            hits = _targets_in(targets, only, under, room, reached, work)
            if hits > room:
                return False
            for axis in range(dim + 1):
                out.balls[patch, axis] = ball[axis]
            span = out.spans[patch]
            span[START], span[OWN], span[STOP] = (
                start,
                start + count,
                start + count if surrounded else PENDING,
            )
            span[TARGET_START], span[TARGET_STOP] = first, first + hits
            used[_PATCHES] += hits > 0
            used[_MEMBERS] += (count if surrounded else count + rule.anchors) * (hits > 0)
            used[_TARGETS] += hits
        if depth == 0:
            work.path[0, dim] = 0.5**work.skipped
        work.visited[depth] = 0 if split else 1 << dim
        depth = _next_cell(work, depth)
        if depth == 0:
            return True


@entry
def list_patches(
    tree: Tree, targets: Tree, holes: Floats, rule: CoverRule, out: Patches, work: CoverWork
) -> bool:
    """List the patches over the targets, without their anchors. False if `out` is too small.

    With `holes`, target k gets patches of its own, from the points outside hole k.
    """
    for k in range(max(len(holes), 1)):
        only, hole = (k, holes[k]) if len(holes) else (-1, work.no_hole)
        if not _descend(tree, targets, only, hole, rule, out, work):
            return False
    return True
