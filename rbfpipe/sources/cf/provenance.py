"""The global attributes of a source that stay true of a grid that is made from it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbfpipe.config.secrets import HIDDEN, redact

_CF_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SECRET = r"\w*(?:pass(?:word|wd|phrase)|secret|token|credential|(?:api|access|private)_?key)s?|pwd|key|auth"
# An attribute is left out if any word of its name is one of these.
_LEFT_OUT = re.compile(
    "|".join(
        [
            # The source's points: where they are, and how many.
            "grids?|mesh|resolution|res|spacing|pixels?|cells?|dimensions?|d[xyz]|n[xyzpe]|rows|columns",
            "geospatial|spatial|bbox|bounds|bounding|extent|corner|(north|south|east|west)(ern)?(most)?",
            "lat|lon|latitudes?|longitudes?|coordinates?|feature|cdm|node|patch",
            # Their coordinate system.
            "crs|srs|epsg|wkt|proj|projection|(geo)?transform|easting|northing|parallel|meridian|truelat",
            "semi|flattening",
            # The source's file: its identity, its period and how to decode it.
            "conventions|tracking|uuid|checksum|md|filename|created|creation|modified|issued|coverage",
            "external|fill|missing|valid|scale|offset|rbfpipe|authorization|cookie",
            _SECRET,
        ]
    )
)
_WHOLE_NAMES = ("id", "naming_authority", "actual_range", "data_min", "data_max")
# As in a command that `history` has recorded: token=abc, or --password abc.
_STATED_SECRET = re.compile(
    rf"(?P<name>--(?:[\w-]*-)?(?:{_SECRET})[ =]+|\b(?:{_SECRET})[\"']?\s*[=:]\s*|\bBearer\s+)"
    r"""(?:"[^"]*"|'[^']*'|\S+)""",
    re.IGNORECASE,
)


def lasting_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that are text or numbers, as plain data with no secret in it."""
    plain = {name: _plain(item) for name, item in attrs.items() if _is_lasting(str(name))}
    return {name: item for name, item in plain.items() if item not in (None, "", [])}


def _is_lasting(name: str) -> bool:
    if not _CF_NAME.fullmatch(name) or name.lower() in _WHOLE_NAMES:
        return False
    return not any(_LEFT_OUT.fullmatch(word.lower()) for word in [name, *_WORD.findall(name)])


def _plain(item: Any) -> Any:
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    items = item if isinstance(item, list | tuple) else [item]
    if all(isinstance(one, str) for one in items):
        return _STATED_SECRET.sub(rf"\g<name>{HIDDEN}", redact("\n".join(items).strip()))
    if all(isinstance(one, int) or (isinstance(one, float) and np.isfinite(one)) for one in items):
        return list(item) if isinstance(item, tuple) else item
    return None
