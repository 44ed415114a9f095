"""Crossovers: the places where two survey lines can be compared, and the difference between them there.

Two lines have a crossover where they cross, or where they run as close as their own points lie. There, one
plane is fitted to a few points of each line, with a step between the two lines. That step is the crossover
difference. Points that lie behind a barrier take no part, since a barrier's jump is not a line's offset.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.merge import merge_rows

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_NEAREST = 5  # points of each line that are fitted at a crossover
_FEWEST = 3  # of those that must be usable
# Between parallel lines a step looks like a slope. This ridge on the slopes gives such a step a large
# variance. In units of the noise it is 0.4 at a crossing, and 2 for lines about one point spacing apart.
_RIDGE = 0.2
_MOST_VARIANCE = 2.0
_PER_LINE = 32  # crossovers to try for each line
_IN_ALL = 20_000  # if there are few lines, they share this many instead
_FEWEST_IN_REGION = 6  # for each line, however many regions the survey is cut into
_WALKS = 3  # steps from one line to the other and back, to find where they are closest


class Crossovers(NamedTuple):
    lines: Floats  # (crossovers, 2): the numbers of the two lines
    differences: Floats  # (crossovers, values): the first line less the second
    variances: Floats  # (crossovers,): of a difference, in units of the noise
    misfits: Floats  # (crossovers, values): the mean squared residual of the local plane

    @classmethod
    def joined(cls, parts: Sequence["Crossovers"]) -> "Crossovers":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Survey(NamedTuple):
    """What must be known of the whole survey, to find the crossovers in one region of it."""

    regions: int
    barriers: "Barriers | None"
    # Points this close together will be replaced by their median, so some of them may be wild. 0 for none.
    median_reach: float


def find_crossovers(rows: Floats, columns: Columns, survey: Survey) -> Crossovers:
    """The crossovers among points in lattice order."""
    from scipy.spatial import KDTree

    rows = _without_repeats(rows, columns)
    positions, values, line_numbers = columns.positions(rows), columns.values(rows), columns.lines(rows)
    names = np.unique(line_numbers)
    if len(names) < 2:
        return Crossovers(np.empty((0, 2)), values[:0], np.empty(0), values[:0])
    lines = np.searchsorted(names, line_numbers)
    # A further coordinate puts the lines far apart, so one tree finds the nearest points of any given line.
    apart = 4 * np.linalg.norm([np.ptp(column) for column in positions.T]) or 1.0
    tree = KDTree(np.column_stack([positions, lines * apart]), 32, balanced_tree=False)

    def nearest_on_line_of(points: Ints, places: Floats, count: int) -> Ints:
        return tree.query(np.column_stack([places, lines[points] * apart]), count)[1]

    one, other = _pairs_to_try(positions, lines, survey.regions).T
    for _ in range(_WALKS):
        other = nearest_on_line_of(other, positions[one], 1)
        one = nearest_on_line_of(one, positions[other], 1)
    one, other = np.unique(np.sort([one, other], axis=0), axis=1)
    pairs = np.column_stack([one, other])
    centres = (positions[one] + positions[other]) / 2

    # These arrays have the shape (crossovers, 2 lines, points).
    count = min(_NEAREST, len(positions))
    members = np.stack([nearest_on_line_of(side, centres, count) for side in (one, other)], axis=1)
    # A short line has fewer points than were asked for.
    is_usable = lines[members] == lines[pairs][:, :, None]
    if survey.barriers:
        starts = np.repeat(centres, 2 * count, axis=0)
        is_usable &= ~survey.barriers.lie_between(starts, positions[members.ravel()]).reshape(members.shape)
    has_enough = is_usable.sum(axis=2).min(axis=1) >= _FEWEST
    members, is_usable = members[has_enough], is_usable[has_enough]
    offsets = positions[members] - centres[has_enough][:, None, None]

    member_values = values[members]
    if survey.median_reach:  # the median of a point and the two next to it on its line is not wild
        distances, triples = tree.query(tree.data[members], 3, distance_upper_bound=survey.median_reach)
        has_triple = np.isfinite(distances[..., -1])
        member_values[has_triple] = np.median(values[triples[has_triple]], axis=1)

    differences, variances, misfits = _fit_planes(offsets, member_values, is_usable)
    is_sharp = variances <= _MOST_VARIANCE
    return Crossovers(
        line_numbers[pairs[has_enough]][is_sharp],
        differences[is_sharp],
        variances[is_sharp],
        misfits[is_sharp],
    )


def _without_repeats(rows: Floats, columns: Columns) -> Floats:
    """Where a line has several points at one position, their median stands for them."""
    positions, lines = columns.positions(rows), columns.lines(rows)
    is_repeat = (positions[1:] == positions[:-1]).all(axis=1)  # lattice order has put them together
    if not is_repeat.any():
        return rows
    position_numbers = np.cumsum(np.append(False, ~is_repeat))
    line_places = np.unique(lines, return_inverse=True)[1]
    which = position_numbers * (line_places.max() + 1) + line_places
    _, firsts, group = np.unique(which, return_index=True, return_inverse=True)
    return merge_rows(rows, firsts[group], columns.dim, median=True)


def _ranks(groups: Ints) -> Ints:
    """For each item, how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _pairs_to_try(positions: Floats, lines: Ints, regions: int) -> Ints:
    """(pairs, 2): points that follow one another in lattice order, but lie on different lines.

    Each line keeps its closest pair with each other line, then its second closest, and so on up to its share.
    """
    line_count = lines.max() + 1
    firsts = np.flatnonzero(np.diff(lines))
    lengths = np.linalg.norm(positions[firsts + 1] - positions[firsts], axis=1)
    firsts = firsts[np.argsort(lengths, kind="stable")]
    pairs = np.column_stack([firsts, firsts + 1])
    which_two_lines = np.sort(lines[pairs], axis=1) @ [line_count, 1]
    pairs = pairs[np.argsort(_ranks(which_two_lines), kind="stable")]
    # A line passes through about the square root of the number of regions.
    share = max(_PER_LINE, _IN_ALL // line_count) / regions**0.5
    ranks_in_lines = _ranks(lines[pairs].ravel()).reshape(-1, 2)
    return pairs[ranks_in_lines.min(axis=1) < max(share, _FEWEST_IN_REGION)]


def _fit_planes(offsets: Floats, values: Floats, is_usable: Flags) -> tuple[Floats, Floats, Floats]:
    """Fit value = ±step / 2 + level + slopes · offset at each crossover, with the sign of the point's line.

    Returns the steps, their variances and the misfits.
    """
    count, _, per_line, dim = offsets.shape
    reaches = (np.linalg.norm(offsets, axis=3) * is_usable).max(axis=(1, 2))
    offsets = offsets / np.where(reaches > 0, reaches, 1.0)[:, None, None, None]
    step_and_level = np.broadcast_to(np.array([[[0.5, 1.0]], [[-0.5, 1.0]]]), (*is_usable.shape, 2))
    design = np.concatenate([step_and_level, offsets], axis=3) * is_usable[..., None]
    design = design.reshape(count, 2 * per_line, 2 + dim)
    observed = (values - values[:, :1, :1]) * is_usable[..., None]
    observed = observed.reshape(count, 2 * per_line, values.shape[3])
    inverse = np.linalg.inv(design.mT @ design + np.diag([0.0, 0.0] + [_RIDGE] * dim))
    fitted = inverse @ (design.mT @ observed)
    misfits = ((observed - design @ fitted) ** 2).mean(axis=1)
    return fitted[:, 0], inverse[:, 0, 0], misfits
