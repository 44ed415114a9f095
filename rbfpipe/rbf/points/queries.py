"""Searches of the tree: the points in a ball, and the nearest point.

A ball is an array of its centre and then its radius. A *hole* is a ball whose points a search ignores, which
is how cross-validation hides data; a negative radius hides nothing.

The searches go depth first, with a stack of the nodes that are yet to be visited. Whether a point or a node
is near enough is too unpredictable for a branch. So each one is written to the end of its list, and a
comparison that counts as 0 or 1 decides whether the list grows to keep it.

Distances in two and three dimensions are written out, which is faster than a loop over the axes.
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import Pointer, fetch, flat
from rbfpipe.rbf.points.tree import (
    BRANCH,
    COUNT,
    FIRST,
    KIND,
    LEAF,
    NODE_WIDTH,
    REPRESENTATIVE,
    ROW,
    SIZE,
    STUB,
    WANTED,
    Tree,
)

UNKNOWN = -1  # the result of a search whose answer lies in a stub
_MOST_SCANNED = 40  # up to this many rows are quicker to test one by one than to search


@inline
def squared_distance(array: Floats, at: int, centre: Floats, dim: int) -> float:
    """The squared distance from `centre` to the position that starts at flat index `at` of the array."""
    if dim == 2:
        return (fetch(array, at) - centre[0]) ** 2 + (fetch(array, at + 1) - centre[1]) ** 2
    if dim == 3:
        x = fetch(array, at) - centre[0]
        y = fetch(array, at + 1) - centre[1]
        z = fetch(array, at + 2) - centre[2]
        return x * x + y * y + z * z
    total = 0.0
    for axis in range(dim):
        total += (fetch(array, at + axis) - fetch(centre, axis)) ** 2
    return total


@inline
def box_offset(boxes: Floats, node: int, centre: Floats, axis: int, dim: int) -> float:
    """The offset along one axis from `centre` to the nearest place in a node's box."""
    at = 2 * dim * node + axis
    low = fetch(boxes, at)
    high = fetch(boxes, at + dim)
    x = fetch(centre, axis)
    return min(max(x, low), high) - x


@inline
def squared_distance_to_box(boxes: Floats, node: int, centre: Floats, dim: int) -> float:
    """The squared distance from `centre` to the nearest place in a node's box."""
    if dim == 2:
        return box_offset(boxes, node, centre, 0, dim) ** 2 + box_offset(boxes, node, centre, 1, dim) ** 2
    if dim == 3:
        x = box_offset(boxes, node, centre, 0, dim)
        y = box_offset(boxes, node, centre, 1, dim)
        z = box_offset(boxes, node, centre, 2, dim)
        return x * x + y * y + z * z
    total = 0.0
    for axis in range(dim):
        total += box_offset(boxes, node, centre, axis, dim) ** 2
    return total


@inline
def squared_distance_to_far_corner(boxes: Floats, node: int, centre: Floats, dim: int) -> float:
    """The squared distance from `centre` to the farthest corner of a node's box."""
    total = 0.0
    for axis in range(dim):
        at = 2 * dim * node + axis
        low = fetch(boxes, at)
        high = fetch(boxes, at + dim)
        x = fetch(centre, axis)
        total += max(x - low, high - x) ** 2
    return total


@inline
def touches_hole(tree: Tree, node: int, hole: Floats, dim: int) -> bool:
    """Whether the hole reaches into a node's box, and so may hide some of its points."""
    return hole[dim] >= 0 and squared_distance_to_box(tree.boxes, node, hole, dim) <= hole[dim] ** 2


@inline
def _closest_child(tree: Tree, node: int, centre: Floats) -> int:
    """The child of a branch whose box is nearest to `centre`."""
    dim = tree.boxes.shape[2]
    first = tree.nodes[node, FIRST]
    closest = first
    least = np.inf
    for child in range(first, first + tree.nodes[node, SIZE]):
        distance = squared_distance_to_box(tree.boxes, child, centre, dim)
        if distance < least:
            closest = child
            least = distance
    return closest


