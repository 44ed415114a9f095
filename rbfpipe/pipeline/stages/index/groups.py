"""Fields that can share one index and its factorisations.

A *field* is one value at one time step. Each is fitted as if it were alone, but fields with the very same
points form a *group*, whose table of points has a column for each, or two for an angle. Any covariates
are its last columns.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.pipeline.clock import HOUR, Clock
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.stages.runs import FileColumns, Run
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.rbf.transforms import Quantity, Transform
from rbfpipe.rbf.trend import Trend
from rbfpipe.space import Space
from rbfpipe.store import Folder

MOST_FIELDS = 32  # in a group; more would save little time, and cost memory


class Field(NamedTuple):
    time: int
    value: int
    first: int  # of its columns in the group's table, counted from the first value column
    width: int
    trend: Trend | None = None  # on the covariates, once it has been taken off

    @property
    def columns(self) -> Ints:
        return np.arange(self.first, self.first + self.width)


def side_by_side(fields: Iterable[Field]) -> list[Field]:
    """The fields, placed one after another in a table."""
    placed: list[Field] = []
    for field in fields:
        placed.append(field._replace(first=placed[-1].first + placed[-1].width if placed else 0))
    return placed


def quantities_of(fields: Iterable[Field], transforms: Sequence[Transform]) -> list[Quantity]:
    return [Quantity(field.columns, transforms[field.value], field.trend) for field in fields]


def class_columns(fields: Iterable[Field], config: Config) -> list[int]:
    """The columns of the fields that hold classes."""
    is_class = [config.method.for_value(name).kernel == NEAREST for name in config.input.values]
    return [field.first for field in fields if is_class[field.value]]


def own_rows(config: Config, space: Space, rows: Floats) -> Flags:
    """Those that their step counts and reports. In a window, the others are other steps' own."""
    if space.time_scale is None:
        return np.ones(len(rows), bool)
    return Clock.of(config.input).is_own(rows[:, space.fit_dim - 1], space.time_scale)


def _scaled(since_slice: Any, lag: int, time_scale: float) -> Any:
    """The time coordinate of the fit."""
    return (since_slice + lag) * (time_scale / HOUR) + 0.0


class ScanSegment(NamedTuple):
    """Some values of a scanned run, in the rows where they are present."""

    file: str
    file_rows: int
    start: int
    rows: int
    points: int
    dim: int  # columns of the positions
    keys: range  # those of them that order the points; any later ones follow the variance
    values: tuple[int, ...]  # places among the file's columns
    variance: int | None
    lag: int
    time_scale: float | None

    @property
    def width(self) -> int:
        return self.dim - self.keys.start + 1 + len(self.values)

    def read(self, folder: Folder) -> Floats:
        columns = [*self.values, *([] if self.variance is None else [self.variance])]
        flat = np.empty(self.rows * (self.dim + len(columns)))
        starts = [self.start * self.dim, *(self.file_rows * (self.dim + k) + self.start for k in columns)]
        sizes = [self.rows * self.dim, *[self.rows] * len(columns)]
        folder.read_into(self.file, 8 * np.column_stack([starts, sizes]), flat)
        positions, rest = flat[: sizes[0]].reshape(self.rows, -1).T, flat[sizes[0] :].reshape(-1, self.rows)
        if self.time_scale is not None:
            positions[-1] = _scaled(positions[-1], self.lag, self.time_scale)
        variance = np.broadcast_to(1.0, self.rows) if self.variance is None else rest[-1]
        table = np.column_stack(
            [
                *positions[self.keys.start : self.keys.stop],
                variance,
                *positions[self.keys.stop :],
                *rest[: len(self.values)],
            ]
        )
        return table if self.points == self.rows else table[np.isfinite(rest[0])]


class TableSegment(NamedTuple):
    """Consecutive rows of a table of points in scratch."""

    file: str
    start: int
    points: int
    width: int
    ones: int | None = None  # a column that holds only those, and is not in the file

    def read(self, folder: Folder) -> Floats:
        table = np.empty((self.points, self.width))
        self.read_runs(folder, np.array([[0, self.points]]), table)
        return table

    def read_runs(self, folder: Folder, runs: Ints, out: Floats) -> None:
        """Fill `out` with some of the rows. Each run is its first row and its length."""
        stored = out if self.ones is None else np.empty((len(out), self.width - 1))
        folder.read_into(self.file, (runs + np.array([self.start, 0])) * 8 * stored.shape[1], stored)
        if self.ones is not None:
            out[:, self.ones] = 1.0
            _copy_columns(stored[:, : self.ones], out[:, : self.ones])
            _copy_columns(stored[:, self.ones :], out[:, self.ones + 1 :])


