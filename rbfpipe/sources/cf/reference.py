"""How variables refer to each other, and to the Earth: groups, grid mappings and the units of axes."""

import pickle
import posixpath
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from rbfpipe.errors import InputError
from rbfpipe.sources.units import is_radians, metres
from rbfpipe.space.crs import as_text

Attributes = Mapping[str, Any]
_COMPASS = re.compile(r"deg(?:rees?)?[_ ]?(?:(?P<east>e|east)|(?P<north>n|north))", re.IGNORECASE)
_NAMED = re.compile(r"(?:.*[_/ ]|x|t|c|u|v)?(?:(?P<east>lon|lng)|(?P<north>lat))", re.IGNORECASE)
_FALSE_ORIGIN = ("false_easting", "false_northing")
_FARTHEST_ORIGIN = 7e7  # metres; that of the highest Gauss-Krüger zone is less


def resolve(reference: str, owner: str, data: Mapping[Any, Any]) -> str | None:
    """The variable that `owner` means: by its path, or else the nearest in its group and those above."""
    group = posixpath.dirname("/" + owner)
    while (name := posixpath.normpath(posixpath.join(group, reference)).lstrip("/")) not in data:
        if group == "/":
            return None
        group = posixpath.dirname(group)
    return name


def grid_mapping(owner: str, coords: list[str], data: Mapping[Any, Any]) -> Attributes | None:
    """The mapping that a variable states for these coordinates, also as "crs: x y wgs84: lat lon"."""
    stated = str(data[owner].attrs.get("grid_mapping") or data[owner].encoding.get("grid_mapping") or "")
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", stated) or [(stated.strip(), "")]
    for mapping, names in listed:
        own = {resolve(name, owner, data) for name in names.split()}
        if (len(listed) == 1 or own >= set(coords)) and mapping and (name := resolve(mapping, owner, data)):
            return data[name].attrs
    return None


def compass(name: str, attrs: Attributes) -> str | None:
    """Whether a variable is a longitude ("east") or a latitude ("north") in degrees or radians."""
    units = str(attrs.get("units", "")).strip()
    if match := _COMPASS.fullmatch(units):
        return match.lastgroup
    standard = attrs.get("standard_name")
    if standard in ("longitude", "latitude"):
        return "east" if standard == "longitude" else "north"
    if standard is None and (is_radians(units) or units.lower() in ("degree", "degrees")):
        match = _NAMED.match(name) or _NAMED.match(str(attrs.get("long_name", "")))
        return match.lastgroup if match else None
    return None


def locate(
    coords: Mapping[str, Attributes], mapping: Attributes | None, source: str
) -> tuple[str | None, str | None]:
    """The CRS of two horizontal coordinates, and their unit if it is not the one that they state."""
    directions = [compass(name, attrs) for name, attrs in coords.items()]
    if directions == ["north", "east"]:
        north, east = coords
        raise InputError(
            f'"{north}" in {source} is a latitude, but east comes first. Write [{east}, {north}].',
            key="input.coords",
        )
    units = str(next(iter(coords.values())).get("units", ""))
    crs = _mapping_crs(mapping, metres(units) or 1.0, source) if mapping and len(coords) == 2 else None
    if directions == ["east", "north"]:
        is_own = crs is not None and crs.is_geographic and not crs.is_derived
        return (as_text(crs) if crs and is_own else "EPSG:4326"), None
    if crs is None or "east" in directions or "north" in directions:
        return None, None
    if is_radians(units) and mapping and "perspective_point_height" in mapping:  # a satellite's scan angles
        return as_text(crs), f"{float(mapping['perspective_point_height'])!r} m"
    return as_text(crs), None


@lru_cache(maxsize=64)
def _from_cf(mapping: bytes) -> Any:
    """Slow, and the same for most of a job's files. Attributes hold arrays, so their pickle is the key."""
    import pyproj

    return pyproj.CRS.from_cf(pickle.loads(mapping))


def _mapping_crs(mapping: Attributes, metres_per_unit: float, source: str) -> Any:
    """CF gives the false origin in the axes' unit, and pyproj takes metres. Some files have metres too."""
    import pyproj

    try:
        code = int(mapping.get("epsg", 0))  # Deltares' models state only this
        if code and "crs_wkt" not in mapping and str(mapping.get("grid_mapping_name")).startswith("Unknown"):
            return pyproj.CRS.from_epsg(code)
        origin = {key: float(mapping[key]) * metres_per_unit for key in _FALSE_ORIGIN if key in mapping}
        is_possible = all(abs(length) < _FARTHEST_ORIGIN for length in origin.values())
        return _from_cf(pickle.dumps({**mapping, **(origin if is_possible else {})}))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the grid_mapping of {source} is not a CRS that pyproj knows ({error}). "
            "State the CRS here, or with --crs.",
            key="input.crs",
        ) from None
