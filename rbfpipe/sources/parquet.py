"""Parquet files, read by row groups and only in the needed columns."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.access import is_remote, open_binary
from rbfpipe.sources.cells.arrow import is_number, is_time, strings, take
from rbfpipe.sources.cells.spelling import spelling_of
from rbfpipe.sources.columns import batch_rows, find_columns, piece_rows, row_locator
from rbfpipe.sources.geometry.geoparquet import find_geometry
from rbfpipe.sources.geometry.table import JUDGED_ROWS, Shapes
from rbfpipe.sources.geometry.vertices import best_names
from rbfpipe.sources.model import KEPT_ATTRS, Attrs, Block, Catalog, Column, Piece, SourceFile, Survey

BUFFER_BYTES = 2**20  # without a buffer, Arrow loads a whole column of a row group, however large
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _Table:
    """An open file's columns: its own, then its folders' `key=value` parts, then its geometry's axes."""

    def __init__(self, parquet: pq.ParquetFile, file: SourceFile) -> None:
        self.parquet = parquet
        self.schema = parquet.schema_arrow
        self.geometry = find_geometry(parquet)
        folders = [part.partition("=") for part in file.url.split("/")[:-1] if "=" in part]
        parts = {unquote(key): "" if text == NULL_PARTITION else unquote(text) for key, _, text in folders}
        self.partition = {key: text for key, text in parts.items() if key not in self.schema.names}
        self.names = [*self.schema.names, *self.partition]
        self.shapes = Shapes(file.name, "", {})
        if self.geometry:
            self.shapes = Shapes.of(file.name, self.geometry.column, self.names, has_z=True)
        self.names += self.shapes.axes

    def find(self, config: InputConfig, file: SourceFile) -> dict[str, str]:
        """Return the file's own name for each column that the config names."""
        return {name: self.names[i] for name, i in find_columns(config, self.names, file.name).items()}

    def check_heights(self, names: dict[str, str], config: InputConfig) -> None:
        """Refuse a config that asks for the z of shapes that have none. Unless the file says, this looks."""
        if self.geometry and not self.geometry.states_heights:
            self.shapes.check_heights(names, config, () if self.geometry.kinds else self.batches([]))

    def attrs(self, names: dict[str, str]) -> Attrs:
        found = {}
        for name, own in names.items():
            metadata = (self.schema.field(own).metadata if own in self.schema.names else None) or {}
            if kept := {
                key: metadata[key.encode()].decode() for key in KEPT_ATTRS if key.encode() in metadata
            }:
                found[name] = kept
        return found

    def stored(self, names: list[str]) -> list[str]:
        """The columns to read for `names`. Never none, since they give the number of rows."""
        own = [name for name in names if name in self.schema.names]
        if any(name in self.shapes.axes for name in names):
            own.append(self.shapes.column)
        return list(dict.fromkeys(own)) or self.schema.names[:1]

    def column(self, rows: pa.RecordBatch, name: str) -> Column | int:
        """For an axis of the shapes, its number."""
        if name in self.partition:
            return take(strings([self.partition[name]]), np.zeros(len(rows), np.intp))
        return self.shapes.axes[name] if name in self.shapes.axes else rows.column(name)

    def batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """Small ones, of these columns and the shapes."""
        columns = self.stored([*names, self.shapes.column])
        yield from self.parquet.iter_batches(JUDGED_ROWS, columns=columns, use_threads=False)

    def first_rows(self, names: list[str]) -> pa.RecordBatch | None:
        return next(self.batches(names), None)

    def axes(self) -> list[str]:
        """The names of those that the shapes have. Polygons have none."""
        if not self.geometry or any("Polygon" in kind for kind in self.geometry.kinds):
            return []
        has_z = self.geometry.states_heights
        if not self.geometry.kinds and (rows := self.first_rows([])):
            try:
                has_z = self.shapes.have_heights([rows])
            except InputError:
                return []
        return best_names(self.shapes.axes)[: 2 + has_z]

    def crs(self, coords: list[str]) -> str | None:
        """The geometry's CRS, if `coords` are its axes or copies of them."""
        if self.geometry is None or len(coords) < 2:
            return None
        rows = None if set(coords[:2]) <= self.shapes.axes.keys() else self.first_rows(coords[:2])
        is_own = rows is None or self.shapes.lie_at(rows, [self.column(rows, name) for name in coords[:2]])
        return self.geometry.crs if is_own else None


@functools.lru_cache(maxsize=4)
def _footer_slot(file: SourceFile) -> list[pq.FileMetaData]:
    """Keeps a file's footer between its pieces, which would otherwise each parse all of it."""
    return []


@contextmanager
def _open(file: SourceFile, config: InputConfig) -> Iterator[_Table]:
    slot = _footer_slot(file)
    with open_binary(file, config) if is_remote(file.url) else pa.OSFile(file.url) as stream:
        footer = slot[0] if slot else None
        parquet = pq.ParquetFile(stream, metadata=footer, buffer_size=BUFFER_BYTES, pre_buffer=False)
        slot[:] = [parquet.metadata]
        yield _Table(parquet, file)


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with _open(file, config) as table:
        own = [field.name for field in table.schema if not field.name.startswith("__index_level")]
        numeric = [name for name in own if is_number(table.schema.field(name).type)] + (axes := table.axes())
        other = [name for name in [*own, *table.partition] if name not in numeric]
        return Catalog(
            "parquet",
            numeric,
            other,
            table.attrs({name: name for name in own}),
            position=axes[:2],
            dated=[name for name in own if is_time(table.schema.field(name).type)],
        )


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config) as table:
        names = table.find(config, file)
        table.check_heights(names, config)
        footer, limit = table.parquet.metadata, piece_rows(config)
        pieces, start, first_row, rows = [], 0, 0, 0
        for group in range(footer.num_row_groups):
            size = footer.row_group(group).num_rows
            if rows and rows + size > limit:
                pieces.append(Piece(file, rows, "parquet", (range(start, group), first_row)))
                start, first_row, rows = group, first_row + rows, 0
            rows += size
        if rows:
            pieces.append(Piece(file, rows, "parquet", (range(start, footer.num_row_groups), first_row)))
        return Survey(
            pieces, table.crs([names[name] for name in config.parts(config.coords)]), table.attrs(names)
        )


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    groups, first_row = piece.part
    with _open(piece.file, config) as table:
        names = table.find(config, piece.file)
        spelling = spelling_of(config, table.attrs(names))
        stored = table.stored(list(names.values()))
        for rows in table.parquet.iter_batches(batch_rows(config), list(groups), stored, use_threads=False):
            columns = {name: table.column(rows, own) for name, own in names.items()}
            yield table.shapes.block(rows, columns, row_locator(piece.file.name, first_row), spelling)
            first_row += len(rows)
