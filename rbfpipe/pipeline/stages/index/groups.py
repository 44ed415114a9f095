"""Fields that can share one index and its factorisations.

A *field* is one value at one time step. Each is fitted as if it were alone, but fields with the very same
points form a *group*, whose table of points has one column for each.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.pipeline.stages.scan import Run
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.store import Folder

MOST_FIELDS = 32  # in a group; more would save little time, and cost memory


class Field(NamedTuple):
    time: int
    value: int


class ScanSegment(NamedTuple):
    """Some values of a scanned run, in the rows where they are present."""

    file: str
    file_rows: int
    start: int
    rows: int
    points: int
    dim: int  # columns of the positions, which begin with `key_dim` that order the points
    key_dim: int
    values: tuple[int, ...]  # places among the file's columns
    variance: int | None

    def read(self, folder: Folder) -> Floats:
        columns = [*self.values, *([] if self.variance is None else [self.variance])]
        flat = np.empty(self.rows * (self.dim + len(columns)))
        starts = [self.start * self.dim, *(self.file_rows * (self.dim + k) + self.start for k in columns)]
        sizes = [self.rows * self.dim, *[self.rows] * len(columns)]
        folder.read_into(self.file, 8 * np.column_stack([starts, sizes]), flat)
        positions, rest = flat[: sizes[0]].reshape(self.rows, -1).T, flat[sizes[0] :].reshape(-1, self.rows)
        variance = np.broadcast_to(1.0, self.rows) if self.variance is None else rest[-1]
        table = np.column_stack(
            [*positions[: self.key_dim], variance, *positions[self.key_dim :], *rest[: len(self.values)]]
        )
        return table if self.points == self.rows else table[np.isfinite(rest[0])]


class TableSegment(NamedTuple):
    """Consecutive rows of a table of points in scratch."""

    file: str
    start: int
    points: int
    width: int

    def read(self, folder: Folder) -> Floats:
        table = np.empty((self.points, self.width))
        folder.read_into(self.file, [(8 * self.start * self.width, table.nbytes)], table)
        return table


Segment = ScanSegment | TableSegment


@dataclass(frozen=True)
class Group:
    """`strands` each list all the group's points, with the columns of some of its fields, in order."""

    fields: list[Field]
    strands: list[list[Segment]]
    points: int
    low: Floats
    high: Floats


def read_segments(folder: Folder, segments: Sequence[Segment]) -> Floats:
    tables = [segment.read(folder) for segment in segments]
    return tables[0] if len(tables) == 1 else np.concatenate(tables)


def _values_with_same_rows(runs: Sequence[Run]) -> Iterator[tuple[int, ...]]:
    together = defaultdict(list)
    for value in range(len(runs[0].supports)):
        supports = (run.supports[value] for run in runs)
        together[tuple(support and support.twin for support in supports)].append(value)
    for values in together.values():
        for first in range(0, len(values), MOST_FIELDS):
            yield tuple(values[first : first + MOST_FIELDS])


def _strands(runs: Sequence[Run], config: InputConfig, key_dim: int) -> Iterator[tuple[tuple, Group]]:
    """One time step's groups, each of one strand, with what identifies its points."""
    with_sigma = [k for k, name in enumerate(config.values) if name in config.sigma]
    for values in _values_with_same_rows(runs):
        found = [(run, support) for run in runs if (support := run.supports[values[0]])]
        if not found:
            continue
        low, high = np.min([s.low for _, s in found], axis=0), np.max([s.high for _, s in found], axis=0)
        points, digest = sum(s.points for _, s in found), sum(s.digest for _, s in found) % 2**64
        variance = len(config.values) + with_sigma.index(values[0]) if values[0] in with_sigma else None
        segments: list[Segment] = [
            ScanSegment(*run[:4], s.points, len(low), key_dim, values, variance) for run, s in found
        ]
        fields = [Field(runs[0].time, value) for value in values]
        yield (points, digest, *low, *high), Group(fields, [segments], points, low[:key_dim], high[:key_dim])


def group_fields(runs: Iterable[Run], config: InputConfig, key_dim: int) -> list[Group]:
    steps = defaultdict(list)
    for run in runs:
        steps[run.time].append(run)
    groups: list[Group] = []
    open_groups: dict[tuple, Group] = {}
    for time in sorted(steps):
        for identity, strand in _strands(steps[time], config, key_dim):
            group = open_groups.get(identity)
            if group and len(group.fields) + len(strand.fields) <= MOST_FIELDS:
                group.fields.extend(strand.fields)
                group.strands.extend(strand.strands)
            else:
                groups.append(strand)
                open_groups[identity] = strand
    return groups
