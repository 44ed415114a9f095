"""Points and the vertices of lines, offered as the columns x, y and z."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rbfpipe.errors import InputError, import_extra
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.cells.arrow import plain

AXES = "xyz"
WKB_HEADER = 5  # a byte for the byte order and four for the geometry type
WKB_POINTS = {1: 2, 1001: 3, 2001: 2, 3001: 3, 0x80000001: 3}  # the spatial axes of each type of point
_POINTS_AND_LINES = (-1, 0, 1, 2, 4, 5)  # Shapely's numbers, with that of a missing shape


class Vertices(NamedTuple):
    axes: list[Floats]  # x, y and z, with NaN for what a shape lacks
    shapes: NDArray[np.intp] | None  # the row of each vertex, unless each row has one


def axis_columns(names: Sequence[str], has_z: bool) -> dict[str, int]:
    """The names under which the axes join these columns, the best first.

    A table that has both an x and a y, in either case, keeps those names for its own.
    """
    lower, axes = {name.lower() for name in names}, AXES[: 2 + has_z]
    hidden = {*names, *(lower & {"z"}), *("xy" if {"x", "y"} <= lower else "")}
    offered = {axis: k for k, axis in enumerate(axes)} | {
        f"geometry_{axis}": k for k, axis in enumerate(axes)
    }
    return {name: k for name, k in offered.items() if name not in hidden}


def best_names(columns: dict[str, int]) -> list[str]:
    """One for each axis."""
    prefix = "" if {"x", "y"} <= columns.keys() else "geometry_"
    return [f"{prefix}x", f"{prefix}y", *[name for name, k in columns.items() if k == 2][:1]]


def vertices(shapes: pa.Array, source: str) -> Vertices:
    """From well-known binary, or GeoArrow's structs and lists of them."""
    shapes = shapes.storage if isinstance(shapes, pa.ExtensionArray) else shapes
    rows = None
    while pa.types.is_list(shapes.type) or pa.types.is_large_list(shapes.type):
        parents = plain(shapes.value_parent_indices())
        shapes, rows = shapes.flatten(), parents if rows is None else rows[parents]
    if pa.types.is_struct(shapes.type):
        fields = dict(zip(shapes.type.names, shapes.flatten(), strict=True))
        return Vertices(
            [plain(fields[k]) if k in fields else np.full(len(shapes), np.nan) for k in AXES], rows
        )
    points = _points(shapes.cast(pa.large_binary()))
    return Vertices(list(points), None) if points is not None else _lines(shapes, source)


def _points(shapes: pa.LargeBinaryArray) -> Floats | None:
    """(3, rows), or None unless all are points. This needs no extra."""
    axes = np.full((3, len(shapes)), np.nan)
    offsets = np.frombuffer(shapes.buffers()[1], np.int64, len(shapes) + 1, shapes.offset * 8)
    if not len(rows := np.flatnonzero(np.diff(offsets))):
        return axes
    data, starts = np.frombuffer(shapes.buffers()[2], np.uint8), offsets[rows]
    is_big_endian = data[starts] == 0

    def gather(at: np.ndarray, dtype: str, swapped: np.ndarray) -> np.ndarray:
        found = np.lib.stride_tricks.sliding_window_view(data, np.dtype(dtype).itemsize)[at].view(dtype)[:, 0]
        return np.where(swapped, found.byteswap(), found)

    kinds = gather(starts + 1, "<u4", is_big_endian)
    if not np.isin(kinds, list(WKB_POINTS)).all():
        return None
    for axis in range(3):
        has = np.isin(kinds, [kind for kind, count in WKB_POINTS.items() if axis < count])
        axes[axis, rows[has]] = gather(starts[has] + WKB_HEADER + 8 * axis, "<f8", is_big_endian[has])
    return axes


def _lines(binary: pa.Array, source: str) -> Vertices:
    shapely = import_extra("shapely", "vector", f"Reading the lines of {source}")
    shapes = shapely.from_wkb(binary.to_numpy(zero_copy_only=False))
    if not np.isin(shapely.get_type_id(shapes), _POINTS_AND_LINES).all():
        raise not_points(source)
    shapes[shapely.get_num_coordinates(shapes) == 0] = shapely.Point(np.nan, np.nan)  # so that it is counted
    table, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    return Vertices(list(table.T), rows)


def not_points(source: str) -> InputError:
    return InputError(
        f"{source} holds polygons or collections, which are not points or lines. Convert them to their "
        "centroids, or to their outlines if they are contours.",
        "input.path",
    )
