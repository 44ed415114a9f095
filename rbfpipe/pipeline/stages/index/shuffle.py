"""Cut groups of any size into buckets: ranges of lattice keys whose points fit in one task.

Each round, a task orders some points by the leading bits of their keys and returns how many fall in each bin.
Bins are then joined into buckets of even size, and a bucket that is still too large goes round again. A
task's file is read by at most about FAN_OUT others, so reads grow in step with the data.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group, Segment, TableSegment, read_segments, save_points
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.store import Folder

BUCKET_BYTES = 24 << 20  # a bucket may hold half as much again
FAN_OUT = 256
_BINS = 4096


class Bucket(NamedTuple):
    group: int
    lattice: Lattice
    first_key: int
    stop_key: int
    occupied: range  # the keys that may have points, which are all that the next round bins
    points: int
    most: int  # points that take BUCKET_BYTES
    strands: list[list[Segment]]

    @property
    def shift(self) -> int:
        """The low bits of a key that do not affect its bin."""
        return max((len(self.occupied) - 1).bit_length() - (_BINS - 1).bit_length(), 0)

    @property
    def needs_dividing(self) -> bool:
        return self.points > 1.5 * self.most and len(self.occupied) > 1

    def key_at(self, bin_number: int) -> int:
        return self.occupied.start + (int(bin_number) << self.shift)


class _Spread(NamedTuple):
    file: str
    lattice: Lattice
    first_key: int
    shift: int
    segments: list[Segment]


def _spread(folder: Folder, task: _Spread) -> tuple[TableSegment, Ints]:
    """Write the points in the order of their bins. Returns the count in each bin too."""
    table = read_segments(folder, task.segments)
    bins = ((task.lattice.keys(table) - task.first_key) >> task.shift).astype(np.uint16)
    table = table.take(np.argsort(bins, kind="stable"), axis=0)
    saved = save_points(folder, task.file, table, task.lattice.dim)
    return saved, np.bincount(bins, minlength=_BINS).astype(np.int32)


def _batches(segments: list[Segment], most: int) -> Iterator[list[Segment]]:
    totals = itertools.accumulate(segment.points for segment in segments)
    for _, batch in itertools.groupby(zip(totals, segments, strict=True), lambda pair: (pair[0] - 1) // most):
        yield [segment for _, segment in batch]


def _borders(counts: Ints, most: int) -> list[int]:
    """The bins at which buckets begin, and the end."""
    borders, held = [0], 0
    for at in np.flatnonzero(counts).tolist():
        if held and held + counts[at] > most:
            borders.append(at)
            held = 0
        held += counts[at]
    return [*borders, len(counts)]


def _divide(bucket: Bucket, strands: list[list[tuple[TableSegment, Ints]]]) -> Iterator[Bucket]:
    """The buckets that share out `bucket`'s keys, given the table and counts of each strand's tasks."""
    counts = np.sum([counts for _, counts in strands[0]], axis=0)
    borders = _borders(counts, max(bucket.most, bucket.points // FAN_OUT))
    keys = [bucket.first_key, *map(bucket.key_at, borders[1:-1]), bucket.stop_key]
    shares = [[_shares(*task, borders) for task in tasks] for tasks in strands]
    for k, (first, stop) in enumerate(itertools.pairwise(borders)):
        filled = first + np.flatnonzero(counts[first:stop])
        yield bucket._replace(
            first_key=keys[k],
            stop_key=keys[k + 1],
            occupied=range(bucket.key_at(filled[0]), bucket.key_at(filled[-1] + 1)),
            points=int(counts[filled].sum()),
            strands=[[file[k] for file in files if file[k].points] for files in shares],
        )


def _shares(table: TableSegment, counts: Ints, borders: list[int]) -> list[TableSegment]:
    """Each bucket's rows in one task's file."""
    sizes = np.add.reduceat(counts, borders[:-1]).tolist()
    starts = itertools.accumulate(sizes, initial=0)
    return [table._replace(start=start, points=size) for start, size in zip(starts, sizes, strict=False)]


def _round(journal: Journal, buckets: Sequence[Bucket], stage: str) -> Iterator[Bucket]:
    names = (f"{stage.replace(' ', '-')}-{k}" for k in itertools.count())

    def plan(bucket: Bucket, strand: list[Segment]) -> list[_Spread]:
        binning = bucket.lattice, bucket.occupied.start, bucket.shift
        return [_Spread(next(names), *binning, batch) for batch in _batches(strand, bucket.most)]

    plans = [[plan(bucket, strand) for strand in bucket.strands] for bucket in buckets]
    tasks = [task for strands in plans for strand in strands for task in strand]
    results = iter(journal.map(stage, _spread, tasks, lambda _: "sorting points", journal.points))
    for bucket, strands in zip(buckets, plans, strict=True):
        yield from _divide(bucket, [[next(results) for _ in strand] for strand in strands])


def _whole(number: int, group: Group) -> Bucket:
    lattice = Lattice.around(group.low, group.high, "input.coords")
    most = BUCKET_BYTES // (8 * group.width)
    keys = range(lattice.key_count)
    return Bucket(number, lattice, keys.start, keys.stop, keys, group.points, most, group.strands)


def into_buckets(journal: Journal, groups: Sequence[Group], stage: str) -> list[Bucket]:
    """All groups' buckets, by group and then by key."""
    buckets, rounds = [_whole(number, group) for number, group in enumerate(groups)], itertools.count(1)
    while large := [bucket for bucket in buckets if bucket.needs_dividing]:
        buckets = [bucket for bucket in buckets if not bucket.needs_dividing]
        buckets += _round(journal, large, f"{stage} {next(rounds)}")
    return sorted(buckets, key=lambda bucket: (bucket.group, bucket.first_key))
