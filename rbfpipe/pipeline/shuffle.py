"""Cut groups of any size into buckets: ranges of lattice keys whose points fit in one task.

Each round, a task orders some points by the leading bits of their keys and returns how many fall in each bin.
Bins are then joined into buckets of even size, and a bucket that is still too large goes round again. A task's
file is read by at most about FAN_OUT others, so reads grow in step with the data.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.groups import Group, Segment, TableSegment, read_segments
from rbfpipe.pipeline.journal import Journal
from rbfpipe.rbf.arrays import Ints
from rbfpipe.rbf.lattice import Lattice
from rbfpipe.store import Folder

BUCKET_BYTES = 24 << 20  # a bucket may hold half as much again
FAN_OUT = 256
_BINS = 4096


class Bucket(NamedTuple):
    group: int
    lattice: Lattice
    first_key: int
    stop_key: int
    points: int
    most: int  # points that take BUCKET_BYTES
    strands: list[list[Segment]]

    @property
    def shift(self) -> int:
        """The low bits of a key that do not affect its bin."""
        return max((self.stop_key - self.first_key - 1).bit_length() - (_BINS - 1).bit_length(), 0)


class _Spread(NamedTuple):
    file: str
    lattice: Lattice
    first_key: int
    shift: int
    segments: list[Segment]


def _spread(folder: Folder, task: _Spread) -> tuple[int, Ints]:
    """Write the points in the order of their bins. Returns the table's width and the count in each bin."""
    table = read_segments(folder, task.segments)
    bins = ((task.lattice.keys(table) - task.first_key) >> task.shift).astype(np.uint16)
    folder.write(task.file, table.take(np.argsort(bins, kind="stable"), axis=0), durable=False)
    return table.shape[1], np.bincount(bins, minlength=_BINS).astype(np.int32)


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


def _divide(bucket: Bucket, strands: list[list[tuple[str, int, Ints]]]) -> Iterator[Bucket]:
    """The buckets within `bucket`, given the file, width and bin counts of each strand's tasks."""
    counts = np.sum([counts for _, _, counts in strands[0]], axis=0)
    borders = _borders(counts, max(bucket.most, bucket.points // FAN_OUT))
    files = [
        [
            (file, width, np.cumsum([0, *np.add.reduceat(bins, borders[:-1])]).tolist())
            for file, width, bins in tasks
        ]
        for tasks in strands
    ]
    for k, (first, stop) in enumerate(itertools.pairwise(borders)):
        yield bucket._replace(
            first_key=bucket.first_key + (first << bucket.shift),
            stop_key=min(bucket.first_key + (stop << bucket.shift), bucket.stop_key),
            points=int(counts[first:stop].sum()),
            strands=[
                [
                    TableSegment(file, at[k], at[k + 1] - at[k], width)
                    for file, width, at in tasks
                    if at[k + 1] > at[k]
                ]
                for tasks in files
            ],
        )


def into_buckets(journal: Journal, groups: Sequence[Group], stage: str) -> list[Bucket]:
    """All groups' buckets, by group and then by key."""
    buckets = []
    for number, group in enumerate(groups):
        lattice = Lattice.around(group.low, group.high)
        most = BUCKET_BYTES // (8 * (lattice.dim + 1 + len(group.fields)))
        buckets.append(Bucket(number, lattice, 0, lattice.key_count, group.points, most, group.strands))
    done: list[Bucket] = []
    for round_number in itertools.count(1):
        splits = [b.points > 1.5 * b.most and b.stop_key - b.first_key > 1 for b in buckets]
        done += [bucket for bucket, split in zip(buckets, splits, strict=True) if not split]
        large = list(itertools.compress(buckets, splits))
        if not large:
            break
        names = (f"{stage}-{round_number}-{k}" for k in itertools.count())
        plans = [
            [
                [
                    _Spread(next(names), b.lattice, b.first_key, b.shift, batch)
                    for batch in _batches(strand, b.most)
                ]
                for strand in b.strands
            ]
            for b in large
        ]
        tasks = [task for plan in plans for strand in plan for task in strand]
        results = iter(
            journal.map(f"{stage} {round_number}", _spread, tasks, lambda _: "sorting points", journal.points)
        )
        buckets = [
            smaller
            for bucket, plan in zip(large, plans, strict=True)
            for smaller in _divide(
                bucket, [[(task.file, *next(results)) for task in strand] for strand in plan]
            )
        ]
    return sorted(done, key=lambda bucket: (bucket.group, bucket.first_key))
