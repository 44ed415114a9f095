"""The corners of a mesh's faces: from UGRID's connectivity, or from the bounds of unstructured cells."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.cf.marks import EAST, NORTH, evidence
from rbfpipe.sources.cf.packing import unpack
from rbfpipe.sources.cf.reference import resolve
from rbfpipe.sources.cf.variables import Variables
from rbfpipe.sources.units import is_radians

_FEWEST_CORNERS = 3


def read_faces(data: Variables, value: str, coords: Sequence[str], source: str) -> Floats | None:
    """(faces, most corners, 2), with NaN for the corners that a face lacks. None if the file lists no faces.

    `value` and the two `coords` are names of its variables.
    """
    for name, variable in data.items():
        if _is_mesh_of(name, variable, value, coords, data):
            return _of_topology(name, coords, data, source)
    bounds = [resolve(str(data[name].attrs.get("bounds", "")), name, data) for name in coords]
    if not all(bounds) or data[coords[0]].dims != data[coords[1]].dims or data[coords[0]].ndim != 1:
        return None
    corners = [_bounds(data[name], data[own]) for name, own in zip(bounds, coords, strict=True)]
    if corners[0].ndim != 2 or corners[0].shape != corners[1].shape or corners[0].shape[1] < _FEWEST_CORNERS:
        return None
    return np.stack(corners, axis=-1)


def _bounds(bounds: xr.Variable, coordinate: xr.Variable) -> Floats:
    """With the cells first, and in the unit of their coordinate. Their dimension may have any name."""
    corners = _numbers(bounds)
    if corners.shape[:1] != coordinate.shape:
        corners = corners.T
    own, wanted = (is_radians(str(one.attrs.get("units", ""))) for one in (bounds, coordinate))
    if "units" in bounds.attrs and "units" in coordinate.attrs and own != wanted:
        return np.degrees(corners) if own else np.radians(corners)
    return corners


def _is_mesh_of(name: str, mesh: xr.Variable, value: str, coords: Sequence[str], data: Variables) -> bool:
    if mesh.attrs.get("cf_role") != "mesh_topology" or "face_node_connectivity" not in mesh.attrs:
        return False
    listed = " ".join(str(mesh.attrs.get(f"{place}_coordinates", "")) for place in ("node", "edge", "face"))
    is_named = resolve(str(data[value].attrs.get("mesh", "")), value, data) == name
    return is_named or set(coords) <= {resolve(own, name, data) for own in listed.split()}


def _of_topology(name: str, coords: Sequence[str], data: Variables, source: str) -> Floats | None:
    attrs = data[name].attrs
    nodes = [resolve(own, name, data) or "" for own in str(attrs.get("node_coordinates", "")).split()[:2]]
    listing = resolve(str(attrs["face_node_connectivity"]), name, data)
    if len(nodes) < 2 or not all(nodes) or not listing:  # a subset of a file often keeps only the mesh's name
        return None
    if set(nodes) == set(coords):
        nodes = list(coords)
    elif evidence(nodes[0], data[nodes[0]].attrs, NORTH) and evidence(nodes[1], data[nodes[1]].attrs, EAST):
        nodes.reverse()
    connectivity = data[listing]
    if attrs.get("face_dimension") == connectivity.dims[-1]:
        connectivity = connectivity.T
    numbers = _numbers(connectivity) - int(connectivity.attrs.get("start_index", 0))
    positions = np.column_stack([_numbers(data[own]) for own in nodes])
    if np.nanmax(numbers, initial=0) >= len(positions):
        raise InputError(
            f'"{listing}" in {source} names a node that the mesh lacks. Give it the attribute start_index, '
            "or the mesh that it belongs to.",
            "grid.keep_missing",
        )
    is_corner = numbers >= 0
    return np.where(is_corner[..., None], positions[np.where(is_corner, numbers, 0).astype(np.int64)], np.nan)


def _numbers(variable: xr.Variable) -> Floats:
    raw = np.asarray(variable.values)
    return unpack(raw.astype(raw.dtype.newbyteorder("=")), variable.attrs, (), True).astype(np.float64)
