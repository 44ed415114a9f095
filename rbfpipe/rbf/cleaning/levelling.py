"""Levelling: the constant offset of each survey line, from the differences where lines *meet*.

Two lines meet where they cross, or run as close as their own points lie. There a plane with a step between
the lines is fitted to a few points of each. The offsets are the robust least-squares fit to all those steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.method import group_columns

_NEAREST, _FEWEST = 5, 3  # points of each line at a meeting
# Between parallel lines a step looks like a slope. The ridge on the slopes gives such a step a large
# variance, in units of the noise: 0.4 at a crossing, and this much for lines about one point spacing apart.
_RIDGE, _MOST_VARIANCE = 0.2, 2.0
# Meetings to try: so many for each line, or more if the lines are few, and never fewer in one region.
_PER_LINE, _IN_ALL, _IN_REGION = 32, 20_000, 6
_ROUNDS = 12  # of reweighting
_CAUCHY = 2.4 * MEDIAN_TO_STD  # the usual width of Cauchy's weight, in median absolute residuals


class Meetings(NamedTuple):
    lines: Floats  # (meetings, 2): their numbers
    steps: Floats  # (meetings, columns): the first line's values less the second's
    variances: Floats  # (meetings,): of a step, in units of the noise
    misfits: Floats  # (meetings, columns): the mean squared residual of the local fit

    @classmethod
    def joined(cls, parts: Sequence["Meetings"]) -> "Meetings":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Levels(NamedTuple):
    """For one column."""

    lines: Floats  # the numbers of those that meet another, ascending
    offsets: Floats  # to subtract; their median is 0 in each network
    networks: int  # sets of lines that meetings connect
    meetings: int
    before: float  # the median absolute step
    after: float


def _ranks(groups: Ints) -> Ints:
    """For each item, how many earlier ones are in its group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _candidates(positions: Floats, lines: Ints, regions: int) -> Ints:
    """(pairs, 2): neighbours in lattice order that lie on different lines.

    Each line keeps its closest pair with each partner, then its second closest, and so on up to its share.
    """
    firsts, count = np.flatnonzero(np.diff(lines)), lines.max() + 1
    firsts = firsts[
        np.argsort(np.linalg.norm(positions[firsts + 1] - positions[firsts], axis=1), kind="stable")
    ]
    pairs = np.column_stack([firsts, firsts + 1])
    pairs = pairs[np.argsort(_ranks(np.sort(lines[pairs], axis=1) @ [count, 1]), kind="stable")]
    share = max(_PER_LINE, _IN_ALL // count) / regions**0.5  # a line crosses about that many of the regions
    return pairs[_ranks(lines[pairs].ravel()).reshape(-1, 2).min(axis=1) < max(share, _IN_REGION)]


def find_meetings(positions: Floats, numbers: Floats, values: Floats, regions: int = 1) -> Meetings:
    """For points in lattice order, with the numbers of their lines, in one of so many `regions`."""
    from scipy.spatial import KDTree

    names = np.unique(numbers)
    lines = np.searchsorted(names, numbers)
    if len(names) < 2:
        return Meetings(np.empty((0, 2)), values[:0], np.empty(0), values[:0])
    # A further coordinate puts the lines far apart, so one tree finds the nearest points of any given line.
    apart = 4 * np.linalg.norm([np.ptp(column) for column in positions.T]) or 1.0
    tree = KDTree(np.column_stack([positions, lines * apart]), 32, balanced_tree=False)

    def nearest(places: Floats, on: Ints, count: int) -> Ints:
        return tree.query(np.column_stack([places, lines[on] * apart]), count)[1]

    one, other = _candidates(positions, lines, regions).T
    for _ in range(3):  # walk to where the lines are closest
        other = nearest(positions[one], other, 1)
        one = nearest(positions[other], one, 1)
    one, other = np.unique(np.sort([one, other], axis=0), axis=1)
    centres, count = (positions[one] + positions[other]) / 2, min(_NEAREST, len(positions))
    members = np.stack([nearest(centres, one, count), nearest(centres, other, count)], axis=1)
    own = lines[members] == lines[[one, other]].T[:, :, None]  # a short line has fewer
    steps, variances, misfits = _fit_steps(positions[members] - centres[:, None, None], values[members], own)
    met = (own.sum(axis=2).min(axis=1) >= _FEWEST) & (variances <= _MOST_VARIANCE)
    return Meetings(numbers[[one, other]].T[met], steps[met], variances[met], misfits[met])


def _fit_steps(offsets: Floats, values: Floats, own: Flags) -> tuple[Floats, Floats, Floats]:
    """The last fields of `Meetings`. The arguments' first axes are (meetings, 2 lines, points)."""
    count, dim = len(own), offsets.shape[3]
    reaches = (np.linalg.norm(offsets, axis=3) * own).max(axis=(1, 2))
    offsets = offsets / np.where(reaches > 0, reaches, 1.0)[:, None, None, None]
    sides = np.broadcast_to(np.array([[[0.5, 1.0]], [[-0.5, 1.0]]]), (*own.shape, 2))
    design = (np.concatenate([sides, offsets], axis=3) * own[..., None]).reshape(count, -1, 2 + dim)
    observed = ((values - values[:, :1, :1]) * own[..., None]).reshape(count, -1, values.shape[3])
    inverse = np.linalg.inv(design.mT @ design + np.diag([0.0, 0.0] + [_RIDGE] * dim))
    fitted = inverse @ (design.mT @ observed)
    return fitted[:, 0], inverse[:, 0, 0], ((observed - design @ fitted) ** 2).mean(axis=1)


def solve_levels(meetings: Meetings, column: int) -> Levels:
    """Meetings on rough ground count less, and so do those that the others contradict."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import cg

    steps, misfits = meetings.steps[:, column], meetings.misfits[:, column]
    if not len(steps):
        return Levels(np.empty(0), np.empty(0), 0, 0, np.nan, np.nan)
    lines, ends = np.unique(meetings.lines.ravel(), return_inverse=True)
    design = sparse.csr_array((np.tile([1.0, -1.0], len(steps)), ends, np.arange(0, len(ends) + 1, 2)))
    typical = np.median(misfits) or misfits.mean()
    weights = precisions = 1 / (meetings.variances * (1 + misfits / (typical or 1.0)))
    offsets = np.zeros(len(lines))
    for _ in range(_ROUNDS):
        normal = (design.T @ design.multiply(weights[:, None])).tocsr()
        balance = sparse.diags_array(1 / normal.diagonal())
        offsets = cg(normal, design.T @ (weights * steps), offsets, rtol=1e-9, M=balance)[0]
        residuals = np.abs(steps - design @ offsets) * np.sqrt(precisions)
        width = _CAUCHY * max(np.median(residuals), np.sqrt(typical), 1e-6 * residuals.max()) or 1.0
        weights = precisions / (1 + (residuals / width) ** 2)
    networks, members = connected_components(normal, directed=False)
    for network in group_columns(members.tolist()).values():
        offsets[network] -= np.median(offsets[network])
    before, after = (float(np.median(np.abs(left))) for left in (steps, steps - design @ offsets))
    return Levels(lines, offsets, networks, len(steps), before, after)