@inline
def _scan(
    rows: Pointer,
    width: int,
    dim: int,
    first: int,
    size: int,
    ball: Floats,
    hole: Floats,
    found: Pointer,
    room: int,
) -> int:
    """List in `found` those of `size` adjacent rows that lie in the ball and not in the hole.

    `rows` points at the first of them, whose number is `first`. Returns how many were listed, at most `room`.
    """
    ball_squared = ball[dim] ** 2
    hole_squared = hole[dim] * abs(hole[dim])  # keeps the sign, so it is negative if there is no hole
    count = 0
    if dim == 2 and hole_squared < 0 and size <= room:  # the common case needs no test but the distance
        x = ball[0]
        y = ball[1]
        for k in range(size):
            found[count] = first + k
            count += (rows[k * width] - x) ** 2 + (rows[k * width + 1] - y) ** 2 <= ball_squared
        return count
    for k in range(size):
        if hole_squared < 0 or squared_distance(rows, k * width, hole, dim) > hole_squared:
            found[count] = first + k
            count += squared_distance(rows, k * width, ball, dim) <= ball_squared
            if count == room:
                break
    return count


@inline
def _crowd_at_centre(tree: Tree, ball: Floats, hole: Floats, most: int) -> int:
    """Descend towards the ball's centre, looking for a node of more than `most` points that is all inside it.

    Returns that node's number of points, or 0 if there is none on the way.
    """
    nodes = tree.nodes
    dim = tree.boxes.shape[2]
    node = non_literal(0)
    while nodes[node, COUNT] > most:
        if squared_distance_to_far_corner(tree.boxes, node, ball, dim) <= ball[dim] ** 2 and not touches_hole(
            tree, node, hole, dim
        ):
            return nodes[node, COUNT]
        if nodes[node, KIND] != BRANCH:
            break
        node = _closest_child(tree, node, ball)
    return 0


@inner
def points_in_ball(tree: Tree, ball: Floats, hole: Floats, most: int, found: Ints, stack: Ints) -> int:
    """List in `found` the rows that lie in the ball and not in the hole, and return their number.

    `found` needs room for `most + 1`. Any result above `most` means only "too many", and comes with no list.
    If the answer depends on stubs, the result is UNKNOWN, and all stubs that touch the ball become wanted.
    """
    crowd = _crowd_at_centre(tree, ball, hole, most)  # this quick test spares a walk along the ball's rim
    if crowd > 0:
        return crowd

    boxes = tree.boxes
    dim = boxes.shape[2]
    width = tree.rows.shape[1]
    ball_squared = ball[dim] ** 2
    hole_squared = hole[dim] ** 2
    has_hole = hole[dim] >= 0
    waiting = flat(stack, 0)
    # The first pass counts and lists. Only if that leaves the answer open does a second one mark the stubs.
    for is_marking in (False, True):
        count = 0
        is_incomplete = False  # whether there may be points in the ball that are not listed
        waiting[0] = 0
        depth = 1 if squared_distance_to_box(boxes, 0, ball, dim) <= ball_squared else 0
        while depth > 0 and count <= most:
            depth -= 1
            number = waiting[depth]
            node = flat(tree.nodes, NODE_WIDTH * number)
            if has_hole and squared_distance_to_far_corner(boxes, number, hole, dim) <= hole_squared:
                continue
            cannot_be_listed = node[COUNT] > most or node[KIND] >= STUB
            if (
                cannot_be_listed
                and not is_marking
                and squared_distance_to_far_corner(boxes, number, ball, dim) <= ball_squared
                and not touches_hole(tree, number, hole, dim)
            ):
                # All the node's points are in the ball, so they can at least be counted.
                count += int(node[COUNT])
                is_incomplete = True
            elif node[ROW] >= 0 and (node[COUNT] <= _MOST_SCANNED or node[KIND] == LEAF):
                rows = flat(tree.rows, node[ROW] * width)
                room = most + 1 - count
                count += _scan(rows, width, dim, node[ROW], node[COUNT], ball, hole, flat(found, count), room)
            elif node[KIND] == BRANCH:
                # The last child goes on the stack first, so that rows are found in lattice order.
                for child in range(node[FIRST] + node[SIZE] - 1, node[FIRST] - 1, -1):
                    waiting[depth] = child
                    depth += int(squared_distance_to_box(boxes, child, ball, dim) <= ball_squared)
            elif is_marking:
                node[KIND] = WANTED
            else:
                is_incomplete = True
        if not is_marking and (count > most or not is_incomplete):
            return count
    return UNKNOWN


