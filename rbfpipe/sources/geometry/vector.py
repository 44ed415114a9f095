"""GeoPackages, shapefiles and GeoJSON, streamed by GDAL. A file is one piece."""

import itertools
import mmap
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import pyarrow as pa

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import local_path
from rbfpipe.sources.cells import dates
from rbfpipe.sources.cells.arrow import distinct, is_number, is_text, is_time, plain
from rbfpipe.sources.cells.numbers import is_measurement, is_missing
from rbfpipe.sources.cells.spelling import spelling_of
from rbfpipe.sources.columns import choose_table, find_columns, row_locator
from rbfpipe.sources.geometry import geojson
from rbfpipe.sources.geometry.stored_cells import GeoPackageCells, StoredCells, open_dbf
from rbfpipe.sources.geometry.table import JUDGED_ROWS, Shapes
from rbfpipe.sources.geometry.vertices import best_names, not_points
from rbfpipe.sources.model import Block, Catalog, CellError, Column, Piece, SourceFile, Spelling, Survey

POINTS_AT_ONCE, LINES_AT_ONCE = 2**16, 2**10
HEIGHT_SEARCH_BATCHES = 100  # how far `init` looks for a height in a layer of mixed shapes
DATE_SEARCH_BATCHES = 1000  # how far to look for a day above 12 before asking for input.date_order
JUDGED_TEXTS = 20  # of a column of text, to see whether it holds dates
_MIXED_KINDS = ("Unknown", "GeometryCollection")  # These layers do not say whether they have heights.
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?"type"\s*:\s*"(?:link|url)"', re.IGNORECASE)
_ONE_FEATURE_A_LINE = re.compile(rb"\{[^\n]*\}\s*\n\s*\{")
# GDAL makes up such a CRS for a GeoPackage whose srs_id is 0 or -1, and passes it on to converted files.
_UNDEFINED_CRS = re.compile(r'\w+\["(GCS_)?Undefined[ _](geographic[ _]|Cartesian[ _])?SRS"', re.IGNORECASE)
# Measures are not read, and `stored_cells` fetches the cells that GDAL reports as guessed.
_IDLE_WARNINGS = (
    r"Measured \(M\) geometry|Value .* parsed incompletely|(Invalid|Non-conformant) content for record"
)


class _Layer(NamedTuple):
    path: str  # of the file, or of its local copy
    gdal_name: str
    options: dict[str, Any]  # with which GDAL opens it
    kind: str  # of its shapes
    fields: pa.Schema  # its attributes
    shapes: Shapes
    crs: str | None  # as GDAL gives it
    batches: Any  # of Arrow. The first column has the features' ids

    @property
    def names(self) -> list[str]:
        return [*self.fields.names, *self.shapes.axes]

    def attribute(self, rows: pa.RecordBatch, name: str) -> pa.Array:
        return rows.column(1 + self.fields.names.index(name))

    def column(self, rows: pa.RecordBatch, name: str) -> Column | int:
        """For an axis of the shapes, its number."""
        return self.shapes.axes[name] if name in self.shapes.axes else self.attribute(rows, name)

    def has_heights(self, batches: Iterable[pa.RecordBatch]) -> bool:
        if self.kind not in _MIXED_KINDS:
            return self.kind.endswith("Z")
        try:
            return self.shapes.have_heights(batches)
        except InputError:  # There are polygons, which have no axes.
            return False


def stated_crs(reported: str | None) -> str | None:
    """The CRS that a file states, given the one that GDAL reports."""
    if reported is None or _UNDEFINED_CRS.match(reported):
        return None
    return "EPSG:4326" if reported in ("EPSG:4979", "OGC:CRS84") else reported


def _in_zip(path: str) -> str:
    """How GDAL's names for the members of a zip file start."""
    return f"/vsizip/{{{path}}}/"


def gdal_name(path: str, file: SourceFile, config: InputConfig) -> str:
    """With its driver, since GDAL would otherwise try those that follow links to other files and hosts."""
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:2] == b"PK":
            with zipfile.ZipFile(path) as archive:
                members = [PurePosixPath(name) for name in archive.namelist()]
            layers = {own.stem: own for own in members if own.suffix.lower() == ".shp" and own.name[0] != "."}
            return _in_zip(path) + str(layers[choose_table(config.layer, list(layers), file.name, "layer")])
        if data[:6] == b"SQLite":
            return f'GPKG:"{path}"'
        if data[0] == 0:
            return path
        if _LINKED_CRS.search(data):
            raise InputError(
                f'the "crs" of {file.name} is a link. Remove it, and state the CRS here.', "input.crs"
            )
        return (geojson.SEQUENCE if _ONE_FEATURE_A_LINE.match(data) else geojson.COLLECTION) + path


