"""Parquet files, read by row groups and only in the needed columns."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources.access import is_remote, open_binary
from rbfpipe.sources.arrow import is_number, strings, take
from rbfpipe.sources.columns import batch_rows, find_columns, piece_rows, row_locator, spelling_of
from rbfpipe.sources.geoparquet import Geometry, find_geometry
from rbfpipe.sources.model import KEPT_ATTRS, Attrs, Block, Catalog, Column, Piece, SourceFile, Survey

BUFFER_BYTES = 2**20  # without a buffer, Arrow loads a whole column of a row group, however large
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _Table:
    """An open file's columns: its own, then its folders' `key=value` parts, then its geometry's axes."""

    def __init__(self, parquet: pq.ParquetFile, file: SourceFile) -> None:
        self.parquet = parquet
        self.schema = parquet.schema_arrow
        self.geometry: Geometry | None = find_geometry(self.schema)
        folders = [part.partition("=") for part in file.url.split("/")[:-1] if "=" in part]
        parts = {unquote(key): "" if text == NULL_PARTITION else unquote(text) for key, _, text in folders}
        self.partition = {key: text for key, text in parts.items() if key not in self.schema.names}
        self.names = [*self.schema.names, *self.partition]
        taken = {name.lower() for name in self.names}
        self.axes = [axis for axis in (self.geometry.axes if self.geometry else ()) if axis not in taken]
        self.names += self.axes

    def find(self, config: InputConfig, file: SourceFile) -> dict[str, str]:
        return {name: self.names[i] for name, i in find_columns(config, self.names, file.name).items()}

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
        if self.geometry and any(name in self.axes for name in names):
            own.append(self.geometry.column)
        return list(dict.fromkeys(own)) or self.schema.names[:1]

    def column(self, rows: pa.RecordBatch, name: str) -> Column:
        if name in self.partition:
            return take(strings([self.partition[name]]), np.zeros(len(rows), np.intp))
        if self.geometry and name in self.axes:
            return self.geometry.axis(rows.column(self.geometry.column), name)
        return rows.column(name)

    def crs(self, coords: list[str]) -> str | None:
        """The geometry's CRS, if `coords` are its axes or copies of them."""
        if self.geometry is None or len(coords) < 2:
            return None
        if all(name in self.axes for name in coords[:2]):
            return self.geometry.crs
        columns = self.stored([*coords[:2], self.geometry.column])
        for rows in self.parquet.iter_batches(1000, columns=columns, use_threads=False):
            east, north = (self.column(rows, name) for name in coords[:2])
            is_copy = self.geometry.lies_at(rows.column(self.geometry.column), east, north)
            return self.geometry.crs if is_copy else None
        return self.geometry.crs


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
        numeric = [name for name in own if is_number(table.schema.field(name).type)] + table.axes
        other = [name for name in [*own, *table.partition] if name not in numeric]
        return Catalog("parquet", numeric, other, table.attrs({name: name for name in own}))


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config) as table:
        names = table.find(config, file)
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
        return Survey(pieces, table.crs([names[name] for name in config.coords]), table.attrs(names))


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    groups, first_row = piece.part
    with _open(piece.file, config) as table:
        names = table.find(config, piece.file)
        spelling = spelling_of(config, table.attrs(names))
        stored = table.stored(list(names.values()))
        for rows in table.parquet.iter_batches(batch_rows(config), list(groups), stored, use_threads=False):
            columns = {name: table.column(rows, own) for name, own in names.items()}
            yield Block(columns, row_locator(piece.file.name, first_row), spelling)
            first_row += len(rows)
