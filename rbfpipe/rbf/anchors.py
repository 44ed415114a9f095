"""Anchors: stand-ins for the data around a patch that its own points do not surround.

Nearest points would all come from one track or one side of a gap. Anchors are instead tree nodes, small ones
close by and larger ones farther out, and then one from each direction that is still open.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.cover import OWN, PENDING, STOP, TARGET_START, Patches
from rbfpipe.rbf.jit import entry, inline, inner
from rbfpipe.rbf.search import box_far, box_near, box_offset, squared_distance
from rbfpipe.rbf.simd import fetch, flat
from rbfpipe.rbf.tree import BRANCH, COUNT, FIRST, KIND, MEAN, REPRESENTATIVE, SIZE, STUB, WANTED, Tree

_SHADOW = 0.8  # an anchor closes the directions whose cosine with its own is above this


class AnchorRule(NamedTuple):
    near_count: int
    far_count: int
    near: float  # in patch radii
    far: float
    decay: float  # a node's claim to be opened is its size over its distance to this power
    means: bool  # a node stands in by its mean point, and not by a real one


class AnchorWork(NamedTuple):
    near: Ints  # nodes, and rows as −1 − row
    claims: Floats
    far: Ints
    distances: Floats
    directions: Floats  # (anchors, dim): unit vectors from the patch's centre
    sizes: Ints  # (2,): of `near` and `far`
    no_hole: Floats


@inline
def _diagonal(boxes: Floats, node: int, dim: int) -> float:
    """Squared."""
    total = 0.0
    for axis in range(dim):
        total += (fetch(boxes, (2 * node + 1) * dim + axis) - fetch(boxes, 2 * node * dim + axis)) ** 2
    return total


@inline
def _hides(tree: Tree, node: int, hole: Floats, dim: int) -> bool:
    return hole[dim] >= 0 and box_near(tree.boxes, node, hole, dim) <= hole[dim] ** 2


@inner
def _open(tree: Tree, node: int, ball: Floats, hole: Floats, rule: AnchorRule, work: AnchorWork) -> None:
    """Put a node's children or points on the near or the far list, unless the ball or the hole has them."""
    rows, nodes, boxes, _ = tree
    dim, width = boxes.shape[2], rows.shape[1]
    inside, hidden, branch = ball[dim] ** 2, hole[dim] * abs(hole[dim]), nodes[node, KIND] == BRANCH
    near, far = work.sizes[0], work.sizes[1]
    for part in range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE]):
        item, claim = part, 0.0
        if branch:
            distance = box_near(boxes, part, ball, dim)
            if distance <= inside and box_far(boxes, part, ball, dim) <= inside:
                continue
            if hidden >= 0 and box_far(boxes, part, hole, dim) <= hidden:
                continue
            if _hides(tree, part, hole, dim):
                claim = np.inf  # its summaries would give away hidden values
            elif distance <= inside * rule.near**2:
                claim = _diagonal(boxes, part, dim) / max(distance / inside, 1.0) ** rule.decay
        else:
            item, distance = -1 - part, squared_distance(rows, part * width, ball, dim)
            if distance <= inside or (
                hidden >= 0 and squared_distance(rows, part * width, hole, dim) <= hidden
            ):
                continue
        if distance <= inside * rule.near**2:
            if near < len(work.near):
                work.near[near], work.claims[near], near = item, claim, near + 1
        elif distance <= inside * rule.far**2 and far < len(work.far):
            work.far[far], work.distances[far], far = item, distance, far + 1
    work.sizes[0], work.sizes[1] = near, far


@inline
def _take_largest(items: Ints, scores: Floats, size: int, sign: float) -> tuple[int, float]:
    """Swap the item with the largest signed score to the end of a list, and return it with its score."""
    best, score = 0, -np.inf
    for k in range(size):
        if sign * fetch(scores, k) > score:
            best, score = k, sign * fetch(scores, k)
    items[best], items[size - 1] = items[size - 1], items[best]
    scores[best], scores[size - 1] = scores[size - 1], scores[best]
    return items[size - 1], scores[size - 1]


