"""Anchors: stand-ins for the data around a patch that its own points do not surround.

Nearest points would all come from one track or one side of a gap. Anchors are instead tree nodes, small ones
close by and larger ones farther out, and then one from each direction that has none yet. To *open* a node
is to replace it by its children or points.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import fetch, flat, full, larger, largest, load, store
from rbfpipe.rbf.cover.cells import OWN, PENDING, START, STOP, TARGET_START, Patches
from rbfpipe.rbf.points.queries import box_far, box_near, box_offset, squared_distance, touches_hole
from rbfpipe.rbf.points.tree import BRANCH, FIRST, KIND, MEAN, REPRESENTATIVE, SIZE, STUB, WANTED, Tree

_TIE = 1e-5  # scores this close are equal, so that the first is taken whatever the rounding
_SAME_DIRECTION = 0.8  # an anchor covers the directions whose cosine with its own is above this


class AnchorRule(NamedTuple):
    near_count: int
    far_count: int
    near: float  # in patch radii
    far: float
    steep: bool  # a node's priority is (size / distance^k)², with k = 5; otherwise k = 1.5
    means: bool  # a node stands in by its mean point, and not by a real one


class AnchorWork(NamedTuple):
    near: Ints  # nodes, and rows as −1 − row
    priorities: Floats  # this and `nearness` have LANES to spare
    far: Ints
    nearness: Floats  # minus the squared distances
    directions: Floats  # (anchors, dim): their positions, and later unit vectors from `centroid`
    centroid: Floats
    sizes: Ints  # (2,): of `near` and `far`
    no_hole: Floats


@inline
def _diagonal(boxes: Floats, node: int, dim: int) -> float:
    """The squared diagonal of a node's box."""
    total = 0.0
    for axis in range(dim):
        total += (fetch(boxes, (2 * node + 1) * dim + axis) - fetch(boxes, 2 * node * dim + axis)) ** 2
    return total


@inner
def _open(tree: Tree, node: int, ball: Floats, hole: Floats, rule: AnchorRule, work: AnchorWork) -> None:
    """Put a node's children or points on the near or the far list, unless the ball or the hole has them."""
    rows, nodes, boxes, _ = tree
    dim, width = boxes.shape[2], rows.shape[1]
    inside, hidden, branch = ball[dim] ** 2, hole[dim] * abs(hole[dim]), nodes[node, KIND] == BRANCH
    near, far = work.sizes[0], work.sizes[1]
    for part in range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE]):
        item, priority = part, 0.0
        if branch:
            distance = box_near(boxes, part, ball, dim)
            if distance <= inside and box_far(boxes, part, ball, dim) <= inside:
                continue
            if hidden >= 0 and box_far(boxes, part, hole, dim) <= hidden:
                continue
            if touches_hole(tree, part, hole, dim):
                priority = np.inf  # always opened: its summaries include hidden values
            elif distance <= inside * rule.near**2:
                away = distance / inside if distance > inside else 1.0
                priority = _diagonal(boxes, part, dim) / float(
                    away**5 if rule.steep else away * np.sqrt(away)
                )
        else:
            item, distance = -1 - part, squared_distance(rows, part * width, ball, dim)
            if distance <= inside or (
                hidden >= 0 and squared_distance(rows, part * width, hole, dim) <= hidden
            ):
                continue
        if distance <= inside * rule.near**2:
            if near < len(work.near):
                work.near[near], work.priorities[near], near = item, priority, near + 1
        elif distance <= inside * rule.far**2 and far < len(work.far):
            work.far[far], work.nearness[far], far = item, -distance, far + 1
    work.sizes[0], work.sizes[1] = near, far


@inner
def _take_largest(items: Ints, scores: Floats, size: int) -> tuple[int, float]:
    """Swap the item with the largest score to the end of a list, and return it with its score."""
    store(scores, size, full(-np.inf))
    most, best = load(scores, 0), 0
    for k in range(LANES, size, LANES):
        most = larger(most, load(scores, k))
    enough = largest(most)
    enough *= 1 - _TIE if enough > 0 else 1 + _TIE
    while fetch(scores, best) < enough:
        best += 1
    items[best], items[size - 1] = items[size - 1], items[best]
    scores[best], scores[size - 1] = scores[size - 1], scores[best]
    return items[size - 1], scores[size - 1]


@inner
def _stand_in(tree: Tree, item: int, ball: Floats, means: bool, member: Ints, position: Floats) -> int:
    """Write the member that stands for an item, and its position. Returns 0 if the patch has that point."""
    dim, width = len(position), tree.rows.shape[1]
    row, member[0] = flat(tree.rows, (-1 - item) * width), -1 - item
    if item >= 0:
        apart = box_near(tree.boxes, item, ball, dim) > ball[dim] ** 2
        summary = 2 * item + (MEAN if means and apart else REPRESENTATIVE)
        row, member[0] = flat(tree.summaries, summary * width), -1 - summary
    for axis in range(dim):
        position[axis] = row[axis]
    return int(squared_distance(position, 0, ball, dim) > ball[dim] ** 2)


