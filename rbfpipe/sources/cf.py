"""What the CF conventions say about a variable: missing values, packing, angles and the CRS."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.errors import InputError

# What netCDF leaves in the unwritten cells of a variable that has no _FillValue. Bytes have none.
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295} | dict.fromkeys(
    ("f4", "f8"), 9.969209968386869e36
)
METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0, "m": 1.0, "meter": 1.0, "metre": 1.0}
_COMPASS = re.compile(r"deg(?:rees?)?[_ ]?(?:(?P<east>e|east)|(?P<north>n|north))", re.IGNORECASE)
_NAMED = re.compile(r"(?:.*[_/ ]|x|t|c|u|v)?(?:(?P<east>lon|lng)|(?P<north>lat))", re.IGNORECASE)


def unpack(raw: NDArray, attrs: Mapping[str, Any], nodata: Sequence[float], is_raw: bool) -> NDArray:
    """Physical values, with NaN for the missing. `is_raw`: xarray has not unpacked the variable already."""
    missing = np.zeros(raw.shape, bool)
    fills = [attrs.get("missing_value"), attrs.get("_FillValue")]
    if is_raw and "_FillValue" not in attrs:
        fills.append(DEFAULT_FILLS.get(raw.dtype.str[1:]))
    with np.errstate(over="ignore"):
        for fill in (fill for some in fills for fill in _numbers(some)):
            missing |= raw == fill
        stored = raw.dtype
        if str(attrs.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
            raw = raw.view(stored.str.replace("i", "u"))
        scale, offset = _decimal(attrs.get("scale_factor", 1)), _decimal(attrs.get("add_offset", 0))
        values = raw if (scale, offset) == (1, 0) else raw.astype(np.float64) * scale + offset
        if is_raw:
            missing |= _out_of_range(raw, values, attrs, stored)
    if values is not raw:
        for code in nodata:  # whether it names the packed number or the unpacked one
            missing |= (raw == code) | (np.abs(values - code) < 1e-3 * abs(scale))
    return np.where(missing, np.nan, values) if missing.any() else values


def _numbers(attribute: Any) -> list[int | float]:
    """An attribute's numbers. Some producers write them as text."""
    try:
        items = np.ravel([] if attribute is None else attribute).tolist()
        return [item if isinstance(item, int) else float(item) for item in items]
    except ValueError:
        return []


def _decimal(number: Any) -> float:
    """A float32 scale of 0.01 means 0.01, not 0.0099999998."""
    return float(str(np.ravel(number)[0]))


def _out_of_range(raw: NDArray, values: NDArray, attrs: Mapping[str, Any], stored: np.dtype) -> NDArray:
    stated = [*attrs["valid_range"]] if np.size(attrs.get("valid_range", ())) == 2 else []
    outside = np.zeros(raw.shape, bool)
    limits = stated or [attrs.get("valid_min"), attrs.get("valid_max")]
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        for number in _numbers(limit):
            # Limits should be packed, but a float limit on packed integers is in physical units.
            is_physical = stored.kind != "f" and isinstance(number, float) and values is not raw
            if stored != raw.dtype and isinstance(number, int):
                number %= 2 ** (8 * stored.itemsize)
            outside |= beyond(values if is_physical else raw, number)
    return outside


def compass(name: str, attrs: Mapping[str, Any]) -> str | None:
    """Whether a variable is a longitude ("east") or a latitude ("north") in degrees or radians."""
    units = str(attrs.get("units", "")).strip()
    if match := _COMPASS.fullmatch(units):
        return match.lastgroup
    standard = attrs.get("standard_name")
    if standard in ("longitude", "latitude"):
        return "east" if standard == "longitude" else "north"
    if standard is None and (is_radians(attrs) or units.lower() in ("degree", "degrees")):
        match = _NAMED.match(name) or _NAMED.match(str(attrs.get("long_name", "")))
        return match.lastgroup if match else None
    return None


def is_radians(attrs: Mapping[str, Any]) -> bool:
    return str(attrs.get("units", "")).strip().lower() in ("rad", "radian", "radians")


def locate(
    coords: Mapping[str, Mapping[str, Any]], mapping: Mapping[str, Any] | None, source: str
) -> tuple[str | None, dict[str, tuple[float, str]]]:
    """The CRS of two horizontal coordinates, and the factor and new units of those that need converting."""
    directions = [compass(name, attrs) for name, attrs in coords.items()]
    if directions == ["north", "east"]:
        north, east = coords
        raise InputError(
            f'"{north}" in {source} is a latitude, but east comes first. Write [{east}, {north}].',
            key="input.coords",
        )
    crs = _mapping_crs(mapping, source) if mapping and len(coords) == 2 else None
    if directions == ["east", "north"]:
        degrees = {
            name: (180 / np.pi, f"degrees_{direction}")
            for (name, attrs), direction in zip(coords.items(), directions, strict=True)
            if is_radians(attrs)
        }
        is_own = crs is not None and crs.is_geographic and not crs.is_derived
        return (_text(crs) if is_own else "EPSG:4326"), degrees
    if crs is None or "east" in directions or "north" in directions:
        return None, {}
    factors = {}
    for name, attrs in coords.items():
        axis = crs.axis_info[0]
        metres = METRES.get(str(attrs.get("units", "")).lower().removesuffix("s"))
        if is_radians(attrs) and mapping and "perspective_point_height" in mapping:
            metres = float(mapping["perspective_point_height"])  # a geostationary satellite's scan angles
        if crs.is_projected and metres and metres != axis.unit_conversion_factor:
            factors[name] = (metres / axis.unit_conversion_factor, axis.unit_name)
    return _text(crs), factors


def _mapping_crs(mapping: Mapping[str, Any], source: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"the grid_mapping of {source} is not a CRS that pyproj knows ({error}). State the CRS here.",
            key="input.crs",
        ) from None


def _text(crs: Any) -> str:
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()
