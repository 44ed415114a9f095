"""Segments: consecutive rows of one scratch file, which can be read as a table of points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.clock import HOUR
from rbfpipe.pipeline.stages.runs import FileLayout, OnMesh, Run
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.store import Folder

_NUMBER_BYTES = 8


class Scaling(NamedTuple):
    """What turns scanned positions into fit coordinates. The scan comes before the scales are tuned."""

    factors: tuple[float, ...]  # on each coordinate but time
    time_scale: float | None  # the length of an hour, if time is the last coordinate

    def apply(self, positions: Floats, lag: int) -> None:
        """Scale in place the positions of a stretch of time that begins `lag` nanoseconds after its step."""
        for axis, factor in enumerate(self.factors):
            if factor != 1:
                positions[:, axis] *= factor
        if self.time_scale is not None:  # adding 0 turns −0 into 0
            positions[:, -1] = (positions[:, -1] + lag) * (self.time_scale / HOUR) + 0.0


class Selection(NamedTuple):
    """Which numbers of a scanned file go into a table of points."""

    layout: FileLayout
    data: tuple[int, ...]  # columns of the file. A row is left out if the first of them is missing
    variance: int | None  # its column. With none, every variance is 1
    scaling: Scaling
    # For `input.reduce`. The block numbers then stand in the place of the position, so that sorting brings
    # the points of a block together. The real position is carried along as the first of the data.
    by_block: bool = False
    # For `duplicates: last`. The data then begin with each point's *rank*: its place among its field's
    # points, in the order of the input. Merging uses that up.
    ranked: bool = False
    is_missing: bool = False  # takes the rows that would be left out instead, with 0 for their data

    @property
    def dim(self) -> int:
        return self.layout.block_dim if self.by_block else self.layout.dim

    @property
    def data_width(self) -> int:
        return len(self.data) + (self.layout.dim if self.by_block else 0) + int(self.ranked)


class ScanSegment(NamedTuple):
    """One run of a scanned file."""

    file: str
    file_rows: int
    start: int
    rows: int
    lag: int
    points: int  # the rows in which the selected values are present
    selection: Selection
    mesh: OnMesh | None = None
    first_rank: int = 0

    @property
    def width(self) -> int:
        return Columns(self.selection.dim).first_data_column + self.selection.data_width

    def read(self, folder: Folder) -> Floats:
        selection, layout = self.selection, self.selection.layout
        has_variance = selection.variance is not None
        wanted = [*selection.data, *([] if selection.variance is None else [selection.variance])]
        leading, file_columns = self._numbers(folder, wanted)
        blocks, positions = leading[:, : layout.block_dim], leading[:, layout.block_dim :]
        selection.scaling.apply(positions, self.lag)
        data = file_columns[: len(selection.data)]
        variances = file_columns[-1] if has_variance else np.broadcast_to(1.0, self.rows)
        if selection.ranked:
            ranks = self.first_rank + np.cumsum(np.isfinite(data[0])) - 1
            table = Columns(selection.dim).table(positions, variances, ranks, *data)
        elif selection.by_block:
            table = Columns(selection.dim).table(blocks, variances, positions, *data)
        else:
            table = Columns(selection.dim).table(positions, variances, *data)
        if selection.is_missing:
            return np.nan_to_num(table[~np.isfinite(data[0])], posinf=0, neginf=0)
        return table if self.points == self.rows else table[np.isfinite(data[0])]

    def _numbers(self, folder: Folder, wanted: list[int]) -> tuple[Floats, Floats]:
        """The run's rows in the first part of the file, and a row for each of the wanted columns."""
        layout = self.selection.layout
        if self.mesh:
            positions = np.empty((self.rows, layout.row_width))
            folder.read_into(self.file, [(0, positions.nbytes)], positions)
            return positions, np.stack([read_frame(folder, self, layout, column) for column in wanted])
        starts = [self.start * layout.row_width]
        starts += [layout.column_start(column, self.file_rows) + self.start for column in wanted]
        sizes = [self.rows * layout.row_width] + [self.rows] * len(wanted)
        numbers = np.empty(sum(sizes))
        folder.read_into(self.file, _NUMBER_BYTES * np.column_stack([starts, sizes]), numbers)
        return numbers[: sizes[0]].reshape(self.rows, -1), numbers[sizes[0] :].reshape(-1, self.rows)


class TableSegment(NamedTuple):
    """Consecutive rows of a table of points that `save_points` wrote."""

    file: str
    start: int
    points: int
    width: int
    omitted: int | None = None  # a column that holds only ones, and is not in the file

    def read(self, folder: Folder) -> Floats:
        table = np.empty((self.points, self.width))
        self.read_spans(folder, np.array([[0, self.points]]), table)
        return table

    def read_spans(self, folder: Folder, spans: Ints, out: Floats) -> None:
        """Fill `out` with some of the rows. Each span is the number of its first row, and its length."""
        stored = out if self.omitted is None else np.empty((len(out), self.width - 1))
        row_bytes = _NUMBER_BYTES * stored.shape[1]
        folder.read_into(self.file, (spans + np.array([self.start, 0])) * row_bytes, stored)
        if self.omitted is not None:
            out[:, self.omitted] = 1.0
            _copy_columns(stored[:, : self.omitted], out[:, : self.omitted])
            _copy_columns(stored[:, self.omitted :], out[:, self.omitted + 1 :])


Segment = ScanSegment | TableSegment


def save_points(folder: Folder, file: str, table: Floats, dim: int) -> TableSegment:
    """Write a table of points, less its variances if all are 1. That mostly saves a quarter of the bytes."""
    columns, (count, width) = Columns(dim), table.shape
    if not (columns.variances(table) == 1).all():
        folder.write(file, table, durable=False)
        return TableSegment(file, 0, count, width)
    stored = np.empty((count, width - 1))
    _copy_columns(columns.positions(table), stored[:, :dim])
    _copy_columns(columns.data(table), stored[:, dim:])
    folder.write(file, stored, durable=False)
    return TableSegment(file, 0, count, width, omitted=columns.variance_column)


def read_frame(folder: Folder, run: Run | ScanSegment, layout: FileLayout, column: int) -> Floats:
    """One column of a run that is a frame, in the precision of its file."""
    assert run.mesh is not None
    values = np.empty(run.rows, run.mesh.dtype)
    start = _NUMBER_BYTES * run.rows * layout.row_width + values.itemsize * (
        column * run.file_rows + run.start
    )
    folder.read_into(run.file, [(start, values.nbytes)], values)
    return values


def read_segments(folder: Folder, segments: Sequence[Segment]) -> Floats:
    tables = [segment.read(folder) for segment in segments]
    return tables[0] if len(tables) == 1 else np.concatenate(tables)


def _copy_columns(source: Floats, out: Floats) -> None:
    """Each row moves as one item, which is several times faster than NumPy's loop over a short row."""
    if source.shape[1]:
        row = np.dtype((np.void, _NUMBER_BYTES * source.shape[1]))
        out.view(row)[:] = source.view(row)
