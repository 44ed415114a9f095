"""Anchors: stand-ins for the data around a patch that its own points do not surround.

The nearest points outside the ball would all come from one track, or from one side of a gap. So anchors
stand for whole nodes of the tree, and are chosen in two steps:

1. Near anchors stand for all the points within a few radii: single points and small nodes close by, and
   larger nodes farther out.
2. Far anchors are the nearest data in each direction that has no anchor yet.

Both steps work on a list of *items*. An item i ≥ 0 is node i, and an item i < 0 is the point in row −1 − i.
To *open* a node is to replace it by its children, or by its points if it is a leaf.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import fetch, flat, full, larger, largest, load, store
from rbfpipe.rbf.cover.cells import OWN, PENDING, START, STOP, TARGET_START, Patches
from rbfpipe.rbf.points.queries import (
    box_offset,
    squared_distance,
    squared_distance_to_box,
    squared_distance_to_far_corner,
    touches_hole,
)
from rbfpipe.rbf.points.tree import BRANCH, FIRST, KIND, MEAN, REPRESENTATIVE, SIZE, STUB, WANTED, Tree

_TIE = 1e-5  # scores this close count as equal, so that the first is taken whatever the rounding
_SAME_DIRECTION = 0.8  # an anchor covers the directions whose cosine with its own is above this

# The entries of `AnchorWork.sizes`.
_NEAR, _FAR = range(2)


class AnchorRule(NamedTuple):
    """How many anchors a patch takes, from how far, and of what kind."""

    near_count: int
    far_count: int
    near_reach: float  # in patch radii, from the centre
    far_reach: float  # likewise
    steep: bool  # a node's priority for opening is (size / distance^k)², with k = 5 if steep and else 1.5
    means: bool  # whether a node's mean point stands in for it, rather than one of its real points


class AnchorWork(NamedTuple):
    """The scratch arrays for choosing the anchors of one patch."""

    near: Ints  # the items within the near reach
    priorities: Floats  # theirs for being opened, which is 0 for a point; it has LANES entries to spare
    far: Ints  # the items between the near and the far reach
    nearness: Floats  # minus their squared distances; it has LANES entries to spare
    directions: Floats  # (anchors + 1, dim): the anchors' positions, and later unit vectors from `centroid`
    centroid: Floats  # of the near anchors
    sizes: Ints  # (2,): how many items `near` and `far` hold
    empty_hole: Floats  # a hole that hides nothing


@inline
def _squared_diagonal(boxes: Floats, node: int, dim: int) -> float:
    """The squared diagonal of a node's box."""
    total = 0.0
    for axis in range(dim):
        low = fetch(boxes, 2 * node * dim + axis)
        high = fetch(boxes, (2 * node + 1) * dim + axis)
        total += (high - low) ** 2
    return total


@inner
def _open(tree: Tree, node: int, ball: Floats, hole: Floats, rule: AnchorRule, work: AnchorWork) -> None:
    """Put a node's children or points on the near or the far list.

    Those that lie wholly in the ball or in the hole are left out. All distances here are squared.
    """
    rows = tree.rows
    nodes = tree.nodes
    boxes = tree.boxes
    dim = boxes.shape[2]
    width = rows.shape[1]
    ball_limit = ball[dim] ** 2
    near_limit = ball_limit * rule.near_reach**2
    far_limit = ball_limit * rule.far_reach**2
    has_hole = hole[dim] >= 0
    hole_limit = hole[dim] ** 2
    is_branch = nodes[node, KIND] == BRANCH

    near_size = work.sizes[_NEAR]
    far_size = work.sizes[_FAR]
    for child in range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE]):
        priority = 0.0
        if is_branch:
            item = child
            distance = squared_distance_to_box(boxes, child, ball, dim)
            if (
                distance <= ball_limit
                and squared_distance_to_far_corner(boxes, child, ball, dim) <= ball_limit
            ):
                continue
            if has_hole and squared_distance_to_far_corner(boxes, child, hole, dim) <= hole_limit:
                continue
            if touches_hole(tree, child, hole, dim):
                priority = np.inf  # it must be opened, because its summaries include hidden values
            elif distance <= near_limit:
                in_radii = distance / ball_limit if distance > ball_limit else 1.0
                falloff = in_radii**5 if rule.steep else in_radii * np.sqrt(in_radii)
                priority = _squared_diagonal(boxes, child, dim) / float(falloff)
        else:
            item = -1 - child
            distance = squared_distance(rows, child * width, ball, dim)
            if distance <= ball_limit:
                continue
            if has_hole and squared_distance(rows, child * width, hole, dim) <= hole_limit:
                continue

        if distance <= near_limit:
            if near_size < len(work.near):
                work.near[near_size] = item
                work.priorities[near_size] = priority
                near_size += 1
        elif distance <= far_limit and far_size < len(work.far):
            work.far[far_size] = item
            work.nearness[far_size] = -distance
            far_size += 1
    work.sizes[_NEAR] = near_size
    work.sizes[_FAR] = far_size


