"""Which way a coordinate runs: by the CF conventions where a file follows them, and by custom where not."""

import posixpath
import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from rbfpipe.sources.units import is_radians

Attributes = Mapping[str, Any]
_COMPASS = re.compile(r"deg(?:rees?)?[_ ]?(?:(?P<east>e|east)|(?P<north>n|north))", re.IGNORECASE)
_NAMED = re.compile(r"(?:.*[_/ ]|x|t|c|u|v)?(?:(?P<east>lon|lng)|(?P<north>lat))", re.IGNORECASE)
_ROTATED = re.compile(r"^rl(on|at)|(?<![a-z-])rot(ated|(?![a-z]))", re.IGNORECASE)


class Marks(NamedTuple):
    """How files mark one horizontal coordinate."""

    direction: str
    axis: str
    standard_names: set[str]  # of the axes that need a grid mapping
    geographic_names: set[str]
    other_names: set[str]


EAST = Marks(
    "east",
    "x",
    {"projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"},
    {"lon", "long", "longitude", "nav_lon"},
    {"x", "easting", "rlon"},
)
NORTH = Marks(
    "north",
    "y",
    {"projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"},
    {"lat", "latitude", "nav_lat"},
    {"y", "northing", "rlat"},
)


class Evidence(IntEnum):
    """What shows that a variable is a certain coordinate."""

    NONE = 0
    NAME = 1
    ATTRIBUTES = 2


def word(attrs: Attributes, key: str) -> str:
    """An attribute as lower-case text, which is empty if there is none."""
    return str(attrs.get(key, "")).strip().lower()


def plain_name(name: str) -> str:
    """A variable's name in lower case, without its group."""
    return posixpath.basename(name).lower()


def evidence(name: str, attrs: Attributes, marks: Marks) -> Evidence:
    axis = word(attrs, "axis")
    is_standard = word(attrs, "standard_name") in marks.standard_names
    if is_standard or axis == marks.axis or compass(name, attrs) == marks.direction:
        return Evidence.ATTRIBUTES
    if not axis and plain_name(name) in marks.geographic_names | marks.other_names:
        return Evidence.NAME
    return Evidence.NONE


def compass(name: str, attrs: Attributes) -> str | None:
    """Whether a variable is a longitude ("east") or a latitude ("north") in degrees or radians."""
    units, standard = word(attrs, "units"), word(attrs, "standard_name")
    if standard in ("grid_longitude", "grid_latitude"):  # about a rotated pole, whatever the units say
        return None
    if match := _COMPASS.fullmatch(units):
        return match.lastgroup
    if standard in ("longitude", "latitude"):
        return "east" if standard == "longitude" else "north"
    if not standard and (is_radians(units) or units in ("degree", "degrees")):
        match = _NAMED.match(name) or _NAMED.match(word(attrs, "long_name"))
        return match.lastgroup if match else None
    return None


def is_called_rotated(name: str, attrs: Attributes) -> bool:
    """Whether the name or the long name says so, and no standard name says otherwise."""
    if word(attrs, "standard_name") in ("longitude", "latitude"):
        return False
    return any(_ROTATED.search(text) for text in (plain_name(name), word(attrs, "long_name")))


def is_time(name: str, attrs: Attributes) -> bool:
    axis = word(attrs, "axis")
    is_named = plain_name(name) == "time" and axis not in ("x", "y")
    return is_named or axis == "t" or " since " in word(attrs, "units")
