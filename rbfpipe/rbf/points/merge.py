"""Merging of points that lie at or near one position.

The automatic merge distance is local, so that neither a dense cluster nor one stray point upsets it. It is a
share of a *stride*: one of the longest steps among the points just before, or just after, in lattice order.
On even data a stride is about four times the spacing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rbfpipe.errors import InputError
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.queries import box_near, squared_distance
from rbfpipe.rbf.points.tree import BRANCH, FIRST, KIND, SIZE, Tree, build_tree, search_stack

_WINDOW = 64  # steps on each side; a tight cluster of more points than this is not taken for repeats
_PLAIN_REACH = 2e-5  # strides; chance puts one random point in 10⁸ this near another
# Where one step in eight is far shorter than chance allows, stations were surveyed repeatedly. Some repeats
# then lie a little farther apart, and an exact fit would turn their small differences into large swings.
_REPEAT_STEP, _REPEAT_SHARE, _REPEAT_REACH = 2e-5, 0.125, 3e-3
_MOST_UNRESOLVED = 30_000  # different positions with one key; searching them takes quadratic time
_BATCH = 1 << 14


@entry
def _absorb(tree: Tree, reaches: Floats, candidates: Ints, leaders: Ints, stack: Ints) -> None:
    """In order, each candidate that no other has absorbed absorbs the free points within its reach."""
    rows, nodes, boxes, _ = tree
    dim, width = boxes.shape[2], rows.shape[1]
    for leader in candidates:
        centre, reach = rows[leader], reaches[leader] ** 2
        stack[0], depth = 0, int(leaders[leader] == leader)
        while depth:
            depth -= 1
            node = stack[depth]
            for part in range(nodes[node, FIRST], nodes[node, FIRST] + nodes[node, SIZE]):
                if nodes[node, KIND] == BRANCH:
                    stack[depth] = part
                    depth += box_near(boxes, part, centre, dim) <= reach
                elif (
                    leader < part == leaders[part]
                    and squared_distance(rows, part * width, centre, dim) <= reach
                ):
                    leaders[part] = leader


def _leaders(rows: Floats, keys: Ints, highest: Ints, dim: int, reaches: Floats) -> Ints | None:
    """`highest` holds the keys of the rows moved by their reach along every axis.

    Keys grow along each axis, so a later point within reach has no higher key. Few rows have any such.
    """
    candidates = np.flatnonzero(keys[1:] <= highest[:-1])
    if not len(candidates):
        return None
    leaders, tree = np.arange(len(rows)), build_tree(rows, keys, dim, summarised=False, leaf=32)
    _absorb(tree, reaches, candidates, leaders, search_stack(dim))
    return leaders if (leaders != np.arange(len(rows))).any() else None


def find_leaders(rows: Floats, keys: Ints, lattice: Lattice, reaches: Floats) -> Ints | None:
    """For rows in lattice order, the row that each merges into; None if all stay apart."""
    return _leaders(rows, keys, lattice.keys(rows, reaches), lattice.dim, reaches)


def _loose_reaches(steps: Floats, places: Ints) -> Floats:
    """A quick upper bound on every row's automatic reach."""
    starts = np.arange(0, len(steps), _WINDOW)
    longest, shortest = (
        sliding_window_view(np.pad(extreme.reduceat(steps, starts), (1, 2), "edge"), 3)
        for extreme in (np.maximum, np.minimum)
    )
    stride = longest.max(axis=1)
    repeats = shortest.min(axis=1) < _REPEAT_STEP * stride
    return (stride * np.where(repeats, _REPEAT_REACH, _PLAIN_REACH)).take(places // _WINDOW)


def _auto_reaches(steps: Floats, places: Ints) -> Floats:
    """For the points at these places among the distinct positions."""
    size = min(_WINDOW, len(steps))
    starts = np.clip([places - size, places], 0, len(steps) - size)
    windows, outliers = sliding_window_view(steps, size)[starts], size // 24
    strides = np.partition(windows, size - 1 - outliers)[..., size - 1 - outliers].min(axis=0)
    repeats = (windows < _REPEAT_STEP * strides[:, None]).mean(axis=(0, 2)) >= _REPEAT_SHARE
    return strides * np.where(repeats, _REPEAT_REACH, _PLAIN_REACH)


def _require_resolved(keys: Ints, moved: Flags) -> None:
    tied = keys[1:][moved & (keys[1:] == keys[:-1])]
    if (tied[_MOST_UNRESOLVED:] == tied[:-_MOST_UNRESOLVED]).any():
        raise InputError(
            f"more than {_MOST_UNRESOLVED:,} points lie in a speck of the data's extent, too small to index. "
            "Look for a stray coordinate far from the rest, and remove it with input.nodata or input.where",
            "input.coords",
        )


class Merges(NamedTuple):
    leaders: Ints | None  # the row that each merges into; None if all stay apart
    on_border: Flags  # the rows that might merge with a point outside the range of keys
    reaches: Floats  # right for those rows, and for all that have a neighbour within reach


def find_merges(
    rows: Floats, keys: Ints, lattice: Lattice, distance: float | None, first_key: int, stop_key: int
) -> Merges:
    """For the rows of one range of keys, in lattice order. A `distance` of None is automatic."""
    steps = np.sqrt(sum(np.diff(rows[:, axis]) ** 2 for axis in range(lattice.dim)))
    _require_resolved(keys, moved := steps > 0)
    steps, places = steps[moved], np.concatenate([[0], np.cumsum(moved)])
    automatic = distance is None and len(steps) > 0
    reaches = _loose_reaches(steps, places) if automatic else np.full(len(rows), distance or 0.0)
    highest = lattice.keys(rows, reaches)
    on_border = highest >= stop_key
    if first_key:
        on_border |= lattice.keys(rows, -reaches) < first_key
    leaders = _leaders(rows, keys, highest, lattice.dim, reaches)
    if not automatic:
        return Merges(leaders, on_border, reaches)
    asked, reaches = on_border.copy(), np.zeros(len(rows))
    if leaders is not None:  # exact repeats merge at any reach
        apart = np.flatnonzero(places != places[leaders])
        asked[apart] = asked[leaders[apart]] = True
    for batch in np.array_split(np.flatnonzero(asked), 1 + asked.sum() // _BATCH):
        reaches[batch] = _auto_reaches(steps, places[batch])
    if leaders is None:
        return Merges(None, on_border, reaches)
    close = np.flatnonzero(np.bincount(leaders)[leaders] > 1)  # only these can merge at the shorter reaches
    found = find_leaders(rows[close], keys[close], lattice, reaches[close])
    leaders[close] = close if found is None else close[found]
    return Merges(None if found is None else leaders, on_border, reaches)


def _medians(column: Floats, groups: Ints, starts: Ints, sizes: Ints) -> Floats:
    ordered = column[np.lexsort((column, groups))]
    return (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2


def _modes(column: Floats, groups: Ints) -> Floats:
    """The commonest number in each group, and the lowest of those that tie."""
    ordered = column[np.lexsort((column, groups))]
    runs = np.flatnonzero(np.append(True, (np.diff(ordered) != 0) | (np.diff(groups) != 0)))
    runs = runs[np.lexsort((-np.diff(runs, append=len(ordered)), groups[runs]))]
    return ordered[runs[np.unique(groups[runs], return_index=True)[1]]]


def merge_rows(
    rows: Floats, leaders: Ints, dim: int, median: bool, class_numbers: Sequence[int] = ()
) -> Floats:
    """One row for each leader, weighted by inverse variance. Points with no variance outweigh all others.

    `class_numbers` are the data numbers (see `columns`) of the values that are classes. Each of those takes
    its commonest number, since a mean of classes is no class.
    """
    counts = np.bincount(leaders, minlength=len(rows))
    merged = rows[counts > 0]
    shared = np.flatnonzero(counts[leaders] > 1)
    if not len(shared):
        return merged
    members = rows[shared[np.argsort(leaders[shared], kind="stable")]]
    sizes = counts[counts > 1]
    starts, groups = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    variance = members[:, dim]
    least = np.minimum.reduceat(variance, starts)
    weights = np.divide(least[groups], variance, out=np.ones(len(members)), where=variance > 0)
    totals = np.add.reduceat(weights, starts)
    offsets = members - members[starts][groups]  # so that equal numbers keep their exact value
    result = members[starts] + np.add.reduceat(offsets * weights[:, None], starts) / totals[:, None]
    if median:
        for column in range(dim + 1, rows.shape[1]):
            result[:, column] = _medians(members[:, column], groups, starts, sizes)
    columns = Columns(dim)
    for number in class_numbers:
        columns.data(result)[:, number] = _modes(columns.data(members)[:, number], groups)
    result[:, dim] = least / totals
    merged[counts[counts > 0] > 1] = result
    return merged