@inline
def _to_direction(position: Floats, centre: Floats) -> None:
    scale = 1.0 / np.sqrt(squared_distance(position, 0, centre, len(centre)))
    for axis in range(len(centre)):
        position[axis] = (position[axis] - centre[axis]) * scale


@inline_once
def _direction_is_covered(tree: Tree, item: int, work: AnchorWork, count: int) -> bool:
    dim, direction, closest = len(work.centroid), work.directions[count], 0.0
    for axis in range(dim):
        if item < 0:
            direction[axis] = tree.rows[-1 - item, axis]
        else:
            direction[axis] = work.centroid[axis] + box_offset(tree.boxes, item, work.centroid, axis, dim)
    _to_direction(direction, work.centroid)
    for k in range(count):
        along = 0.0
        for axis in range(dim):
            along += fetch(work.directions, k * dim + axis) * fetch(direction, axis)
        closest = max(closest, along)
        if closest > _SAME_DIRECTION:
            break
    return closest > _SAME_DIRECTION


@inner
def _covers_all_axes(directions: Floats, count: int) -> bool:
    """Whether anchors cover both directions of every axis, so that no far ones are needed."""
    covered = True
    for axis in range(directions.shape[1]):
        least = most = 0.0
        for k in range(count):
            least, most = min(least, directions[k, axis]), max(most, directions[k, axis])
        covered &= min(-least, most) > _SAME_DIRECTION
    return covered


@inline_once
def _add_near(
    tree: Tree, ball: Floats, hole: Floats, rule: AnchorRule, members: Ints, work: AnchorWork
) -> int:
    """Open the nodes of highest priority until there are enough anchors. Returns the count, or PENDING."""
    nodes, sizes, complete, count = tree.nodes, work.sizes, True, 0
    work.near[0], work.priorities[0], sizes[0], sizes[1] = 0, np.inf, 1, 0
    while sizes[0]:
        node, priority = _take_largest(work.near, work.priorities, sizes[0])
        if priority == 0 or (sizes[0] >= rule.near_count and priority < np.inf):
            break
        if nodes[node, KIND] >= STUB:
            nodes[node, KIND], work.priorities[sizes[0] - 1], complete = WANTED, 0.0, False
        else:
            sizes[0] -= 1
            _open(tree, node, ball, hole, rule, work)
    for k in range(sizes[0]):
        if count < len(work.directions) - 1 - rule.far_count:
            count += _stand_in(tree, work.near[k], ball, rule.means, members[count:], work.directions[count])
    return count if complete else PENDING


@inline_once
def _add_far(
    tree: Tree, ball: Floats, hole: Floats, rule: AnchorRule, members: Ints, work: AnchorWork, count: int
) -> int:
    """Add the nearest node in each uncovered direction, as seen from the near anchors' centroid.

    The patch's centre would not do: beside a track, the track alone covers half of all directions.
    """
    nodes, dim, sizes, complete, room = tree.nodes, len(ball) - 1, work.sizes, True, count + rule.far_count
    for axis in range(dim):
        work.centroid[axis] = 0.0 if count else ball[axis]
        for k in range(count):
            work.centroid[axis] += work.directions[k, axis] / count
    for k in range(count):
        _to_direction(work.directions[k], work.centroid)
    if _covers_all_axes(work.directions, count):
        return count
    while sizes[1] and count < room:
        item, nearness = _take_largest(work.far, work.nearness, sizes[1])
        sizes[1] -= 1
        large = item >= 0 and (
            _diagonal(tree.boxes, item, dim) > -nearness or touches_hole(tree, item, hole, dim)
        )
        if not large and _direction_is_covered(tree, item, work, count):
            continue
        if not large:
            _stand_in(tree, item, ball, rule.means, members[count:], work.directions[count])
            _to_direction(work.directions[count], work.centroid)
            count += 1
            if complete and _covers_all_axes(work.directions, count):
                break
        elif nodes[item, KIND] >= STUB:
            nodes[item, KIND], complete = WANTED, False
        else:
            _open(tree, item, ball, hole, rule, work)
    return count if complete else PENDING


@entry
def add_anchors(
    tree: Tree,
    holes: Floats,
    rules: tuple[AnchorRule, AnchorRule],
    ample: int,
    patches: Patches,
    work: AnchorWork,
) -> None:
    """Give the pending patches their anchors. Those that need a stub stay pending.

    The second rule is for patches with `ample` points of their own.
    """
    for patch in range(len(patches.spans)):
        span = patches.spans[patch]
        if span[STOP] == PENDING:
            hole = holes[patches.targets[span[TARGET_START]]] if len(holes) else work.no_hole
            ball, members = patches.balls[patch], patches.members[span[OWN] :]
            rule = rules[1] if span[OWN] - span[START] >= ample else rules[0]
            count = _add_near(tree, ball, hole, rule, members, work)
            if count != PENDING:
                count = _add_far(tree, ball, hole, rule, members, work, count)
            if count != PENDING:
                span[STOP] = span[OWN] + count
