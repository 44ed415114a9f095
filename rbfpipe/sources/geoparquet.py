"""The points of a GeoParquet file, offered as the columns x, y and z."""

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rbfpipe.sources.arrow import plain
from rbfpipe.sources.model import Column, Floats

AXES = ("x", "y", "z")
WKB_HEADER = 5  # a byte for the byte order and four for the geometry type
WKB_POINTS = {1: 2, 1001: 3, 2001: 2, 3001: 3, 0x80000001: 3}  # the spatial axes of each type of point


@dataclass(frozen=True)
class Geometry:
    column: str
    axes: tuple[str, ...]
    crs: str | None

    def axis(self, points: pa.Array, name: str) -> Column:
        points = points.storage if isinstance(points, pa.ExtensionArray) else points
        if pa.types.is_struct(points.type):
            return points.flatten()[points.type.get_field_index(name)]
        return _wkb_axis(points.cast(pa.large_binary()), AXES.index(name))

    def lies_at(self, points: pa.Array, east: Column, north: Column) -> bool:
        """Whether two other columns repeat the points' coordinates, up to rounding."""
        if not self.axes or not all(isinstance(plain(column), np.ndarray) for column in (east, north)):
            return False
        own = [plain(self.axis(points, name)) for name in AXES[:2]]
        return bool(np.allclose(own, [plain(east), plain(north)], rtol=1e-4, atol=1e-4, equal_nan=True))


def find_geometry(schema: pa.Schema) -> Geometry | None:
    if b"geo" not in (schema.metadata or {}):
        return None
    geo = json.loads(schema.metadata[b"geo"])
    column = geo["primary_column"]
    if column not in schema.names:
        return None
    details = geo["columns"][column]
    kinds = set(details.get("geometry_types", []))
    axes = AXES[: 3 if "Point Z" in kinds else 2] if kinds <= {"Point", "Point Z"} else ()
    return Geometry(column, axes, _crs_text(details.get("crs", "OGC:CRS84")))


def _crs_text(crs: dict | str | None) -> str | None:
    if isinstance(crs, dict):
        crs = "{authority}:{code}".format(**crs["id"]) if "id" in crs else json.dumps(crs)
    return "EPSG:4326" if crs == "OGC:CRS84" else crs  # rbfpipe always puts east first


def _wkb_axis(points: pa.LargeBinaryArray, axis: int) -> Floats:
    numbers = np.full(len(points), np.nan)
    offsets = np.frombuffer(points.buffers()[1], np.int64, len(points) + 1, points.offset * 8)
    rows = np.flatnonzero(np.diff(offsets))
    if len(rows) == 0:
        return numbers
    data, starts = np.frombuffer(points.buffers()[2], np.uint8), offsets[rows]
    is_big_endian = data[starts] == 0

    def gather(at: np.ndarray, dtype: str, swapped: np.ndarray) -> np.ndarray:
        found = np.lib.stride_tricks.sliding_window_view(data, np.dtype(dtype).itemsize)[at].view(dtype)[:, 0]
        return np.where(swapped, found.byteswap(), found)

    kinds = gather(starts + 1, "<u4", is_big_endian)
    if not np.isin(kinds, list(WKB_POINTS)).all():
        raise ValueError("its geometry column holds shapes that are not points")
    has_axis = np.isin(kinds, [kind for kind, count in WKB_POINTS.items() if axis < count])
    numbers[rows[has_axis]] = gather(starts[has_axis] + WKB_HEADER + 8 * axis, "<f8", is_big_endian[has_axis])
    return numbers
