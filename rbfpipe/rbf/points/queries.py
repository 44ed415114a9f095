"""Searches of the tree: the points in a ball, and the nearest point.

A ball is an array of its centre and then its radius. A *hole* is a ball whose points a search ignores, which
is how cross-validation hides data; a negative radius hides nothing.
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
    ROW,
    SIZE,
    STUB,
    WANTED,
    Tree,
)

UNKNOWN = -1  # the answer lies in a stub
_SCANNED = 40  # rows that are quicker to test one by one than to search


@inline
def squared_distance(array: Floats, at: int, centre: Floats, dim: int) -> float:
    """From `centre` to the position at flat index `at`."""
    if dim == 2:
        return (fetch(array, at) - centre[0]) ** 2 + (fetch(array, at + 1) - centre[1]) ** 2
    if dim == 3:
        x, y, z = (
            fetch(array, at) - centre[0],
            fetch(array, at + 1) - centre[1],
            fetch(array, at + 2) - centre[2],
        )
        return x * x + y * y + z * z
    total = 0.0
    for axis in range(dim):
        total += (fetch(array, at + axis) - fetch(centre, axis)) ** 2
    return total


@inline
def box_offset(boxes: Floats, node: int, centre: Floats, axis: int, dim: int) -> float:
    """Along one axis, from `centre` to the nearest place in a node's box."""
    at, x = 2 * dim * node + axis, fetch(centre, axis)
    return min(max(x, fetch(boxes, at)), fetch(boxes, at + dim)) - x


@inline
def box_near(boxes: Floats, node: int, centre: Floats, dim: int) -> float:
    """The squared distance to the nearest place in a node's box."""
    if dim == 2:
        return box_offset(boxes, node, centre, 0, dim) ** 2 + box_offset(boxes, node, centre, 1, dim) ** 2
    if dim == 3:
        x, y = box_offset(boxes, node, centre, 0, dim), box_offset(boxes, node, centre, 1, dim)
        return x * x + y * y + box_offset(boxes, node, centre, 2, dim) ** 2
    total = 0.0
    for axis in range(dim):
        total += box_offset(boxes, node, centre, axis, dim) ** 2
    return total


@inline
def box_far(boxes: Floats, node: int, centre: Floats, dim: int) -> float:
    """The squared distance to the farthest corner of a node's box."""
    total = 0.0
    for axis in range(dim):
        at, x = 2 * dim * node + axis, fetch(centre, axis)
        total += max(x - fetch(boxes, at), fetch(boxes, at + dim) - x) ** 2
    return total


@inline
def touches_hole(tree: Tree, node: int, hole: Floats, dim: int) -> bool:
    return hole[dim] >= 0 and box_near(tree.boxes, node, hole, dim) <= hole[dim] ** 2


@inline
def _closest_child(tree: Tree, node: int, centre: Floats) -> int:
    first, dim = tree.nodes[node, FIRST], tree.boxes.shape[2]
    closest, least = first, np.inf
    for child in range(first, first + tree.nodes[node, SIZE]):
        distance = box_near(tree.boxes, child, centre, dim)
        if distance < least:
            closest, least = child, distance
    return closest


@inline
def _scan(
    row: Pointer,
    width: int,
    dim: int,
    first: int,
    size: int,
    ball: Floats,
    hole: Floats,
    found: Pointer,
    room: int,
) -> int:
    """List those of `size` adjacent rows that lie in the ball, but no more than `room`."""
    count, reach, hidden = 0, ball[dim] ** 2, hole[dim] * abs(hole[dim])
    if dim == 2 and hidden < 0 and size <= room:  # the common case, with nothing in the way
        x, y = ball[0], ball[1]
        for k in range(size):
            found[count] = first + k
            count += (row[k * width] - x) ** 2 + (row[k * width + 1] - y) ** 2 <= reach
        return count
    for k in range(size):
        if hidden < 0 or squared_distance(row, k * width, hole, dim) > hidden:
            found[count] = first + k
            count += squared_distance(row, k * width, ball, dim) <= reach
            if count == room:
                break
    return count


@inline
def _crowd_at_centre(tree: Tree, ball: Floats, hole: Floats, most: int) -> int:
    """The points of a node inside the ball, if one with over `most` lies on the way to its centre; else 0."""
    nodes, boxes, dim, node = tree.nodes, tree.boxes, tree.boxes.shape[2], non_literal(0)
    while nodes[node, COUNT] > most:
        if box_far(boxes, node, ball, dim) <= ball[dim] ** 2 and not touches_hole(tree, node, hole, dim):
            return nodes[node, COUNT]
        if nodes[node, KIND] != BRANCH:
            break
        node = _closest_child(tree, node, ball)
    return 0


