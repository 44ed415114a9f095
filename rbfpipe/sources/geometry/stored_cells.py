"""The cells of a shapefile or a GeoPackage that are not of their column's type, as the file has them.

Both formats let any text stand in a column of numbers or dates. GDAL makes 0 of "n/a" or "<0.5", 1 of "1,5",
and 1970 of a date that it cannot read. Such cells are fetched as text, and then follow the rules of a CSV.
"""

import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.sources.cells.arrow import is_number, is_time, matching, plain, strings, take

Ids = NDArray[np.int64]  # GDAL's numbers for features

_DBF_SIZES = struct.Struct("<8xHH20x")  # of the whole header and of a record
_DBF_FIELD = struct.Struct("<16xB15x")  # its width
_DBF_INTEGER = r"^ *([-+]?\d+|\**) *$"  # blanks and stars are dBase's own missing numbers
_DBF_REAL = r"^ *([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\**) *$"
_DBF_NO_DATE = r"^[ 0]*$"
_GPKG_TIMES = ("%Y-%m-%dT%H:%M:%fZ", "%Y-%m-%dT%H:%M:%f", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S")


class OddCells(NamedTuple):
    """Those of one batch that are not of their column's type."""

    is_odd: NDArray[np.bool_]  # for each row
    texts: pa.Array  # for each odd row


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp(column.type.unit))  # A time with no zone is read as UTC.
    return column.cast(pa.string())


class StoredCells:
    """For a format whose columns GDAL types by what they hold, so that no cell is odd."""

    def column(self, name: str, guessed: pa.Array, ids: Ids, decimal: str) -> pa.Array:
        """GDAL's column, or else its cells as text, with this decimal mark, if some are not of its type."""
        is_typed = is_number(guessed.type) or is_time(guessed.type) or pa.types.is_boolean(guessed.type)
        odd = self._odd_cells(name, guessed, ids) if is_typed and len(ids) else None
        if odd is None or not odd.is_odd.any():
            return guessed
        rows = np.arange(len(guessed))
        rows[odd.is_odd] = len(guessed) + np.arange(len(odd.texts))
        texts = _as_text(guessed)
        if pa.types.is_floating(guessed.type):
            texts = pc.replace_substring(texts, ".", decimal)
        return take(pa.concat_arrays([texts, odd.texts]), rows)

    def _odd_cells(self, name: str, guessed: pa.Array, ids: Ids) -> OddCells | None:
        return None


class DbfCells(StoredCells):
    """A shapefile's table. Its records have a fixed length, and a feature's id is its record's number."""

    def __init__(self, stream: IO[bytes], names: Sequence[str]) -> None:
        """`names` are those of all its fields, in order."""
        self._stream = stream
        self._header_size, self._record_size = _DBF_SIZES.unpack(stream.read(_DBF_SIZES.size))
        self._fields = {}
        start = 1  # The first byte of a record says whether it is deleted.
        for name in names:
            (width,) = _DBF_FIELD.unpack(stream.read(_DBF_FIELD.size))
            self._fields[name] = slice(start, start + width)
            start += width
        self._batch_start = -1
        self._records = np.empty((0, self._record_size), np.uint8)

    def _cells(self, name: str, ids: Ids) -> pa.Array:
        """As bytes. A batch's records are read once for all its columns, since a zip file cannot go back."""
        if ids[0] != self._batch_start:
            self._batch_start = int(ids[0])
            count = int(ids[-1]) + 1 - self._batch_start
            self._stream.seek(self._header_size + self._batch_start * self._record_size)
            data = self._stream.read(count * self._record_size)
            self._records = np.frombuffer(data, np.uint8).reshape(count, self._record_size)
        cells = np.ascontiguousarray(self._records[ids - self._batch_start, self._fields[name]])
        cells[cells == 0] = ord(" ")
        kind = pa.binary(cells.shape[1])
        return pa.Array.from_buffers(kind, len(ids), [None, pa.py_buffer(cells)]).cast(pa.binary())

    def _odd_cells(self, name: str, guessed: pa.Array, ids: Ids) -> OddCells | None:
        if pa.types.is_boolean(guessed.type):
            return None
        cells = self._cells(name, ids)
        if is_time(guessed.type):
            digits = pc.replace_substring(_as_text(guessed), "-", "").cast(pa.binary())
            is_same = plain(pc.equal(digits, cells)) == 1
            is_odd = ~is_same & ~matching(cells, _DBF_NO_DATE)
        else:
            is_odd = ~matching(cells, _DBF_INTEGER if pa.types.is_integer(guessed.type) else _DBF_REAL)
        odd = take(cells, np.flatnonzero(is_odd)).to_pylist()
        return OddCells(is_odd, strings([_decoded(cell).strip() for cell in odd]))