def _encoding(pyogrio: Any, shapefile: str, config: InputConfig) -> Any:
    """The stated one, or None if GDAL finds it. Arrow takes a table that declares none for UTF-8."""
    if config.encoding != "auto":
        return config.encoding
    try:
        with pyogrio.open_arrow(shapefile, use_pyarrow=True) as (_, batches):
            list(batches.schema.names)
    except UnicodeDecodeError:
        return "cp1252"
    return None


@contextmanager
def _faithful_geojson(pyogrio: Any, name: str) -> Iterator[str]:
    """GDAL's name for the file, or for a copy that it reads with no guess."""
    with ExitStack() as copies:
        name = copies.enter_context(geojson.with_missing_heights_marked(name))
        # The driver of sequences has no option that keeps it from guessing at dates.
        if name.startswith(geojson.SEQUENCE) and _has_dates(pyogrio, name):
            name = copies.enter_context(geojson.as_collection(name))
        yield name


def _has_dates(pyogrio: Any, name: str) -> bool:
    with pyogrio.open_arrow(name, use_pyarrow=True) as (_, batches):
        return any(pa.types.is_temporal(field.type) for field in batches.schema)


@contextmanager
def _open(file: SourceFile, config: InputConfig, judging: bool = False) -> Iterator[_Layer]:
    pyogrio = import_extra("pyogrio", "vector", f"Reading {file.name}")
    warnings.filterwarnings("ignore", _IDLE_WARNINGS)
    with ExitStack() as stack:
        path = stack.enter_context(local_path(file, config))
        name = gdal_name(path, file, config)
        if name.startswith("GeoJSON"):
            name = stack.enter_context(_faithful_geojson(pyogrio, name))
        kinds = {layer: kind for layer, kind in pyogrio.list_layers(name) if kind}
        layer = choose_table(config.layer, list(kinds), file.name, "layer")
        kind, options = kinds[layer], {"layer": layer}
        if name.startswith(geojson.COLLECTION):
            options["DATE_AS_STRING"] = "YES"
        elif name.lower().endswith(".shp"):
            options["encoding"] = _encoding(pyogrio, name, config)
        size = JUDGED_ROWS if judging else POINTS_AT_ONCE if kind.startswith("Point") else LINES_AT_ONCE
        facts, batches = stack.enter_context(
            pyogrio.open_arrow(name, batch_size=size, use_pyarrow=True, return_fids=True, **options)
        )
        column = facts["geometry_name"] or "wkb_geometry"
        fields = pa.schema([field for field in batches.schema.remove(0) if field.name != column])
        shapes = Shapes.of(file.name, column, fields.names, kind.endswith("Z") or kind in _MIXED_KINDS)
        if "Polygon" in kind and (not config.coords or set(config.coords) & set(shapes.axes)):
            raise not_points(file.name)
        yield _Layer(path, name, options, kind, fields, shapes, facts["crs"], batches)


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with _open(file, config, judging=True) as layer:
        first = list(itertools.islice(layer.batches, 1))
        has_z = layer.has_heights(
            itertools.chain(first, itertools.islice(layer.batches, HEIGHT_SEARCH_BATCHES))
        )
        axes = best_names(layer.shapes.axes)[: 2 + has_z]
        numeric = [
            field.name
            for field in layer.fields
            if is_number(field.type)
            or any(_mixes_numbers(layer.attribute(rows, field.name)) for rows in first)
        ]
        other = [name for name in layer.fields.names if name not in numeric]
        dated = [name for name in other for rows in first if _holds_dates(layer.attribute(rows, name))]
    return Catalog("vector", numeric + axes, other, position=axes[:2], dated=dated)


def _mixes_numbers(column: pa.Array) -> bool:
    """Whether it is a column of GeoJSON with mixed types, and no more words than numbers."""
    if getattr(column.type, "extension_name", "") != "arrow.json":
        return False
    texts = [text for text in distinct(plain(column))[0] if not is_missing(text)]
    return bool(texts) and 2 * sum(map(is_measurement, texts)) >= len(texts)


def _holds_dates(column: pa.Array) -> bool:
    if not is_text(column.type):
        return is_time(column.type)
    texts = [text for text in distinct(column)[0] if not is_missing(text)][:JUDGED_TEXTS]
    are_dates = all(dates.is_date(text) or dates.needs_order(text) for text in texts)
    return are_dates and not all(map(is_measurement, texts))  # A code such as 2024 would pass for a year.


