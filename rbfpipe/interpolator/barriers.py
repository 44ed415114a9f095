"""The `barriers` of an `Interpolator`, in any of the ways that a program may hold lines."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from rbfpipe import sources
from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.rbf.kernels import MOST_BARRIER_DIMENSIONS
from rbfpipe.space.shapes import Outlines, simple_parts


def as_lines(given: Any, dim: int) -> bytes:
    """As the WKB of one MultiLineString."""
    if not 2 <= dim <= MOST_BARRIER_DIMENSIONS:
        raise InputError(f"takes 2 to {MOST_BARRIER_DIMENSIONS} coordinates, not {dim}", "barriers")
    if isinstance(given, str | os.PathLike):
        from rbfpipe.sources.geometry.shapes import read_shapes

        file = sources.file_behind(os.fspath(given), InputConfig.model_construct(), "barriers")
        messages: list[str] = []
        parts = read_shapes(file, {}, "barriers", messages.append).parts
        for message in messages:  # they name the line that made the Interpolator
            warnings.warn(message, RbfpipeWarning, stacklevel=4)
    else:
        try:
            shapes = np.array(_shapes(given), object)
        except (TypeError, ValueError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"must be a path, shapes, or lines of shape (n, 2) ({error})", "barriers"
            ) from None
        parts = simple_parts(shapes, "barriers")[0]
    vertices, numbers = Outlines.of(parts)
    return shapely.multilinestrings(shapely.linestrings(vertices, indices=numbers)).wkb


def _shapes(given: Any) -> list[Any]:
    if isinstance(given, shapely.Geometry):
        return [given]
    if isinstance(given := getattr(given, "__geo_interface__", given), Mapping):
        return _shapes(given["features"]) if "features" in given else [shapely.geometry.shape(given)]
    if len(given) and isinstance(given[0], list | tuple | np.ndarray) and np.ndim(given[0]) == 1:
        return [shapely.LineString(given)]
    return [shape for item in given for shape in _shapes(item)]


def outlines_of(lines: bytes) -> Outlines:
    return Outlines.of(shapely.get_parts(as_shape(lines)))


def as_shape(lines: bytes) -> shapely.Geometry:
    return shapely.from_wkb(lines)
