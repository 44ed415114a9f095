"""Fields that can share one index and its factorisations.

Each field is fitted as if it were alone. But fields with the very same points form a *group*, whose table of
points has the columns of them all.

The time steps of a fixed mesh are such a group, and yet each step has its own rows in the scanned files. So a
group is read in *strands*. Each strand lists all the group's points, with the columns of some of its fields.
Once each strand is sorted, they can be put side by side.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.digests import chained
from rbfpipe.model.fields import Census, Field, side_by_side
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.stages.index.segments import (
    Scaling,
    ScanSegment,
    Segment,
    Selection,
    TableSegment,
)
from rbfpipe.pipeline.stages.runs import FileLayout, Run, Support
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.points.lattice import Lattice

MOST_FIELDS = 32  # in a group; more would save little time, and cost memory


@dataclass(frozen=True)
class Group:
    fields: list[Field]
    columns: Columns  # of its whole table. What follows the values comes with the last strand
    strands: list[list[Segment]]
    low: Floats  # the bounds of its positions
    high: Floats

    @property
    def points(self) -> int:
        return sum(segment.points for segment in self.strands[0])

    @property
    def width(self) -> int:
        """The numbers in one row of its whole table."""
        shared = self.columns.first_data_column
        return shared + sum(strand[0].width - shared for strand in self.strands)

    @property
    def lattice(self) -> Lattice:
        return Lattice.around(self.low, self.high, "input.coords")


class Written(NamedTuple):
    """Some of a new group's points, as one task left them in scratch."""

    segments: list[TableSegment]  # one for each strand
    low: Floats
    high: Floats


def group_of(fields: Iterable[Field], columns: Columns, written: Sequence[Written]) -> Group:
    """The group of all that some tasks wrote."""
    written = [part for part in written if part.segments[0].points]
    strands: list[list[Segment]] = [
        list(strand) for strand in zip(*(part.segments for part in written), strict=True)
    ]
    low = np.min([part.low for part in written], axis=0)
    high = np.max([part.high for part in written], axis=0)
    return Group(side_by_side(fields), columns, strands, low, high)


class _Identity(NamedTuple):
    """Strands for which this is equal have the same points."""

    points: int
    digest: int
    bounds: tuple[float, ...]