def _find(layer: _Layer, config: InputConfig, file: SourceFile) -> dict[str, str]:
    """The layer's own name for each column that the config names."""
    return {name: layer.names[i] for name, i in find_columns(config, layer.names, file.name).items()}


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    pyogrio = import_extra("pyogrio", "vector", f"Reading {file.name}")
    with _open(file, config, judging=True) as layer:
        names = _find(layer, config, file)
        if (rows := next(iter(layer.batches), None)) is None:
            return Survey([], stated_crs(layer.crs))
        if layer.kind in _MIXED_KINDS:
            layer.shapes.check_heights(names, config, itertools.chain([rows], layer.batches))
        times = [names[name] for name in config.time_columns]
        spelling = _spelling(layer, times, itertools.chain([rows], layer.batches), config)
        pair = [layer.column(rows, names[name]) for name in config.parts(config.coords)[:2]]
        reported_crs = layer.crs if len(pair) == 2 and layer.shapes.lie_at(rows, pair) else None
        points = len(layer.shapes.block(rows, {"east": pair[0]}, str, Spelling()).columns["east"])
        features = max(pyogrio.read_info(layer.gdal_name, **layer.options)["features"], 1)
        is_json = layer.gdal_name.startswith("GeoJSON")
        messages = geojson.lost_features(layer.path, file, features) if is_json else []
    crs = stated_crs(reported_crs)
    if reported_crs and not crs and not config.crs and "geographic" in reported_crs:
        messages.append(
            f"{file.name} has an undefined CRS (srs_id 0), so its positions are taken to lie on a plane. "
            "If they are longitudes and latitudes, set input.crs."
        )
    return Survey([Piece(file, features * points // len(rows), "vector", spelling)], crs, {}, messages)


def _spelling(
    layer: _Layer, times: list[str], batches: Iterable[pa.RecordBatch], config: InputConfig
) -> Spelling:
    """With the order of day and month that the columns of `times` prove, so that every batch has it."""
    spelling = spelling_of(config, {})
    if spelling.date_order:
        return spelling
    for rows in itertools.islice(batches, DATE_SEARCH_BATCHES):
        columns = [layer.attribute(rows, name) for name in times if name in layer.fields.names]
        texts = [text for column in columns if is_text(column.type) for text in distinct(column)[0]]
        if order := dates.proven_order(texts):
            return replace(spelling, date_order=order)
        if not any(map(dates.needs_order, texts)):
            break
    return spelling


@contextmanager
def _stored_cells(layer: _Layer, file: SourceFile) -> Iterator[StoredCells]:
    name = layer.gdal_name
    if name.startswith("GeoJSON") or not layer.fields.names:
        yield StoredCells()
    elif name.startswith("GPKG:"):
        pyogrio = import_extra("pyogrio", "vector", f"Reading {file.name}")
        yield GeoPackageCells(pyogrio, name, layer.options["layer"], file.name)
    else:
        archive = None if name == layer.path else layer.path
        with open_dbf(name.removeprefix(_in_zip(layer.path)), archive, layer.fields.names) as cells:
            yield cells


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    spelling, first = piece.part, 0
    with _open(piece.file, config) as layer, _stored_cells(layer, piece.file) as stored:
        names = _find(layer, config, piece.file)
        for rows in layer.batches:
            columns = {name: layer.column(rows, own) for name, own in names.items()}
            for name, own in names.items():
                if own not in layer.shapes.axes:
                    guessed = layer.attribute(rows, own)
                    columns[name] = stored.column(own, guessed, plain(rows.column(0)), spelling.decimal)
                    is_dated = is_time(guessed.type) or (name in config.where and _are_iso_dates(guessed))
                    if is_dated and name not in config.time_columns:
                        columns[name] = _as_dates(columns[name], spelling)
            locate = row_locator(piece.file.name, first, "feature")
            yield layer.shapes.block(rows, columns, locate, spelling)
            first += len(rows)


def _are_iso_dates(column: pa.Array) -> bool:
    """GeoJSON has no type for dates, so it writes them like this."""
    if not is_text(column.type):
        return False
    texts = [text for text in distinct(column)[0] if text]
    return bool(texts) and all(re.match(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)", text) for text in texts)


def _as_dates(column: pa.Array, spelling: Spelling) -> Column:
    """`where` compares a column of a date type as dates, even if odd cells have turned it into text."""
    if is_text(column.type):
        with suppress(CellError):
            return dates.parse_dates(column, spelling.date_order).view("M8[ns]")
    return column
