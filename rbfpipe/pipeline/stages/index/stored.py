"""Indexed points that lie in scratch, and are loaded as searches reach them."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbfpipe.model.fields import Field, subtract_trends
from rbfpipe.model.points import PointSet
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.stages.index.groups import Written
from rbfpipe.pipeline.stages.index.segments import TableSegment, save_points
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.rbf.points.tree import COUNT, FIRST, KIND, MEAN, STUB, summarise
from rbfpipe.space import Space
from rbfpipe.store import Folder


def owned_rows(clock: Clock, space: Space, rows: Floats) -> Flags:
    """Which points their step owns. With no time window, it owns them all."""
    if space.time_scale is None:
        return np.ones(len(rows), bool)
    return clock.is_own(Columns(space.fit_dim).positions(rows)[:, -1], space.time_scale)


@dataclass(frozen=True, kw_only=True)
class StoredPoints(PointSet):
    folder: Folder
    tables: list[TableSegment]  # together they hold the points in lattice order
    clock: Clock
    files_have_trends: bool = False  # if so, the fields' trends are taken off as the files are read
    pooled: tuple[tuple[float, PointSet], ...] = ()  # each `pooling` of the fields, with its points

    def open(self, most: int = 0) -> Index:
        index = Index(self.top, self.lattice, self._read, most, self.basins, self.columns.has_group)
        index.pooled.update((pooling, points.open(most)) for pooling, points in self.pooled)
        return index

    def detrended(self, fields: list[Field]) -> Self:
        # A straight trend can be taken off the nodes' means as it is off single points.
        top = copy.deepcopy(self.top)
        subtract_trends(top.rows, self.columns, fields)
        subtract_trends(top.summaries, self.columns, fields)
        detrended = replace(self, fields=fields, top=top, files_have_trends=True)
        if any(field.trend and field.trend.bends for field in fields):
            detrended._average_again()
        return detrended

    def _average_again(self) -> None:
        """Set the means of the values in the top of the tree from the points, a block at a time."""
        index, nodes, values = self.open(), self.top.nodes, self.columns.values
        for stub in np.flatnonzero(nodes[:, KIND] == STUB):
            rows = index.rows(nodes[stub, FIRST], nodes[stub, FIRST] + nodes[stub, COUNT])
            values(self.top.summaries[stub, MEAN])[:] = values(rows).mean(axis=0)
        summarise(self.top, 0, len(nodes))

    def is_owned(self, rows: Floats) -> Flags:
        return owned_rows(self.clock, self.space, rows)

    def save(self, name: str, rows: Floats) -> Written:
        dim = self.columns.dim
        low, high = bounds(rows, dim) if len(rows) else np.full((2, dim), np.nan)
        return Written([save_points(self.folder, name, rows, dim)], low, high)

    def load(self, saved: Written) -> Floats:
        return saved.segments[0].read(self.folder)

    @cached_property
    def _table_starts(self) -> Ints:
        """The number of each table's first point, and then the total."""
        return np.cumsum([0, *(table.points for table in self.tables)])

    def _read(self, starts: Ints, counts: Ints, out: Floats) -> None:
        """Fill `out` with spans of points: either blocks in ascending order, or one span of any length."""
        if len(starts) == 1:  # unlike a block, it may run through several tables, so cut it where they meet
            borders = np.unique(np.clip(self._table_starts, starts[0], starts[0] + counts[0]))
            starts, counts = borders[:-1], np.diff(borders)
        table_of_span = np.searchsorted(self._table_starts, starts, side="right") - 1
        filled = 0
        for number in np.unique(table_of_span):
            is_in_table = table_of_span == number
            spans = np.column_stack([starts[is_in_table] - self._table_starts[number], counts[is_in_table]])
            rows = counts[is_in_table].sum()
            self.tables[number].read_spans(self.folder, spans, out[filled : filled + rows])
            filled += rows
        if self.files_have_trends:
            subtract_trends(out, self.columns, self.fields)