@dataclass(frozen=True)
class Grouper:
    """Makes groups of scanned runs, which `runs_of_steps` has given to their steps."""

    layout: FileLayout
    values: Sequence[ValueSettings]
    clock: Clock
    scaling: Scaling
    by_block: bool = False  # see `Selection`
    ranked: bool = False  # likewise. Steps then share a group only if their points are in the same order
    with_lines: bool = False
    with_groups: bool = False  # of `input.group`, if the job has any

    def across_steps(self, runs: Iterable[Run]) -> list[Group]:
        """The fewest groups. Time steps that have the same points share one."""
        groups: list[Group] = []
        latest_with: dict[_Identity, int] = {}  # the place of the group that takes more of these points
        for identity, strand in self._strands(runs):
            place = latest_with.get(identity)
            if place is None or len(groups[place].fields) + len(strand.fields) > MOST_FIELDS:
                latest_with[identity] = len(groups)
                groups.append(strand)
            else:
                group = groups[place]
                fields = side_by_side(group.fields + strand.fields)
                groups[place] = replace(group, fields=fields, strands=group.strands + strand.strands)
        return [self._completed(group) for group in groups]

    def within_steps(self, runs: Iterable[Run]) -> list[Group]:
        """Groups that each hold one time step, and so have a single strand."""
        return [self._completed(strand) for _, strand in self._strands(runs)]

    def of_one_value(self, runs: Sequence[Run], value: int) -> Group:
        """From the runs of one time step."""
        _, strand = self._strand(runs, [value])
        return self._completed(strand)

    def of_missing(self, runs: Sequence[Run], value: int) -> Group | None:
        """The positions that lack a value, in the runs of one time step. The group has no fields."""
        layout = self.layout
        selection = Selection(layout, (layout.values[value][0],), None, self.scaling, is_missing=True)
        parts = [(run, support) for run in runs if (support := run.missing[value])]
        if not parts:
            return None
        segments, low, high = self._segments(parts, selection)
        return Group([], Columns(layout.dim), [segments], low[layout.block_dim :], high[layout.block_dim :])

    def _strands(self, runs: Iterable[Run]) -> Iterator[tuple[_Identity, Group]]:
        """For each time step and slice, a group of one strand for each set of values with the same rows."""
        by_step = defaultdict(list)
        for run in runs:
            by_step[run.time, run.slice].append(run)
        for step in sorted(by_step):
            own = by_step[step]
            presences = (
                tuple(support and support.same_as for support in supports)
                for supports in zip(*(run.supports for run in own), strict=True)
            )
            for values in places_by_key(presences).values():
                if any(run.supports[values[0]] for run in own):
                    for first in range(0, len(values), MOST_FIELDS):
                        yield self._strand(own, values[first : first + MOST_FIELDS])

    def _strand(self, runs: Sequence[Run], values: list[int]) -> tuple[_Identity, Group]:
        layout = self.layout
        data = tuple(column for value in values for column in layout.values[value])
        selection = Selection(
            layout, data, layout.variances.get(values[0]), self.scaling, self.by_block, self.ranked
        )
        parts = [(run, support) for run in runs if (support := run.supports[values[0]])]
        segments, low, high = self._segments(parts, selection)
        # The same stretch at another lag is other points. An odd factor loses no bit of the digest.
        digests = [support.digest * (2 * hash((run.lag,)) + 1) for run, support in parts]
        digest = functools.reduce(chained, digests) if self.ranked else sum(digests)
        # Fields share a set only if they are also missing at the same places, where those matter.
        digest -= sum(lacking.digest for run in runs if run.missing and (lacking := run.missing[values[0]]))
        identity = _Identity(sum(segment.points for segment in segments), digest % 2**64, (*low, *high))

        fields = side_by_side(self._field(runs, value) for value in values)
        sorted_by = slice(layout.block_dim) if self.by_block else slice(layout.block_dim, None)
        return identity, Group(fields, Columns(selection.dim), [segments], low[sorted_by], high[sorted_by])

    def _segments(
        self, parts: Sequence[tuple[Run, Support]], selection: Selection
    ) -> tuple[list[Segment], Floats, Floats]:
        """With the bounds of their block numbers and positions."""
        segments: list[Segment] = []
        corners, before = [], 0
        for run, support in parts:
            segments.append(
                ScanSegment(
                    run.file,
                    run.file_rows,
                    run.start,
                    run.rows,
                    run.lag,
                    support.points,
                    selection,
                    run.mesh,
                    before,
                )
            )
            before += support.points
            corners.append(np.array([support.low, support.high]))
            self.scaling.apply(corners[-1][:, self.layout.block_dim :], run.lag)
        return segments, np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))

    def _field(self, runs: Sequence[Run], value: int) -> Field:
        is_owned = self.clock.is_own(np.array([run.lag for run in runs]))
        owned, ranges = 0, []
        for run, run_is_owned in zip(runs, is_owned, strict=True):
            if support := run.supports[value]:
                owned += support.points if run_is_owned else 0
                ranges.append(run.ranges[value])
        census = Census(owned, min(low for low, _ in ranges), max(high for _, high in ranges))
        return Field.as_read(runs[0].label(value), self.values[value], census)

    def _completed(self, group: Group) -> Group:
        """With the covariates, and the columns of groups and lines if wanted, added to its last strand."""
        following = list(self.layout.covariates)
        has_group = False
        if self.with_groups and self.layout.group is not None:
            following.append(self.layout.group)
            has_group = True
        if self.with_lines and self.layout.line is not None:
            following.append(self.layout.line)
        if not following:
            return group
        last: list[Segment] = []
        for segment in group.strands[-1]:
            assert isinstance(segment, ScanSegment)
            selection = segment.selection._replace(data=(*segment.selection.data, *following))
            last.append(segment._replace(selection=selection))
        columns = Columns(group.columns.dim, len(self.layout.covariates), self.with_lines, has_group)
        return replace(group, columns=columns, strands=[*group.strands[:-1], last])