def _copy_columns(source: Floats, out: Floats) -> None:
    """Each row moves as one item, which is several times faster than NumPy's loop over a short row."""
    if source.shape[1]:
        row = np.dtype((np.void, 8 * source.shape[1]))
        out.view(row)[:] = source.view(row)


def save_points(folder: Folder, file: str, table: Floats, dim: int) -> TableSegment:
    """Write a table of points, less its variances if all are 1: in most jobs, a quarter of the bytes."""
    stored, ones = table, dim if (table[:, dim] == 1).all() else None
    if ones is not None:
        stored = np.empty((len(table), table.shape[1] - 1))
        _copy_columns(table[:, :dim], stored[:, :dim])
        _copy_columns(table[:, dim + 1 :], stored[:, dim:])
    folder.write(file, stored, durable=False)
    return TableSegment(file, 0, len(table), table.shape[1], ones)


Segment = ScanSegment | TableSegment


@dataclass(frozen=True)
class Group:
    """`strands` each list all the group's points, with the columns of some of its fields, in order."""

    fields: list[Field]
    strands: list[list[Segment]]
    points: int
    low: Floats
    high: Floats

    @property
    def width(self) -> int:
        """Of its whole table."""
        shared = len(self.low) + 1
        return shared + sum(strand[0].width - shared for strand in self.strands)


class Written(NamedTuple):
    """Some of a new group's points, as a task left them in scratch."""

    segments: list[Segment]  # one for each strand
    low: Floats
    high: Floats


def write_table(folder: Folder, file: str, table: Floats, dim: int) -> Written:
    return Written([save_points(folder, file, table, dim)], *bounds(table, dim))


def group_of(fields: Iterable[Field], written: Sequence[Written]) -> Group:
    segments, lows, highs = zip(*written, strict=True)
    strands = [list(strand) for strand in zip(*segments, strict=True)]
    points = sum(segment.points for segment in strands[0])
    return Group(side_by_side(fields), strands, points, np.min(lows, axis=0), np.max(highs, axis=0))


def with_columns(strand: Sequence[Segment], columns: Iterable[int]) -> list[Segment]:
    """A scanned strand with further columns of its files."""
    return [s._replace(values=(*s.values, *columns)) for s in strand if isinstance(s, ScanSegment)]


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


def _strands(
    runs: Sequence[Run], layout: FileColumns, keys: range, time_scale: float | None
) -> Iterator[tuple[tuple, Group]]:
    """One time step's groups, each of one strand, with what identifies its points."""
    for values in _values_with_same_rows(runs):
        found = [(run, support) for run in runs if (support := run.supports[values[0]])]
        if not found:
            continue
        boxes = np.array([(s.low, s.high) for _, s in found])
        for box, (run, _) in zip(boxes, found, strict=True) if time_scale is not None else ():
            box[:, -1] = _scaled(box[:, -1], run.lag, time_scale or 0.0)
        low, high, points = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), sum(s.points for _, s in found)
        digest = sum(s.digest * (2 * hash((run.lag,)) + 1) for run, s in found) % 2**64
        columns = tuple(k for value in values for k in layout.values[value])
        variance = layout.variances.get(values[0])
        segments: list[Segment] = [
            ScanSegment(*run[:4], s.points, len(low), keys, columns, variance, run.lag, time_scale)
            for run, s in found
        ]
        fields = side_by_side(Field(runs[0].time, value, 0, len(layout.values[value])) for value in values)
        yield (points, digest, *low, *high), Group(fields, [segments], points, low[keys], high[keys])


def group_fields(
    job: Job, runs: Iterable[Run], by_block: bool = False, across_steps: bool = True
) -> list[Group]:
    """The groups, with their points ordered by position, or else by their block of `input.reduce`."""
    blocks, layout = job.space.free_dim if job.config.input.reduce else 0, FileColumns.of(job.config)
    keys, steps = range(blocks) if by_block else range(blocks, blocks + job.space.fit_dim), defaultdict(list)
    for run in runs:
        steps[run.time].append(run)
    groups: list[Group] = []
    open_groups: dict[tuple, Group] = {}
    for time in sorted(steps):
        for identity, strand in _strands(steps[time], layout, keys, job.space.time_scale):
            group = open_groups.get(identity) if across_steps else None
            if group and len(group.fields) + len(strand.fields) <= MOST_FIELDS:
                group.fields[:] = side_by_side(group.fields + strand.fields)
                group.strands.extend(strand.strands)
            else:
                groups.append(strand)
                open_groups[identity] = strand
    for group in groups if layout.covariates else ():
        group.strands[-1] = with_columns(group.strands[-1], layout.covariates)
    return groups