@inner
def _stand_in(tree: Tree, item: int, ball: Floats, means: bool, member: Ints, direction: Floats) -> int:
    """Write the member that stands for an item, and its direction. Returns 0 if the patch has that point already."""
    dim, width = len(direction), tree.rows.shape[1]
    source, at, member[0] = flat(tree.rows, 0), (-1 - item) * width, -1 - item
    if item >= 0:
        apart = box_near(tree.boxes, item, ball, dim) > ball[dim] ** 2
        summary = 2 * item + (MEAN if means and apart and tree.nodes[item, COUNT] > 1 else REPRESENTATIVE)
        source, at, member[0] = flat(tree.summaries, 0), summary * width, -1 - summary
    distance = squared_distance(source, at, ball, dim)
    scale = 1.0 / np.sqrt(distance)
    for axis in range(dim):
        direction[axis] = (source[at + axis] - ball[axis]) * scale
    return int(distance > ball[dim] ** 2)


@inline
def _shadowed(tree: Tree, item: int, distance: float, ball: Floats, directions: Floats, count: int) -> bool:
    dim = directions.shape[1]
    for axis in range(dim):
        offset = (
            tree.rows[-1 - item, axis] - ball[axis]
            if item < 0
            else box_offset(tree.boxes, item, ball, axis, dim)
        )
        directions[count, axis] = offset
    least = _SHADOW * np.sqrt(distance)
    for k in range(count):
        along = 0.0
        for axis in range(dim):
            along += directions[k, axis] * directions[count, axis]
        if along > least:
            return True
    return False


@inline
def _choose(tree: Tree, ball: Floats, hole: Floats, rule: AnchorRule, members: Ints, work: AnchorWork) -> int:
    """Write one patch's anchors and return their number, or PENDING if a stub is in the way."""
    nodes, dim, sizes, complete = tree.nodes, len(ball) - 1, work.sizes, True
    work.near[0], work.claims[0], sizes[0], sizes[1] = 0, np.inf, 1, 0
    while sizes[0]:
        node, claim = _take_largest(work.near, work.claims, sizes[0], 1.0)
        if claim == 0 or (sizes[0] >= rule.near_count and claim < np.inf):
            break
        if nodes[node, KIND] >= STUB:
            nodes[node, KIND], work.claims[sizes[0] - 1], complete = WANTED, 0.0, False
        else:
            sizes[0] -= 1
            _open(tree, node, ball, hole, rule, work)
    count, room = 0, len(work.directions) - 1
    for k in range(sizes[0]):
        if count < room - rule.far_count:
            count += _stand_in(tree, work.near[k], ball, rule.means, members[count:], work.directions[count])
    room = count + rule.far_count
    while sizes[1] and count < room:
        item, distance = _take_largest(work.far, work.distances, sizes[1], -1.0)
        sizes[1] -= 1
        if _shadowed(tree, item, distance, ball, work.directions, count):
            continue
        if item < 0 or not (_diagonal(tree.boxes, item, dim) > distance or _hides(tree, item, hole, dim)):
            count += _stand_in(tree, item, ball, rule.means, members[count:], work.directions[count])
        elif nodes[item, KIND] >= STUB:
            nodes[item, KIND], complete = WANTED, False
        else:
            _open(tree, item, ball, hole, rule, work)
    return count if complete else PENDING


@entry
def add_anchors(tree: Tree, holes: Floats, rule: AnchorRule, patches: Patches, work: AnchorWork) -> None:
    """Give the pending patches their anchors. Those that need a stub stay pending."""
    for patch in range(len(patches.spans)):
        span = patches.spans[patch]
        if span[STOP] == PENDING:
            hole = holes[patches.targets[span[TARGET_START]]] if len(holes) else work.no_hole
            count = _choose(tree, patches.balls[patch], hole, rule, patches.members[span[OWN] :], work)
            if count != PENDING:
                span[STOP] = span[OWN] + count