@inline_once
def _nearest(
    tree: Tree, target: Floats, hole_squared: float, enough: float, best: float, place: Floats, stack: Ints
) -> float:
    """Search for the nearest point whose squared distance is above `hole_squared` and below `best`.

    Returns that squared distance, and copies the start of the point's row to `place`. If there is no such
    point, it returns `best`. The search ends early at a squared distance of `enough` or less.
    """
    nodes = tree.nodes
    boxes = tree.boxes
    dim = boxes.shape[2]
    width = tree.rows.shape[1]
    stack[0] = 0
    depth = 1
    while depth > 0 and best > enough:
        depth -= 1
        node = stack[depth]
        if squared_distance_to_box(boxes, node, target, dim) >= best:
            continue
        if hole_squared >= 0 and squared_distance_to_far_corner(boxes, node, target, dim) <= hole_squared:
            continue
        first = nodes[node, FIRST]
        size = nodes[node, SIZE]
        if nodes[node, KIND] == BRANCH:
            # The closest child goes on the stack last, so that it is searched first.
            closest = _closest_child(tree, node, target)
            for child in range(first, first + size):
                stack[depth] = child
                depth += child != closest
            stack[depth] = closest
            depth += 1
            continue

        is_stub = nodes[node, KIND] != LEAF
        if is_stub:  # its representative is a real point, whose distance may rule out other stubs
            source = flat(tree.summaries, 0)
            at = (2 * node + REPRESENTATIVE) * width
            size = 1
        else:
            source = flat(tree.rows, 0)
            at = first * width
        for _ in range(size):
            distance = squared_distance(source, at, target, dim)
            if hole_squared < distance < best:
                best = distance
                for column in range(len(place)):
                    place[column] = source[at + column]
            at += width
        if is_stub and best > enough:
            nodes[node, KIND] = WANTED
    return best


@entry
def nearest_points(
    tree: Tree,
    targets: Floats,
    holes: Floats,
    enough: float,
    limit: float,
    distances: Floats,
    places: Floats,
    stack: Ints,
) -> None:
    """For each target, put the distance to the nearest point in `distances`, and the point's row in `places`.

    Any point within `enough` ends a target's search; a negative `enough` asks for the very nearest. A
    distance above `limit` is given as infinite. `holes` is empty, or has the radius of a hole around each
    target. If the rows are not wanted, `places` need only have room for one position.

    Each search starts from the results of the one before, so neighbouring targets should follow one another.
    """
    dim = targets.shape[1]
    enough_squared = enough * abs(enough)  # keeps the sign
    # Searching out to twice the limit shows how far an empty region extends, which spares later searches.
    farthest_squared = 4 * limit * limit
    empty_centre = 0  # no point lies within `empty_radius` of the target with this number
    empty_radius = 0.0
    last_found = -1  # the row of `places` that holds the last point that was found
    for i in range(len(targets)):
        target = targets[i]
        if np.sqrt(squared_distance(targets, empty_centre * dim, target, dim)) + limit < empty_radius:
            distances[i] = np.inf
            continue

        slot = min(i, len(places) - 1)
        place = places[slot]
        hole_squared = holes[i] ** 2 if len(holes) > 0 else -1.0
        best = farthest_squared
        if last_found >= 0:  # that point is probably near this target too, and so narrows the search
            distance = squared_distance(places, last_found * len(place), target, dim)
            if hole_squared < distance < best:
                best = distance
                for column in range(len(place)):
                    place[column] = places[last_found, column]
        best = _nearest(tree, target, hole_squared, enough_squared, best, place, stack)
        if best < farthest_squared:
            last_found = slot

        distances[i] = np.sqrt(best)
        if distances[i] > limit:
            empty_centre = i
            empty_radius = distances[i]
            distances[i] = np.inf