@inner
def points_in_ball(tree: Tree, ball: Floats, hole: Floats, most: int, found: Ints, stack: Ints) -> int:
    """List the rows in a ball and return their number; any number above `most` means only "too many".

    `found` needs room for `most + 1`. If stubs leave the answer open, all that touch the ball become wanted.
    """
    rows, nodes, boxes, _ = tree
    dim, width, waiting = boxes.shape[2], rows.shape[1], flat(stack, 0)
    reach, hidden, holed = ball[dim] ** 2, hole[dim] ** 2, hole[dim] >= 0
    crowd = _crowd_at_centre(tree, ball, hole, most)  # spares a walk along the ball's rim
    if crowd:
        return crowd
    for marking in (False, True):  # the second pass runs only to mark the stubs
        count, stubs = 0, False
        waiting[0], depth = 0, int(box_near(boxes, 0, ball, dim) <= reach)
        while depth and count <= most:
            depth -= 1
            number = waiting[depth]
            node = flat(nodes, NODE_WIDTH * number)
            if holed and box_far(boxes, number, hole, dim) <= hidden:
                continue
            whole = (node[COUNT] > most or node[KIND] >= STUB) and not marking
            if (
                whole
                and box_far(boxes, number, ball, dim) <= reach
                and not touches_hole(tree, number, hole, dim)
            ):
                # The whole node is in the ball. It is counted and not listed, being too large or a stub.
                count, stubs = count + int(node[COUNT]), True
            elif node[ROW] >= 0 and (node[COUNT] <= _SCANNED or node[KIND] == LEAF):
                row, room = flat(rows, node[ROW] * width), most + 1 - count
                count += _scan(row, width, dim, node[ROW], node[COUNT], ball, hole, flat(found, count), room)
            elif node[KIND] == BRANCH:
                for child in range(node[FIRST] + node[SIZE] - 1, node[FIRST] - 1, -1):
                    waiting[depth] = child
                    depth += int(box_near(boxes, child, ball, dim) <= reach)
            elif marking:
                node[KIND] = WANTED
            else:
                stubs = True
        if not marking and (count > most or not stubs):
            return count
    return UNKNOWN


@inline_once
def _nearest(
    tree: Tree, target: Floats, hidden: float, enough: float, best: float, place: Floats, stack: Ints
) -> float:
    """The least squared distance to a point, between `hidden` and `best`; its row goes to `place`."""
    rows, nodes, boxes, summaries = tree
    dim, width = boxes.shape[2], rows.shape[1]
    stack[0], depth = 0, 1
    while depth and best > enough:
        depth -= 1
        node = stack[depth]
        if box_near(boxes, node, target, dim) >= best:
            continue
        if hidden >= 0 and box_far(boxes, node, target, dim) <= hidden:
            continue
        first, size = nodes[node, FIRST], nodes[node, SIZE]
        if nodes[node, KIND] == BRANCH:
            closest = _closest_child(tree, node, target)
            for child in range(first, first + size):
                stack[depth] = child
                depth += child != closest
            stack[depth] = closest
            depth += 1
            continue
        source, at = flat(rows, 0), first * width
        if nodes[node, KIND] != LEAF:  # a stub's representative bounds the distance, which spares other stubs
            source, at, size = flat(summaries, 0), 2 * node * width, 1
        for _ in range(size):
            distance = squared_distance(source, at, target, dim)
            if hidden < distance < best:
                best = distance
                for column in range(len(place)):
                    place[column] = source[at + column]
            at += width
        if nodes[node, KIND] != LEAF and best > enough:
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
    """For each target, the distance to the nearest point, and its row.

    Any point within `enough` ends the search, and a distance above `limit` is given as infinite. `places`
    has a row for each target, or room for one position. Neighbouring targets should follow one another.
    `holes` is empty, or has the radius of one around each target.
    """
    dim = targets.shape[1]
    enough = enough * abs(enough)
    seen, clear, centre = -1, 0.0, 0  # no point lies within `clear` of target `centre`
    for i in range(len(targets)):
        target, place = targets[i], places[min(i, len(places) - 1)]
        if np.sqrt(squared_distance(targets, centre * dim, target, dim)) + limit < clear:
            distances[i] = np.inf
            continue
        best, hidden = 4 * limit * limit, holes[i] ** 2 if len(holes) else -1.0
        if seen >= 0:
            distance = squared_distance(places, seen * len(place), target, dim)
            if hidden < distance < best:
                best = distance
                for column in range(len(place)):
                    place[column] = places[seen, column]
        best = _nearest(tree, target, hidden, enough, best, place, stack)
        if best < 4 * limit * limit:
            seen = min(i, len(places) - 1)
        distances[i] = np.sqrt(best)
        if distances[i] > limit:
            clear, centre, distances[i] = distances[i], i, np.inf