def _decoded(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")


@contextmanager
def open_dbf(shapefile: str, archive: str | None, names: Sequence[str]) -> Iterator[DbfCells]:
    """The table beside a shapefile, which may be a member of a zip `archive`."""
    tables = [shapefile[: -len("shp")] + ending for ending in ("dbf", "DBF")]
    if archive is None:
        with open(next(table for table in tables if Path(table).exists()), "rb") as stream:
            yield DbfCells(stream, names)
        return
    with zipfile.ZipFile(archive) as members:
        table = next(member for member in members.namelist() if member.lower() == tables[0].lower())
        with members.open(table) as stream:
            yield DbfCells(stream, names)


class GeoPackageCells(StoredCells):
    """A layer of a GeoPackage. SQLite is asked once for all the odd cells of a column."""

    def __init__(self, pyogrio: Any, database: str, layer: str, source: str) -> None:
        self._pyogrio, self._database, self._layer, self._source = pyogrio, database, layer, source
        self._id_column = pyogrio.read_info(database, layer=layer)["fid_column"]
        self._found: dict[str, tuple[Ids, pa.Array]] = {}

    def _odd_cells(self, name: str, guessed: pa.Array, ids: Ids) -> OddCells | None:
        if name not in self._found:
            self._found[name] = self._search(name, guessed.type)
        odd_ids, texts = self._found[name]
        if not len(odd_ids):
            return None
        places = np.searchsorted(odd_ids, ids).clip(max=len(odd_ids) - 1)
        is_odd = odd_ids[places] == ids
        return OddCells(is_odd, take(texts, places[is_odd]))

    def _search(self, name: str, kind: pa.DataType) -> tuple[Ids, pa.Array]:
        """The ids of the features whose cell is odd, in ascending order, and those cells."""
        cell, key = _quoted(name), _quoted(self._id_column) if self._id_column else "0"
        # Both are fetched as text, since GDAL would guess their types from the first row.
        query = (
            f"SELECT CAST({key} AS TEXT) AS odd_id, CAST({cell} AS TEXT) AS odd_cell "
            f"FROM {_quoted(self._layer)} WHERE {cell} IS NOT NULL AND NOT ({_conforms(cell, kind)})"
        )
        _, table = self._pyogrio.read_arrow(self._database, sql=query, read_geometry=False)
        if not len(table):
            return np.empty(0, np.int64), strings([])
        ids, texts = plain(table["odd_id"].cast(pa.int64())), plain(table["odd_cell"])
        if not self._id_column:
            raise InputError(
                f'{self._source}, column "{name}": "{texts[0].as_py()[:60]}" is not of the column\'s type, '
                f'and the view "{self._layer}" has no ids to find it by. Correct it, or read its table.',
                "input.path",
            )
        order = np.argsort(ids)
        return ids[order], take(texts, order)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _conforms(cell: str, kind: pa.DataType) -> str:
    """SQL that is true of a cell of this type, as the GeoPackage standard writes it."""
    if not is_time(kind):
        classes = "'integer', 'real'" if pa.types.is_floating(kind) else "'integer'"
        return f"typeof({cell}) IN ({classes})"
    # Adding no days turns a day that does not exist, such as 30 February, into another.
    forms = ["%Y-%m-%d"] if pa.types.is_date(kind) else _GPKG_TIMES
    return " OR ".join(f"{cell} IS strftime('{form}', {cell}, '+0 days')" for form in forms)
