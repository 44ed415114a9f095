"""How variables refer to each other, and to the Earth: groups, grid mappings and the units of axes."""

import posixpath
import re
from collections.abc import Mapping
from typing import Any

from rbfpipe.errors import InputError
from rbfpipe.sources.cf import mappings
from rbfpipe.sources.cf.marks import (
    EAST,
    NORTH,
    Attributes,
    compass,
    evidence,
    is_called_rotated,
    plain_name,
    word,
)
from rbfpipe.sources.columns import listing
from rbfpipe.sources.units import is_radians, metres
from rbfpipe.space.crs import as_text


class SeveralMappings(InputError):
    """A variable names no grid mapping, and the file has more than one that could be meant."""


def resolve(reference: str, owner: str, data: Mapping[Any, Any]) -> str | None:
    """The variable that `owner` means: by its path, or else the nearest in its group and those above."""
    group = posixpath.dirname("/" + owner)
    while (name := posixpath.normpath(posixpath.join(group, reference)).lstrip("/")) not in data:
        if group == "/":
            return None
        group = posixpath.dirname(group)
    return name


def grid_mapping(owner: str, coords: list[str], data: Mapping[Any, Any]) -> Attributes | None:
    """The mapping that a variable has for these coordinates. If it names none, the file may have just one."""
    if any(resolve(mapping, owner, data) for mapping, _ in _listed_mappings(owner, data)):
        name = _named_mapping(owner, coords, data)
        return data[name].attrs if name else None
    return mappings.gdal_mapping(data[owner].attrs) or _unnamed_mapping(owner, coords, data)


def _listed_mappings(owner: str, data: Mapping[Any, Any]) -> list[tuple[str, str]]:
    """Each mapping with the names of its coordinates, from "crs" or from "crs: x y wgs84: lat lon"."""
    stated = str(data[owner].attrs.get("grid_mapping") or data[owner].encoding.get("grid_mapping") or "")
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", stated)
    return listed or ([(stated.strip(), "")] if stated.strip() else [])


def _named_mapping(owner: str, coords: list[str], data: Mapping[Any, Any]) -> str | None:
    listed = _listed_mappings(owner, data)
    for mapping, names in listed:
        own = {resolve(name, owner, data) for name in names.split()}
        if (len(listed) == 1 or own >= set(coords)) and (name := resolve(mapping, owner, data)):
            return name
    return None


def _unnamed_mapping(owner: str, coords: list[str], data: Mapping[Any, Any]) -> Attributes | None:
    """Arithmetic often loses a variable's `grid_mapping` attribute, while the mapping stays in the file."""
    if len(coords) != 2:
        return None
    if not all(
        evidence(own, data[own].attrs, marks) for own, marks in zip(coords, (EAST, NORTH), strict=True)
    ):
        return None
    siblings = [name for name, variable in data.items() if variable.dims == data[owner].dims]
    names = {name for sibling in siblings if (name := _named_mapping(sibling, coords, data))}
    names = names or {name for name, variable in data.items() if mappings.is_mapping(variable.attrs)}
    geographic = {name for name in names if mappings.is_plain_geographic(data[name].attrs)}
    if compass(coords[0], data[coords[0]].attrs):
        # Longitudes need no mapping, so they take one only if it says that they are rotated or names a datum.
        with_datum = {name for name in geographic if mappings.has_wkt(data[name].attrs)}
        names = {name for name in names if mappings.is_rotated(data[name].attrs)} or with_datum
        return data[names.pop()].attrs if len(names) == 1 else None
    if names - geographic or any(compass(name, variable.attrs) for name, variable in data.items()):
        names -= geographic  # those belong to other coordinates
    if len(names) > 1:
        raise SeveralMappings(
            f'"{owner}" does not say which of the grid mappings {listing(sorted(names))} it has. Give it a '
            "grid_mapping attribute."
        )
    return data[names.pop()].attrs if names else None


def locate(
    coords: Mapping[str, Attributes], mapping: Attributes | None, source: str
) -> tuple[str | None, str | None]:
    """The CRS of two horizontal coordinates, and their unit if it is not the one that they state."""
    directions = [_true_direction(name, attrs, mapping) for name, attrs in coords.items()]
    if directions == ["north", "east"]:
        raise _swapped(coords, "a latitude", source)
    if directions == ["east", "north"]:
        return _geographic_crs(mapping, source), None
    if not mapping or len(coords) != 2 or any(directions):
        return None, None
    first, second = (word(attrs, "standard_name") for attrs in coords.values())
    if first in NORTH.standard_names and second in EAST.standard_names:
        raise _swapped(coords, f"the {first}", source)
    units = str(next(iter(coords.values())).get("units", ""))
    crs = mappings.mapping_crs(mapping, metres(units) or 1.0, source)
    if crs.is_geographic and metres(units):  # the mapping is that of other coordinates
        return None, None
    if is_radians(units) and "perspective_point_height" in mapping:  # a satellite's scan angles
        return as_text(crs), f"{float(mapping['perspective_point_height'])!r} m"
    return as_text(crs), None


def _true_direction(name: str, attrs: Attributes, mapping: Attributes | None) -> str | None:
    """ "east" for a longitude on the Earth and "north" for a latitude, which no projection applies to."""
    if mapping and mappings.is_rotated(mapping):
        return None if is_called_rotated(name, attrs) else compass(name, attrs)
    if mapping and not word(attrs, "units") and not word(attrs, "standard_name"):
        return next(
            (own.direction for own in (EAST, NORTH) if plain_name(name) in own.geographic_names), None
        )
    return compass(name, attrs)


def _geographic_crs(mapping: Attributes | None, source: str) -> str:
    """The CRS of true longitudes and latitudes. A mapping can only add their datum."""
    if not mapping:
        return "EPSG:4326"
    try:
        crs = mappings.mapping_crs(mapping, 1.0, source)
    except InputError:
        if mappings.is_plain_geographic(mapping):
            raise
        return "EPSG:4326"
    return as_text(crs) if crs.is_geographic and not crs.is_derived else "EPSG:4326"


def _swapped(coords: Mapping[str, Attributes], what: str, source: str) -> InputError:
    north, east = coords
    return InputError(
        f'"{north}" in {source} is {what}, but east comes first. Write [{east}, {north}].', key="input.coords"
    )
