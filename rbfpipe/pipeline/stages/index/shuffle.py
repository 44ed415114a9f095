"""Cut groups of any size into *buckets*: ranges of lattice keys whose points fit in one task.

In each round, tasks order some points by the leading bits of their keys, which is their *bin*, and return how
many fall in each bin. Neighbouring bins are then joined into buckets of even size. A bucket that is still too
large goes round again. A task's file is read by at most about FAN_OUT later tasks, so the number of reads
grows only in step with the data.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group
from rbfpipe.pipeline.stages.index.segments import Segment, TableSegment, read_segments, save_points
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.store import Folder

BUCKET_BYTES = 24 << 20  # what a bucket should hold
_OVERFULL = 1.5  # one that holds more than this many times as much is divided
FAN_OUT = 256  # about the most buckets into which one is divided in a round
_BIN_BITS = 12
_BINS = 1 << _BIN_BITS


class Bucket(NamedTuple):
    lattice: Lattice
    first_key: int  # a group's buckets share out all the keys of its lattice, with no gap
    stop_key: int
    occupied: range  # the keys that may have points. The next round cuts only these into bins
    points: int
    capacity: int  # the points that take BUCKET_BYTES
    strands: list[list[Segment]]

    @property
    def shift(self) -> int:
        """How many low bits of a key do not affect its bin."""
        return max((len(self.occupied) - 1).bit_length() - _BIN_BITS, 0)

    @property
    def needs_dividing(self) -> bool:
        return self.points > _OVERFULL * self.capacity and len(self.occupied) > 1

    def first_key_of_bin(self, number: int) -> int:
        return self.occupied.start + (int(number) << self.shift)


class _Binning(NamedTuple):
    """The task of ordering some segments by bin."""

    file: str
    lattice: Lattice
    first_key: int  # of bin 0
    shift: int
    segments: list[Segment]


class _Binned(NamedTuple):
    table: TableSegment  # in the order of the bins
    counts: Ints  # the points in each bin


def into_buckets(journal: Journal, groups: Sequence[Group], stage: str) -> list[list[Bucket]]:
    """Each group's buckets, in the order of their keys."""
    by_group = [[_whole(group)] for group in groups]
    for round_number in itertools.count(1):
        large = [bucket for buckets in by_group for bucket in buckets if bucket.needs_dividing]
        if not large:
            break
        divided = iter(_divide_all(journal, large, f"{stage} {round_number}"))
        for place, buckets in enumerate(by_group):
            by_group[place] = []
            for bucket in buckets:
                by_group[place] += next(divided) if bucket.needs_dividing else [bucket]
    return by_group


def _whole(group: Group) -> Bucket:
    lattice = group.lattice
    return Bucket(
        lattice,
        first_key=0,
        stop_key=lattice.key_count,
        occupied=range(lattice.key_count),
        points=group.points,
        capacity=BUCKET_BYTES // (8 * group.width),
        strands=group.strands,
    )


def _divide_all(journal: Journal, buckets: Sequence[Bucket], stage: str) -> list[list[Bucket]]:
    """One round. Returns what became of each bucket."""
    file_names = (f"{stage.replace(' ', '-')}-{number}" for number in itertools.count())

    def tasks_of(bucket: Bucket, strand: list[Segment]) -> list[_Binning]:
        return [
            _Binning(next(file_names), bucket.lattice, bucket.occupied.start, bucket.shift, batch)
            for batch in _batches(strand, bucket.capacity)
        ]

    plans = [[tasks_of(bucket, strand) for strand in bucket.strands] for bucket in buckets]
    tasks = [task for plan in plans for strand_tasks in plan for task in strand_tasks]
    results = iter(journal.map(stage, _bin, tasks, lambda _: "sorting points", journal.points))
    return [
        list(_divide(bucket, [[next(results) for _ in strand_tasks] for strand_tasks in plan]))
        for bucket, plan in zip(buckets, plans, strict=True)
    ]


def _batches(segments: list[Segment], most: int) -> list[list[Segment]]:
    """Consecutive segments that hold about `most` points together."""
    batches: dict[int, list[Segment]] = {}
    total = 0
    for segment in segments:
        total += segment.points
        batches.setdefault((total - 1) // most, []).append(segment)
    return list(batches.values())


def _bin(folder: Folder, task: _Binning) -> _Binned:
    table = read_segments(folder, task.segments)
    bins = ((task.lattice.keys(table) - task.first_key) >> task.shift).astype(np.uint16)
    table = table.take(np.argsort(bins, kind="stable"), axis=0)
    saved = save_points(folder, task.file, table, task.lattice.dim)
    return _Binned(saved, np.bincount(bins, minlength=_BINS).astype(np.int32))


def _divide(bucket: Bucket, strands: list[list[_Binned]]) -> Iterator[Bucket]:
    """The buckets that share out this one's keys, given what the tasks of each strand wrote."""
    counts = np.sum([binned.counts for binned in strands[0]], axis=0)
    borders = _borders(counts, max(bucket.capacity, bucket.points // FAN_OUT))
    keys = [bucket.first_key, *map(bucket.first_key_of_bin, borders[1:-1]), bucket.stop_key]
    # By strand, then by task, then by new bucket.
    shares = [[_shares(binned, borders) for binned in strand] for strand in strands]
    for number, (first_bin, stop_bin) in enumerate(itertools.pairwise(borders)):
        filled = first_bin + np.flatnonzero(counts[first_bin:stop_bin])
        yield bucket._replace(
            first_key=keys[number],
            stop_key=keys[number + 1],
            occupied=range(bucket.first_key_of_bin(filled[0]), bucket.first_key_of_bin(filled[-1] + 1)),
            points=int(counts[filled].sum()),
            strands=[[task[number] for task in strand if task[number].points] for strand in shares],
        )


def _borders(counts: Ints, most: int) -> list[int]:
    """The bins at which buckets of at most `most` points begin, and then the number of bins."""
    borders, held = [0], 0
    for number in np.flatnonzero(counts).tolist():
        if held and held + counts[number] > most:
            borders.append(number)
            held = 0
        held += counts[number]
    return [*borders, len(counts)]


def _shares(binned: _Binned, borders: list[int]) -> list[TableSegment]:
    """Each new bucket's rows in one task's file."""
    sizes = np.add.reduceat(binned.counts, borders[:-1]).tolist()
    starts = itertools.accumulate(sizes[:-1], initial=0)
    return [
        binned.table._replace(start=start, points=size) for start, size in zip(starts, sizes, strict=True)
    ]