@inner
def _move_best_to_end(items: Ints, scores: Floats, size: int) -> tuple[int, float]:
    """Swap the item with the largest score to the end of a list, and return it with its score."""
    store(scores, size, full(-np.inf))  # this pads the scores to a whole number of vectors
    lane_maxima = load(scores, 0)
    for k in range(LANES, size, LANES):
        lane_maxima = larger(lane_maxima, load(scores, k))
    threshold = largest(lane_maxima)
    threshold *= 1 - _TIE if threshold > 0 else 1 + _TIE

    best = 0
    while fetch(scores, best) < threshold:
        best += 1
    last = size - 1
    items[best], items[last] = items[last], items[best]
    scores[best], scores[last] = scores[last], scores[best]
    return items[last], scores[last]


@inner
def _write_anchor(tree: Tree, item: int, ball: Floats, means: bool, member: Ints, position: Floats) -> bool:
    """Write the member that stands for an item to `member[0]`, and its position to `position`.

    Returns whether that lies outside the ball. If not, it is one of the patch's own points already.
    """
    dim = len(position)
    width = tree.rows.shape[1]
    if item < 0:
        member[0] = -1 - item
        row = flat(tree.rows, (-1 - item) * width)
    else:
        # The mean of a node that reaches into the ball would count some of the patch's own points again.
        is_apart = squared_distance_to_box(tree.boxes, item, ball, dim) > ball[dim] ** 2
        summary = 2 * item + (MEAN if means and is_apart else REPRESENTATIVE)
        member[0] = -1 - summary
        row = flat(tree.summaries, summary * width)
    for axis in range(dim):
        position[axis] = row[axis]
    return squared_distance(position, 0, ball, dim) > ball[dim] ** 2


@inline
def _to_direction(position: Floats, centre: Floats) -> None:
    """Overwrite a position with the unit vector that points to it from `centre`."""
    scale = 1.0 / np.sqrt(squared_distance(position, 0, centre, len(centre)))
    for axis in range(len(centre)):
        position[axis] = (position[axis] - centre[axis]) * scale


@inline_once
def _direction_is_covered(tree: Tree, item: int, work: AnchorWork, count: int) -> bool:
    """Whether one of the first `count` anchors lies in about the same direction as the item."""
    dim = len(work.centroid)
    direction = work.directions[count]  # the first unused row serves as scratch
    for axis in range(dim):
        if item < 0:
            direction[axis] = tree.rows[-1 - item, axis]
        else:
            direction[axis] = work.centroid[axis] + box_offset(tree.boxes, item, work.centroid, axis, dim)
    _to_direction(direction, work.centroid)

    for k in range(count):
        cosine = 0.0
        for axis in range(dim):
            cosine += fetch(work.directions, k * dim + axis) * fetch(direction, axis)
        if cosine > _SAME_DIRECTION:
            return True
    return False


@inner
def _covers_all_axes(directions: Floats, count: int) -> bool:
    """Whether the first `count` anchors cover both directions of every axis, so that no more are needed."""
    covered = True
    for axis in range(directions.shape[1]):
        least = most = 0.0
        for k in range(count):
            least = min(least, directions[k, axis])
            most = max(most, directions[k, axis])
        covered &= min(-least, most) > _SAME_DIRECTION
    return covered


