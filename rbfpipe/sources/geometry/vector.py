"""GeoPackages, shapefiles and GeoJSON, streamed by GDAL. A file is one piece."""

import mmap
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import pyarrow as pa

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import local_path
from rbfpipe.sources.cells.arrow import is_number, is_time
from rbfpipe.sources.cells.spelling import spelling_of
from rbfpipe.sources.columns import choose_table, find_columns, row_locator
from rbfpipe.sources.geometry.table import JUDGED_ROWS, Shapes
from rbfpipe.sources.geometry.vertices import best_names, not_points
from rbfpipe.sources.model import Block, Catalog, Column, Piece, SourceFile, Spelling, Survey

POINTS_AT_ONCE, LINES_AT_ONCE = 2**16, 2**10
_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?"type"\s*:\s*"(?:link|url)"', re.IGNORECASE)
_ONE_FEATURE_A_LINE = re.compile(rb"\{[^\n]*\}\s*\n\s*\{")


class _Layer(NamedTuple):
    names: list[str]  # of its attributes, and then of the axes
    shapes: Shapes
    crs: str | None
    batches: Any  # of Arrow
    features: int
    warnings: list[str]

    def column(self, rows: pa.RecordBatch, position: int) -> Column | int:
        name = self.names[position]
        return self.shapes.axes[name] if name in self.shapes.axes else rows.column(name)


def gdal_name(path: str, file: SourceFile, config: InputConfig) -> str:
    """With its driver, since GDAL would otherwise try those that follow links to other files and hosts."""
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:2] == b"PK":
            with zipfile.ZipFile(path) as archive:
                members = [PurePosixPath(name) for name in archive.namelist()]
            layers = {own.stem: own for own in members if own.suffix.lower() == ".shp" and own.name[0] != "."}
            return (
                f"/vsizip/{{{path}}}/{layers[choose_table(config.layer, list(layers), file.name, 'layer')]}"
            )
        if data[:6] == b"SQLite":
            return f'GPKG:"{path}"'
        if data[0] == 0:
            return path
        if _LINKED_CRS.search(data):
            raise InputError(
                f'the "crs" of {file.name} is a link. Remove it, and state the CRS here.', "input.crs"
            )
        return ("GeoJSONSeq:" if _ONE_FEATURE_A_LINE.match(data) else "GeoJSON:") + path


def lost_features(path: str, file: SourceFile, features: int) -> list[str]:
    """GDAL passes over a malformed feature in silence."""
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        count = sum(1 for _ in re.finditer(rb'"geometry"\s*:\s*\{', data))
    message = (
        f'{file.name} has {count:,} geometries, but only {features:,} valid features. Check their "type".'
    )
    return [message] * (count > features)


def mentions(path: str, pattern: bytes) -> bool:
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return bool(re.search(pattern, data))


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
def _open(file: SourceFile, config: InputConfig, judging: bool = False) -> Iterator[_Layer]:
    pyogrio = import_extra("pyogrio", "vector", f"Reading {file.name}")
    with local_path(file, config) as path:
        name = gdal_name(path, file, config)
        warnings.filterwarnings("ignore", r"Measured \(M\) geometry", module="pyogrio")
        kinds = {layer: kind for layer, kind in pyogrio.list_layers(name) if kind}
        options = {"layer": (layer := choose_table(config.layer, list(kinds), file.name, "layer"))}
        if name.lower().endswith(".shp"):
            options["encoding"] = _encoding(pyogrio, name, config)
        features = pyogrio.read_info(name, **options)["features"] if judging else 0
        lost = lost_features(path, file, features) if judging and name.startswith("GeoJSON") else []
        size = (
            JUDGED_ROWS if judging else POINTS_AT_ONCE if kinds[layer].startswith("Point") else LINES_AT_ONCE
        )
        with pyogrio.open_arrow(name, batch_size=size, use_pyarrow=True, **options) as (facts, batches):
            column = facts["geometry_name"] or "wkb_geometry"
            names = [name for name in batches.schema.names if name != column]
            shapes = Shapes.of(file.name, column, names, kinds[layer].endswith("Z"))
            if "Polygon" in kinds[layer] and (not config.coords or set(config.coords) & set(shapes.axes)):
                raise not_points(file.name)
            crs = "EPSG:4326" if facts["crs"] in ("EPSG:4979", "OGC:CRS84") else facts["crs"]
            yield _Layer([*names, *shapes.axes], shapes, crs, batches, max(features, 1), lost)


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with _open(file, config) as layer:
        fields = [f for f in layer.batches.schema if f.name in layer.names]
        axes = best_names(layer.shapes.axes)
    numeric = [field.name for field in fields if is_number(field.type)]
    other = [field.name for field in fields if field.name not in numeric]
    return Catalog(
        "vector",
        numeric + axes,
        other,
        position=axes[:2],
        dated=[field.name for field in fields if is_time(field.type)],
    )


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config, judging=True) as layer:
        found = find_columns(config, layer.names, file.name)
        if (rows := next(iter(layer.batches), None)) is None:
            return Survey([], layer.crs)
        pair = [layer.column(rows, found[name]) for name in config.parts(config.coords)[:2]]
        crs = layer.crs if len(pair) == 2 and layer.shapes.lie_at(rows, pair) else None
        points = len(layer.shapes.block(rows, {"east": pair[0]}, str, Spelling()).columns["east"])
    return Survey(
        [Piece(file, layer.features * points // len(rows), "vector", None)], crs, {}, layer.warnings
    )


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    with _open(piece.file, config) as layer:
        found, first = find_columns(config, layer.names, piece.file.name), 0
        for rows in layer.batches:
            columns = {name: layer.column(rows, position) for name, position in found.items()}
            locate = row_locator(piece.file.name, first, "feature")
            yield layer.shapes.block(rows, columns, locate, spelling_of(config, {}))
            first += len(rows)
