"""Merge points that lie at or near one position.

Each point has a *reach*, which is its merge distance. In lattice order, each point that is still free absorbs
the later free points within its reach, and becomes their *leader*. A point that stays apart leads itself.

The automatic reach is local, so that neither a dense cluster nor one stray point upsets it. A *step* is the
distance from one distinct position to the next in lattice order. A point's *long step* is one of the longest
steps in a window just before it, or just after it, whichever is shorter. On even data, that is about four
times the spacing. The reach is a small share of the long step.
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
from rbfpipe.rbf.points.queries import squared_distance, squared_distance_to_box
from rbfpipe.rbf.points.tree import BRANCH, FIRST, KIND, SIZE, Tree, build_tree, search_stack

_WINDOW = 64  # the steps in a window; a tight cluster of more points than this is not taken for repeats
_STEPS_PER_JUMP = 24  # the longest one in this many steps is passed over, as a jump to another cluster
_PLAIN_REACH = 2e-5  # in long steps; chance puts one random point in 10⁸ this near another

# Where many steps are far shorter than chance allows, stations were surveyed repeatedly. Some repeats then
# lie a little farther apart, and an exact fit would turn their small differences into large swings.
_REPEAT_STEP = 2e-5  # a step of less than this many long steps is a repeat
_REPEAT_SHARE = 0.125  # if at least this share of the steps are repeats, the reach is longer
_REPEAT_REACH = 3e-3  # that longer reach, in long steps

_MOST_UNRESOLVED = 30_000  # different positions with one key; searching among them takes quadratic time
_BATCH = 1 << 14  # the points whose reaches are computed at once, which bounds the memory of their windows
_LEAF_POINTS = 32  # few points are searched for, so a shallow tree that is quick to build will do


@entry
def _absorb(tree: Tree, reaches: Floats, candidates: Ints, leaders: Ints, stack: Ints) -> None:
    """In order, each candidate that no other has absorbed absorbs the later free points within its reach."""
    rows = tree.rows
    nodes = tree.nodes
    dim = tree.boxes.shape[2]
    width = rows.shape[1]
    for leader in candidates:
        if leaders[leader] != leader:
            continue
        centre = rows[leader]
        squared_reach = reaches[leader] ** 2
        stack[0] = 0
        depth = 1
        while depth > 0:
            depth -= 1
            node = stack[depth]
            first = nodes[node, FIRST]
            stop = first + nodes[node, SIZE]
            if nodes[node, KIND] == BRANCH:
                for child in range(first, stop):
                    # The comparison counts as 0 or 1, so the stack keeps a near child with no branch.
                    stack[depth] = child
                    depth += squared_distance_to_box(tree.boxes, child, centre, dim) <= squared_reach
            else:
                for row in range(first, stop):
                    is_later_and_free = row > leader and leaders[row] == row
                    if (
                        is_later_and_free
                        and squared_distance(rows, row * width, centre, dim) <= squared_reach
                    ):
                        leaders[row] = leader


def _leaders(rows: Floats, keys: Ints, highest_keys: Ints, dim: int, reaches: Floats) -> Ints | None:
    """Do the work of `find_leaders`, given the keys of the rows moved by their reaches along every axis."""
    # Keys grow along each axis, so no point within a row's reach has a key above that row's highest key. Only
    # the few rows whose next row passes this test need a search.
    candidates = np.flatnonzero(keys[1:] <= highest_keys[:-1])
    if not len(candidates):
        return None
    leaders = np.arange(len(rows))
    tree = build_tree(rows, keys, dim, summarised=False, leaf=_LEAF_POINTS)
    _absorb(tree, reaches, candidates, leaders, search_stack(dim))
    any_merged = (leaders != np.arange(len(rows))).any()
    return leaders if any_merged else None


def find_leaders(rows: Floats, keys: Ints, lattice: Lattice, reaches: Floats) -> Ints | None:
    """For rows in lattice order, the row that each merges into, or None if they all stay apart."""
    return _leaders(rows, keys, lattice.keys(rows, reaches), lattice.dim, reaches)


def _with_neighbours(per_window: Floats) -> Floats:
    """Row k holds entries k − 1, k and k + 1, with the ends repeated. There is one extra row at the end."""
    return sliding_window_view(np.pad(per_window, (1, 2), "edge"), 3)


def _reach_bounds(steps: Floats, places: Ints) -> Floats:
    """A quick upper bound on `_automatic_reaches`.

    The steps are cut into fixed windows. A point's own two windows lie within three of those.
    """
    starts = np.arange(0, len(steps), _WINDOW)
    longest = _with_neighbours(np.maximum.reduceat(steps, starts)).max(axis=1)
    shortest = _with_neighbours(np.minimum.reduceat(steps, starts)).min(axis=1)
    may_have_repeats = shortest < _REPEAT_STEP * longest
    bounds = longest * np.where(may_have_repeats, _REPEAT_REACH, _PLAIN_REACH)
    return bounds.take(places // _WINDOW)


def _automatic_reaches(steps: Floats, places: Ints) -> Floats:
    """The reaches of the points that have these places among the distinct positions."""
    size = min(_WINDOW, len(steps))
    starts = np.clip([places - size, places], 0, len(steps) - size)
    windows = sliding_window_view(steps, size)[starts]  # (before and after, points, size)
    jumps = size // _STEPS_PER_JUMP
    rank = size - 1 - jumps
    long_steps = np.partition(windows, rank)[..., rank].min(axis=0)
    is_repeat = windows < _REPEAT_STEP * long_steps[:, None]
    has_repeats = is_repeat.mean(axis=(0, 2)) >= _REPEAT_SHARE
    return long_steps * np.where(has_repeats, _REPEAT_REACH, _PLAIN_REACH)


def _require_resolved(keys: Ints, moved: Flags) -> None:
    """Refuse too many different positions with one key. `moved` says which rows differ from the next."""
    tied = keys[1:][moved & (keys[1:] == keys[:-1])]
    # The keys are sorted, so two that are equal and far apart have only equal ones between them.
    if (tied[_MOST_UNRESOLVED:] == tied[:-_MOST_UNRESOLVED]).any():
        raise InputError(
            f"more than {_MOST_UNRESOLVED:,} points lie in a speck of the data's extent, too small to index. "
            "Look for a stray coordinate far from the rest, and remove it with input.nodata or input.where",
            "input.coords",
        )


def _steps_and_places(rows: Floats, keys: Ints, dim: int) -> tuple[Floats, Ints]:
    """Return the steps between the rows' distinct positions, and each row's place among those positions."""
    axes = Columns(dim).positions(rows).T
    distances = np.sqrt(sum(np.diff(coordinates) ** 2 for coordinates in axes))
    moved = distances > 0
    _require_resolved(keys, moved)
    return distances[moved], np.concatenate([[0], np.cumsum(moved)])


class Merges(NamedTuple):
    """Which rows of one range of keys merge."""

    leaders: Ints | None  # the row that each merges into, or None if they all stay apart
    on_border: Flags  # the rows that might merge with a point outside the range
    # Each row's reach. An automatic one is computed only for rows on the border and rows with a neighbour
    # that could be within it, and is 0 for the others.
    reaches: Floats


def find_merges(
    rows: Floats, keys: Ints, lattice: Lattice, distance: float | None, first_key: int, stop_key: int
) -> Merges:
    """Find the merges among the rows of one range of keys, which are in lattice order.

    `distance` is the reach of every row, or None for the automatic reaches.
    """
    steps, places = _steps_and_places(rows, keys, lattice.dim)
    is_automatic = distance is None and len(steps) > 0
    reaches = _reach_bounds(steps, places) if is_automatic else np.full(len(rows), distance or 0.0)
    highest_keys = lattice.keys(rows, reaches)
    on_border = highest_keys >= stop_key
    if first_key > 0:
        on_border |= lattice.keys(rows, -reaches) < first_key
    leaders = _leaders(rows, keys, highest_keys, lattice.dim, reaches)
    merges = Merges(leaders=leaders, on_border=on_border, reaches=reaches)
    if is_automatic:
        return _at_automatic_reaches(merges, rows, keys, lattice, steps, places)
    return merges


def _at_automatic_reaches(
    loose: Merges, rows: Floats, keys: Ints, lattice: Lattice, steps: Floats, places: Ints
) -> Merges:
    """Narrow the merges that were found with `_reach_bounds` to those at the true automatic reaches.

    Those are slow to compute, so only the rows where they can matter get one.
    """
    leaders = loose.leaders
    needs_reach = loose.on_border.copy()
    if leaders is not None:
        # Exact repeats merge at any reach, so only the rows that lie apart from their leaders need one.
        apart = np.flatnonzero(places != places[leaders])
        needs_reach[apart] = True
        needs_reach[leaders[apart]] = True
    reaches = np.zeros(len(rows))
    batch_count = 1 + needs_reach.sum() // _BATCH
    for batch in np.array_split(np.flatnonzero(needs_reach), batch_count):
        reaches[batch] = _automatic_reaches(steps, places[batch])

    none_merged = Merges(leaders=None, on_border=loose.on_border, reaches=reaches)
    if leaders is None:
        return none_merged
    # Only the rows that merged at the longer reaches can merge at the shorter ones.
    close = np.flatnonzero(np.bincount(leaders)[leaders] > 1)
    leaders_among_close = find_leaders(rows[close], keys[close], lattice, reaches[close])
    if leaders_among_close is None:
        return none_merged
    leaders[close] = close[leaders_among_close]
    return Merges(leaders=leaders, on_border=loose.on_border, reaches=reaches)


def _medians(column: Floats, groups: Ints, starts: Ints, sizes: Ints) -> Floats:
    """The median of each group's numbers."""
    ordered = column[np.lexsort((column, groups))]
    lower_middle = ordered[starts + (sizes - 1) // 2]
    upper_middle = ordered[starts + sizes // 2]
    return (lower_middle + upper_middle) / 2


def _modes(column: Floats, groups: Ints) -> Floats:
    """The commonest number in each group, and the lowest of those that tie."""
    ordered = column[np.lexsort((column, groups))]
    # A run is a stretch of equal numbers within one group.
    changes = (np.diff(ordered) != 0) | (np.diff(groups) != 0)
    run_starts = np.flatnonzero(np.append(True, changes))
    run_lengths = np.diff(run_starts, append=len(ordered))
    longest_first = run_starts[np.lexsort((-run_lengths, groups[run_starts]))]
    _, first_of_each_group = np.unique(groups[longest_first], return_index=True)
    return ordered[longest_first[first_of_each_group]]


def _merge_groups(
    members: Floats, sizes: Ints, columns: Columns, median: bool, class_numbers: Sequence[int]
) -> Floats:
    """Merge each run of `sizes` consecutive members into one row, as `merge_rows` describes."""
    starts = np.cumsum(sizes) - sizes
    groups = np.repeat(np.arange(len(sizes)), sizes)

    # The weights are inverse variances, scaled so that the largest in each group is 1.
    variances = columns.variances(members)
    least_variances = np.minimum.reduceat(variances, starts)
    weights = np.divide(least_variances[groups], variances, out=np.ones(len(members)), where=variances > 0)
    total_weights = np.add.reduceat(weights, starts)

    # Averaging the offsets from each group's first row lets equal numbers keep their exact value.
    first_rows = members[starts]
    offsets = members - first_rows[groups]
    merged = first_rows + np.add.reduceat(offsets * weights[:, None], starts) / total_weights[:, None]
    columns.variances(merged)[:] = least_variances / total_weights

    member_data = columns.data(members)
    merged_data = columns.data(merged)
    if median:
        for number in range(member_data.shape[1]):
            merged_data[:, number] = _medians(member_data[:, number], groups, starts, sizes)
    for number in class_numbers:
        merged_data[:, number] = _modes(member_data[:, number], groups)
    return merged


def highest_ranked(leaders: Ints, ranks: Floats) -> Ints:
    """For each leader in turn, the row with the highest rank among those that it leads."""
    order = np.lexsort((ranks, leaders))
    return order[np.append(np.diff(leaders[order]) != 0, True)]


def merge_rows(
    rows: Floats, leaders: Ints, dim: int, median: bool, class_numbers: Sequence[int] = ()
) -> Floats:
    """Return one row for each leader: the mean of the rows that it leads, weighted by inverse variance.

    Points with a variance of 0 outweigh all others. With `median`, the data take their medians instead.
    `class_numbers` are the data numbers (see `columns`) of the values that are classes. Each of those takes
    its commonest number, since a mean of classes is no class.
    """
    group_sizes = np.bincount(leaders, minlength=len(rows))  # 0 for a row that is no leader
    is_leader = group_sizes > 0
    merged = rows[is_leader]
    not_alone = np.flatnonzero(group_sizes[leaders] > 1)
    if not len(not_alone):
        return merged
    members = rows[not_alone[np.argsort(leaders[not_alone], kind="stable")]]
    sizes = group_sizes[is_leader]
    is_group = sizes > 1
    merged[is_group] = _merge_groups(members, sizes[is_group], Columns(dim), median, class_numbers)
    return merged