@inline_once
def _add_near(
    tree: Tree, ball: Floats, hole: Floats, rule: AnchorRule, members: Ints, work: AnchorWork
) -> int:
    """From the root on, open the node of highest priority until there are enough items to be the anchors.

    Writes them to `members`, and returns their count, or PENDING if a block must be loaded first.
    """
    nodes = tree.nodes
    sizes = work.sizes
    work.near[0] = 0
    work.priorities[0] = np.inf
    sizes[_NEAR] = 1
    sizes[_FAR] = 0

    is_loaded = True
    while sizes[_NEAR]:
        node, priority = _move_best_to_end(work.near, work.priorities, sizes[_NEAR])
        if priority == 0:  # nothing is left to open
            break
        if sizes[_NEAR] >= rule.near_count and priority < np.inf:
            break
        if nodes[node, KIND] >= STUB:
            # Carry on past it, so that one attempt asks for as many of the missing blocks as it can.
            nodes[node, KIND] = WANTED
            work.priorities[sizes[_NEAR] - 1] = 0.0
            is_loaded = False
        else:
            sizes[_NEAR] -= 1
            _open(tree, node, ball, hole, rule, work)

    room = len(work.directions) - 1 - rule.far_count
    count = 0
    for k in range(sizes[_NEAR]):
        if count >= room:
            break
        is_new = _write_anchor(tree, work.near[k], ball, rule.means, members[count:], work.directions[count])
        if is_new:
            count += 1
    return count if is_loaded else PENDING


@inline_once
def _view_from_centroid(ball: Floats, work: AnchorWork, count: int) -> None:
    """Find the centroid of the near anchors, and turn their positions into directions from it.

    The patch's centre would not do: seen from beside a track, the track alone covers half of all directions.
    It serves only if there are no near anchors.
    """
    for axis in range(len(work.centroid)):
        work.centroid[axis] = 0.0 if count else ball[axis]
        for k in range(count):
            work.centroid[axis] += work.directions[k, axis] / count
    for k in range(count):
        _to_direction(work.directions[k], work.centroid)


@inline_once
def _add_far(
    tree: Tree, ball: Floats, hole: Floats, rule: AnchorRule, members: Ints, work: AnchorWork, count: int
) -> int:
    """After the `count` near anchors, add the nearest far item in each direction that is not covered.

    Returns the count of all anchors, or PENDING if a block must be loaded first.
    """
    _view_from_centroid(ball, work, count)
    if _covers_all_axes(work.directions, count):
        return count

    nodes = tree.nodes
    sizes = work.sizes
    dim = len(ball) - 1
    room = count + rule.far_count
    is_loaded = True
    while sizes[_FAR] and count < room:
        item, nearness = _move_best_to_end(work.far, work.nearness, sizes[_FAR])
        sizes[_FAR] -= 1
        # A node that is wider than it is far has no one direction. One at the hole includes hidden values.
        must_open = item >= 0 and (
            _squared_diagonal(tree.boxes, item, dim) > -nearness or touches_hole(tree, item, hole, dim)
        )
        if must_open:
            if nodes[item, KIND] >= STUB:
                nodes[item, KIND] = WANTED
                is_loaded = False
            else:
                _open(tree, item, ball, hole, rule, work)
        elif not _direction_is_covered(tree, item, work, count):
            _write_anchor(tree, item, ball, rule.means, members[count:], work.directions[count])
            _to_direction(work.directions[count], work.centroid)
            count += 1
            if is_loaded and _covers_all_axes(work.directions, count):
                break
    return count if is_loaded else PENDING


@entry
def add_anchors(
    tree: Tree,
    holes: Floats,
    rules: tuple[AnchorRule, AnchorRule],
    ample: int,
    patches: Patches,
    work: AnchorWork,
) -> None:
    """Give the pending patches their anchors. A patch that needs a block to be loaded stays pending.

    The first rule is for patches in a gap, and the second for those with `ample` points of their own.
    """
    for patch in range(len(patches.spans)):
        span = patches.spans[patch]
        if span[STOP] != PENDING:
            continue
        ball = patches.balls[patch]
        hole = holes[patches.targets[span[TARGET_START]]] if len(holes) else work.empty_hole
        rule = rules[1] if span[OWN] - span[START] >= ample else rules[0]
        anchors = patches.members[span[OWN] :]
        count = _add_near(tree, ball, hole, rule, anchors, work)
        if count != PENDING:
            count = _add_far(tree, ball, hole, rule, anchors, work, count)
        if count != PENDING:
            span[STOP] = span[OWN] + count
