"""What the index stage gives to the later ones."""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.pipeline.stages.index.groups import Field, TableSegment
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import Tree
from rbfpipe.rbf.trend import Trend, take_off
from rbfpipe.space.hull import Hull
from rbfpipe.store.files.folder import Folder

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Basins


@dataclass(frozen=True)
class StoredIndex:
    """A group's points in scratch, in lattice order, with the top of their tree."""

    fields: list[Field]
    scanned: int  # points before reducing and merging
    used: int  # and after. In a window, both count only the step's own
    lattice: Lattice
    top: Tree
    folder: Folder
    tables: list[TableSegment]
    starts: Ints  # the number of each table's first point, and the total
    hull: Hull | None
    repeats: Floats  # (fields, 2): the squared deviations among merged points, and their degrees of freedom
    basins: "Basins | None"
    measured: "StoredIndex | None" = None  # the points that masks go by, if these are blocks or have times
    holds_trends: bool = False  # the fields' trends are in the files, and come off as those are read

    @property
    def points(self) -> int:
        return int(self.starts[-1])

    @property
    def trends(self) -> dict[int, Trend]:
        return {field.first: field.trend for field in self.fields if field.trend}

    def last_columns(self, count: int) -> Ints:
        """Those of so many covariates, counted from the first value column."""
        return self.top.rows.shape[1] - self.lattice.dim - 1 + np.arange(-count, 0)

    def without(self, trends: Sequence[Trend]) -> "StoredIndex":
        """With one trend taken off each field."""
        fields = [field._replace(trend=trend) for field, trend in zip(self.fields, trends, strict=True)]
        stored = replace(self, fields=fields, top=copy.deepcopy(self.top), holds_trends=True)
        for rows in stored.top.rows, *stored.top.summaries.swapaxes(0, 1):
            take_off(rows, self.lattice.dim, stored.trends)
        return stored

    def spans(self, most: int) -> list[range]:
        """The points' numbers, cut into even runs of at most `most`."""
        borders = np.linspace(0, self.points, math.ceil(self.points / most) + 1).astype(int)
        return [range(*pair) for pair in itertools.pairwise(borders.tolist())]

    def rows(self, span: range) -> Floats:
        """The points with these numbers."""
        rows = np.empty((len(span), self.top.rows.shape[1]))
        self._read(np.array([span.start]), np.array([len(span)]), rows)
        return rows

    def open(self, most: int) -> Index:
        """An index for one thread, which holds at most about `most` points at a time."""
        return Index(self.top, self.lattice, self._read, most, self.basins)

    def _read(self, starts: Ints, counts: Ints, out: Floats) -> None:
        """Fill `out` with ascending blocks, or with one run of points, which may span several files."""
        if len(starts) == 1:
            borders = np.unique(np.clip(self.starts, starts[0], starts[0] + counts[0]))
            starts, counts = borders[:-1], np.diff(borders)
        parts, places = np.searchsorted(self.starts, starts, side="right") - 1, np.cumsum(counts) - counts
        for part in np.unique(parts):
            mine = parts == part
            runs = np.column_stack([starts[mine] - self.starts[part], counts[mine]])
            self.tables[part].read_runs(self.folder, runs, out[places[mine][0] :][: counts[mine].sum()])
        if self.holds_trends:
            take_off(out, self.lattice.dim, self.trends)
