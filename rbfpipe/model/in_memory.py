"""Points that are all in memory, as those of an `Interpolator` are. They have no time steps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbfpipe.model.fields import (
    Census,
    Field,
    Label,
    class_numbers,
    data_numbers_of,
    side_by_side,
    subtract_trends,
)
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet, Region, Remainder, Saved
from rbfpipe.model.settings import ValueSettings
from rbfpipe.rbf.cleaning.levelling import Levels
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.points.tree import summarise


@dataclass(frozen=True, kw_only=True)
class PointsInMemory(PointSet):
    @classmethod
    def of(cls, index: Index, fields: list[Field], columns: Columns, geometry: Geometry) -> "PointsInMemory":
        return cls(
            fields=fields,
            columns=columns,
            space=geometry.space,
            lattice=index.lattice,
            top=index.top,
            basins=index.basins,
            owned=index.count,
        )

    @cached_property
    def _index(self) -> Index:
        return Index(self.top, self.lattice, basins=self.basins, has_groups=self.columns.has_group)

    def open(self, most: int = 0) -> Index:
        """It loads nothing, so all threads can share it."""
        return self._index

    def detrended(self, fields: list[Field]) -> Self:
        tree = self.top._replace(rows=self.top.rows.copy(), summaries=self.top.summaries.copy())
        subtract_trends(tree.rows, self.columns, fields)
        summarise(tree, 0, len(tree.nodes))
        return replace(self, fields=fields, top=tree)

    def is_owned(self, rows: Floats) -> Flags:
        return np.ones(len(rows), bool)

    def save(self, name: str, rows: Floats) -> Saved:
        return rows

    def load(self, saved: Saved) -> Floats:
        return saved


@dataclass(frozen=True)
class _Table:
    fields: list[Field]
    columns: Columns
    rows: Floats
    median_reach: float = 0.0

    def read(self) -> Floats:
        return in_lattice_order(Lattice.around(*bounds(self.rows, self.columns.dim)), self.rows)[0]

    def scaled(self, geometry: Geometry) -> "_Table":
        if all(factor == 1 for factor in geometry.space.axis_scale):
            return self
        rows = self.rows.copy()
        self.columns.positions(rows)[:] *= geometry.space.axis_scale
        return replace(self, rows=rows)

    def without_lines(self) -> "_Table":
        if not self.columns.has_line:
            return self
        rows = self.columns.without_line(self.rows)
        return _Table(self.fields, self.columns._replace(has_line=False), rows)

    def without_groups(self) -> "_Table":
        numbers = self.columns.group_numbers(len(data_numbers_of(self.fields)))
        rows = np.delete(self.rows, [self.columns.first_data_column + number for number in numbers], axis=1)
        return _Table(self.fields, self.columns._replace(has_group=False), np.ascontiguousarray(rows))


@dataclass(frozen=True)
class RawPointsInMemory:
    """One table for each group of fields that are present at the same points. The positions are unscaled."""

    tables: list[_Table]
    merge_distance: float | None  # None is automatic

    @classmethod
    def of(
        cls,
        settings: Sequence[ValueSettings],
        positions: Floats,
        variances: Floats,
        values: Floats,
        is_present: Flags,
        covariates: Floats,
        groups: Floats | None,
        lines: Floats | None,
        merge_distance: float | None,
    ) -> "RawPointsInMemory":
        """`values` and `is_present` have a column for each value. `groups` and `lines` are 0 for none."""
        columns = Columns(
            positions.shape[1], covariates.shape[1], has_line=lines is not None, has_group=groups is not None
        )
        after_values = [part for part in (covariates, groups, lines) if part is not None]
        tables = []
        for numbers in places_by_key(flags.tobytes() for flags in is_present.T).values():
            kept = is_present[:, numbers[0]]
            census = Census(points=int(kept.sum()))
            fields = [_field(number, settings[number], census, values[:, number], kept) for number in numbers]
            fitted = [settings[number].as_fitted(values[:, number]) for number in numbers]
            rows = columns.table(positions, variances, *fitted, *after_values)
            tables.append(_Table(side_by_side(fields), columns, rows if kept.all() else rows[kept]))
        return cls(tables, merge_distance)

    @property
    def columns(self) -> Columns:
        return self.tables[0].columns

    def sizes(self) -> dict[Label, int]:
        return {field.label: len(table.rows) for table in self.tables for field in table.fields}

    def extents(self, geometry: Geometry) -> Floats:
        corners = np.concatenate([bounds(table.rows, self.columns.dim) for table in self.tables])
        return np.ptp(corners, axis=0) * geometry.space.axis_scale

    def only(self, labels: Collection[Label], purpose: str) -> "RawPointsInMemory":
        tables = []
        for table in self.tables:
            if fields := [field for field in table.fields if field.label in labels]:
                rows = table.columns.with_values(table.rows, data_numbers_of(fields))
                tables.append(_Table(side_by_side(fields), table.columns, rows))
        return RawPointsInMemory(tables, merge_distance=None)

    def without_groups(self) -> "RawPointsInMemory":
        return replace(self, tables=[table.without_groups() for table in self.tables])

    def regions(self, geometry: Geometry) -> list[list[Region]]:
        return [[table.scaled(geometry)] for table in self.tables]

    def without_offsets(self, levels: Mapping[Label, Levels]) -> "RawPointsInMemory":
        levelled = []
        for table in self.tables:
            rows = table.rows.copy()
            for field in table.fields:
                offsets = levels[field.label].offsets_of(table.columns.lines(rows))
                field.numbers_in(rows, table.columns)[:] -= offsets[:, None]
            levelled.append(replace(table, rows=rows))
        return replace(self, tables=levelled)

    def index(self, geometry: Geometry) -> list[PointSet]:
        tables = (table.without_lines().scaled(geometry) for table in self.tables)
        return [_indexed(table, geometry, self.merge_distance) for table in tables]

    def index_remainders(self, geometry: Geometry, remainders: Sequence[Remainder]) -> list[PointSet]:
        tables = (
            _Table(side_by_side(one.fields), one.source.columns, np.concatenate(one.tables))
            for one in remainders
        )
        return [_indexed(table, geometry, merge_distance=0.0) for table in tables]


def _field(number: int, settings: ValueSettings, census: Census, values: Floats, is_present: Flags) -> Field:
    if settings.clips_locally:  # nothing else needs the range
        present = values[is_present]
        census = census._replace(lowest=float(present.min()), highest=float(present.max()))
    return Field.as_read(Label(0, number), settings, census)


def _indexed(table: _Table, geometry: Geometry, merge_distance: float | None) -> PointsInMemory:
    dim, classes = table.columns.dim, class_numbers(table.fields, table.columns)
    index = index_in_memory(table.rows, dim, merge_distance, classes, geometry.barriers)
    return PointsInMemory.of(index, table.fields, table.columns, geometry)
