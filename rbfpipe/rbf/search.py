"""Searches of the tree: the points in a ball, and the nearest point.

A ball is an array of its centre and then its radius. A *hole* is a ball whose points a search ignores, which
is how cross-validation hides data; a negative radius hides nothing.
"""

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.jit import entry, inline, inner, pasted
from rbfpipe.rbf.simd import fetch, flat
from rbfpipe.rbf.tree import BRANCH, COUNT, FIRST, KIND, LEAF, SIZE, WANTED, Tree

UNKNOWN = -1  # the answer lies in a stub


@inline
def squared_distance(array: Floats, at: int, centre: Floats, dim: int) -> float:
    """From `centre` to the position at flat index `at`."""
    if dim == 2:
        return (fetch(array, at) - centre[0]) ** 2 + (fetch(array, at + 1) - centre[1]) ** 2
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


@inner
def points_in_ball(tree: Tree, ball: Floats, hole: Floats, most: int, found: Ints, stack: Ints) -> int:
    """List the rows in a ball and return their number; any number above `most` means only "too many".

    `found` needs room for `most + 1`. If stubs leave the answer open, all that touch the ball become wanted.
    """
    rows, nodes, boxes, _ = tree
    dim, width = boxes.shape[2], rows.shape[1]
    reach, hidden, holed = ball[dim] ** 2, hole[dim] ** 2, hole[dim] >= 0
    for marking in (False, True):
        count, stubs = 0, False
        stack[0], depth = 0, int(box_near(boxes, 0, ball, dim) <= reach)
        while depth:
            depth -= 1
            node = stack[depth]
            if holed and box_far(boxes, node, hole, dim) <= hidden:
                continue
            first = nodes[node, FIRST]
            if nodes[node, KIND] == BRANCH:
                for child in range(first + nodes[node, SIZE] - 1, first - 1, -1):
                    stack[depth] = child
                    depth += box_near(boxes, child, ball, dim) <= reach
            elif nodes[node, KIND] == LEAF:
                for row in range(first, first + nodes[node, SIZE]):
                    if not holed or squared_distance(rows, row * width, hole, dim) > hidden:
                        found[count] = row
                        count += squared_distance(rows, row * width, ball, dim) <= reach
                        if count > most:
                            return count
            else:
                stubs = True
                if marking:
                    nodes[node, KIND] = WANTED
                elif box_far(boxes, node, ball, dim) <= reach and (
                    not holed or box_near(boxes, node, hole, dim) > hidden
                ):
                    count += nodes[node, COUNT]
                    if count > most:
                        return count
        if not stubs:
            return count
    return UNKNOWN


@pasted
def _nearest(tree: Tree, target: Floats, enough: float, best: float, place: Floats, stack: Ints) -> float:
    """The squared distance to the nearest point, if below `best`; its row goes to `place`."""
    rows, nodes, boxes, summaries = tree
    dim, width = boxes.shape[2], rows.shape[1]
    stack[0], depth = 0, 1
    while depth and best > enough:
        depth -= 1
        node = stack[depth]
        if box_near(boxes, node, target, dim) >= best:
            continue
        first, size = nodes[node, FIRST], nodes[node, SIZE]
        if nodes[node, KIND] == BRANCH:
            closest, least = first, np.inf
            for child in range(first, first + size):
                distance = box_near(boxes, child, target, dim)
                if distance < least:
                    closest, least = child, distance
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
            if distance < best:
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
    enough: float,
    limit: float,
    distances: Floats,
    places: Floats,
    stack: Ints,
) -> None:
    """For each target, the distance to the nearest point, and its row.

    Any point within `enough` ends the search, and a distance above `limit` is given as infinite. `places`
    has a row for each target, or room for one position. Neighbouring targets should follow one another.
    """
    dim = targets.shape[1]
    enough = enough * abs(enough)
    seen, clear, centre = -1, 0.0, 0  # no point lies within `clear` of target `centre`
    for i in range(len(targets)):
        target, place = targets[i], places[min(i, len(places) - 1)]
        if np.sqrt(squared_distance(targets, centre * dim, target, dim)) + limit < clear:
            distances[i] = np.inf
            continue
        best = 4 * limit * limit
        if seen >= 0:
            distance = squared_distance(places, seen * len(place), target, dim)
            if distance < best:
                best = distance
                for column in range(len(place)):
                    place[column] = places[seen, column]
        best = _nearest(tree, target, enough, best, place, stack)
        if best < 4 * limit * limit:
            seen = min(i, len(places) - 1)
        distances[i] = np.sqrt(best)
        if distances[i] > limit:
            clear, centre, distances[i] = distances[i], i, np.inf
