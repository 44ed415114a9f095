"""Which points of a large index to test for outliers, if only a warning is wanted."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index

_TESTED_WHOLE = 300_000  # up to this many values in an index, all are tested. That takes under a second
_SAMPLE_RUNS = 32  # a sample of an index is this many runs of consecutive points
_RUN_POINTS = 256
_MOST_SPIKES = 6  # in each column of the rows that are looked at together
_SPIKE = 12.0  # times the mean height of a spike; about nine standard deviations of pure noise


def is_tested_whole(points: int, values: int) -> bool:
    """Whether an index is so small that all its points are tested, even for a mere warning."""
    return points * values <= _TESTED_WHOLE


def sample_rows(index: Index, runs: int = _SAMPLE_RUNS, length: int = _RUN_POINTS) -> Floats:
    """So many runs of neighbouring points from all over an index, or all the points of a small one."""
    return np.concatenate(
        [index.rows(run.start, run.stop) for run in _sample_runs(index.count, runs, length)]
    )


def _sample_runs(count: int, runs: int = _SAMPLE_RUNS, length: int = _RUN_POINTS) -> list[range]:
    """The numbers of the sampled points. Runs of neighbours take few reads, and share their patches."""
    if count <= runs * length:
        return [range(count)]
    starts = np.linspace(0, count - length, runs).astype(int)
    return [range(start, start + length) for start in starts]


def find_spikes(data: Floats, data_numbers: Ints, most: int) -> Ints:
    """The rows that differ hugely from both their neighbours in lattice order: up to `most` for each column.

    This takes a hundredth of the time of the real test, and tells that where to look for gross blunders.
    """
    if len(data) <= 2:
        return np.empty(0, np.int64)
    found = []
    for number in data_numbers:
        steps = np.abs(np.diff(data[:, number]))
        heights = np.minimum(steps[:-1], steps[1:])  # of the rows from the second to the last but one
        high = np.flatnonzero(heights > _SPIKE * heights.mean())
        highest = high[np.argsort(-heights[high], kind="stable")[:most]]
        found.append(highest + 1)
    return np.unique(np.concatenate(found))


def worth_testing(data: Floats, data_numbers: Ints, span: range, count: int) -> Ints:
    """The rows of one span that are in the sample of the whole index, or are spikes.

    `data` belongs to the points with the numbers `span`, in an index of `count` points.
    """
    sampled = np.concatenate([np.arange(run.start, run.stop) for run in _sample_runs(count)])
    in_span = sampled[(sampled >= span.start) & (sampled < span.stop)] - span.start
    return np.union1d(in_span, find_spikes(data, data_numbers, _MOST_SPIKES))
